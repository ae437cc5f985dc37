/* An FMI 3 FMU with prefixed symbols: x[i]' = rate[i] (u[i] - x[i]), and a byte that it echoes.
   A CLOCKED one samples u at each tick of its clock. */
#define FMI3_FUNCTION_PREFIX arrays_
#include <math.h>
#include <stdlib.h>
#include "fmi3Functions.h"

enum { TIME, U, X, RATE, DX, SAMPLED, ARRAYS };
#ifdef CLOCKED
enum { DRIVE = SAMPLED };
#else
enum { DRIVE = U };
#endif
typedef struct { double r[ARRAYS][2]; fmi3UInt8 byte; } Model;

#define M ((Model *)c)
#define BOTH for (int i = 0; i < 2; i++)
#define OK(name, body, ...) \
    fmi3Status name(fmi3Instance c, ##__VA_ARGS__) { body; return fmi3OK; }
#define ACCESS(type) const fmi3ValueReference at[], size_t n, type v[], size_t size

static fmi3Instance create(void) {
    Model *m = calloc(1, sizeof(Model));
    m->r[RATE][0] = 1, m->r[RATE][1] = 2;
    return m;
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String a, fmi3String b, fmi3String c, bool d, bool e,
                                          void *f, fmi3LogMessageCallback g) {
    return create();
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String a, fmi3String b, fmi3String c, bool d, bool e,
                                         bool f, bool g, const fmi3ValueReference h[], size_t i,
                                         void *j, fmi3LogMessageCallback k,
                                         fmi3IntermediateUpdateCallback l) {
    return create();
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }

OK(fmi3EnterInitializationMode, , bool a, double b, double start, bool stops, double stop)
OK(fmi3ExitInitializationMode, )
OK(fmi3Terminate, )
OK(fmi3EnterEventMode, )
OK(fmi3EnterContinuousTimeMode, )
OK(fmi3SetTime, , double time)
OK(fmi3UpdateDiscreteStates, , bool *a, bool *b, bool *d, bool *e, bool *f, double *g)
OK(fmi3CompletedIntegratorStep, , bool a, bool *event, bool *terminate)
OK(fmi3SetClock, BOTH M->r[SAMPLED][i] = M->r[U][i], const fmi3ValueReference at[], size_t n,
   const fmi3Clock ticks[])
OK(fmi3GetUInt8, v[0] = M->byte, ACCESS(fmi3UInt8))
OK(fmi3SetUInt8, M->byte = v[0], ACCESS(const fmi3UInt8))
OK(fmi3GetContinuousStates, BOTH x[i] = M->r[X][i], double x[], size_t n)
OK(fmi3SetContinuousStates, BOTH M->r[X][i] = x[i], const double x[], size_t n)
OK(fmi3GetContinuousStateDerivatives, BOTH rates[i] = M->r[RATE][i] * (M->r[DRIVE][i] - M->r[X][i]),
   double rates[], size_t n)
OK(fmi3DoStep, BOTH M->r[X][i] -= expm1(-step * M->r[RATE][i]) * (M->r[U][i] - M->r[X][i]),
   double time, double step, bool a, bool *b, bool *d, bool *e, double *f)

fmi3Status fmi3GetFloat64(fmi3Instance c, ACCESS(double)) {
    for (size_t k = 0; k < n; k++) BOTH v[2 * k + i] = M->r[at[k]][i];
    return size == 2 * n ? fmi3OK : fmi3Error;
}

fmi3Status fmi3SetFloat64(fmi3Instance c, ACCESS(const double)) {
    for (size_t k = 0; k < n; k++) BOTH M->r[at[k]][i] = v[2 * k + i];
    return size == 2 * n ? fmi3OK : fmi3Error;
}
