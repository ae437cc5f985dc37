/* An FMI 2 FMU that can save its state: x' = A x + B u, y = C x + D u, with two of each.
   With `steady`, it starts where x' = 0. Its discrete outputs repeat its discrete inputs.
   In co-simulation its outputs change only with a step, as the standard allows. */
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include "fmi2Functions.h"

enum { U = 0, Y = 2, X = 4, DX = 6, A = 8, B = 12, C = 16, D = 20, TWICE = 24, TIME, STEPS, LENGTH, REALS };
enum { STEADY = 1 };
typedef struct { double r[REALS]; int i[2], b[2], steps_itself; } Model;

#define M ((Model *)c)
#define BOTH for (int i = 0; i < 2; i++)
#define EACH for (size_t k = 0; k < n; k++)
#define OK(name, body, ...) fmi2Status name(fmi2Component c, ##__VA_ARGS__) { body; return fmi2OK; }
#define ACCESS(type) const fmi2ValueReference at[], size_t n, type v[]

static double row(const double *r, int matrix, int i, const double *v) {
    return r[matrix + 2 * i] * v[0] + r[matrix + 2 * i + 1] * v[1];
}

static void slopes(const double *r, const double *x, double *dx) {
    BOTH dx[i] = row(r, A, i, x) + row(r, B, i, r + U);
}

static void show(double *r) {
    BOTH r[Y + i] = row(r, C, i, r + X) + row(r, D, i, r + U);
    r[TWICE] = 2 * r[B];
}

static void start(Model *m) {
    double *r = m->r;
    if (m->b[STEADY]) r[X] = -row(r, B, 0, r + U) / r[A];
    show(r);
}

static void step(double *r, double h) {
    const int count = (int)ceil(h / 0.002);
    double k[4][2], x[2];
    r[TIME] += h, r[STEPS]++, h /= count;
    for (int n = 0; n < count; n++) {
        for (int stage = 0; stage < 4; stage++) {
            BOTH x[i] = r[X + i] + (stage ? k[stage - 1][i] * h / (stage == 3 ? 1 : 2) : 0);
            slopes(r, x, k[stage]);
        }
        BOTH r[X + i] += h / 6 * (k[0][i] + 2 * k[1][i] + 2 * k[2][i] + k[3][i]);
    }
    show(r);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String folder,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean a, fmi2Boolean b) {
    Model *m = calloc(1, sizeof(Model));
    m->steps_itself = type == fmi2CoSimulation;
    return m;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

OK(fmi2SetupExperiment, M->r[TIME] = first, int a, double b, double first, int d, double e)
OK(fmi2EnterInitializationMode, )
OK(fmi2ExitInitializationMode, start(M))
OK(fmi2Terminate, )
OK(fmi2EnterEventMode, )
OK(fmi2EnterContinuousTimeMode, )
OK(fmi2NewDiscreteStates, memset(info, 0, sizeof *info), fmi2EventInfo *info)
OK(fmi2CompletedIntegratorStep, *event = *end = 0, int unused, int *event, int *end)
OK(fmi2SetTime, M->r[TIME] = time, double time)
OK(fmi2GetContinuousStates, BOTH x[i] = M->r[X + i], double x[], size_t n)
OK(fmi2SetContinuousStates, BOTH M->r[X + i] = x[i], const double x[], size_t n)
OK(fmi2GetDerivatives, slopes(M->r, M->r + X, dx), double dx[], size_t n)
OK(fmi2DoStep, if (fabs(time - M->r[TIME]) > 1e-9) return fmi2Error; step(M->r, h),
   double time, double h, int unused)
OK(fmi2GetReal, if (!M->steps_itself) show(M->r); EACH v[k] = M->r[at[k]], ACCESS(double))
OK(fmi2SetReal, EACH M->r[at[k]] = v[k], ACCESS(const double))
OK(fmi2GetInteger, EACH v[k] = M->i[at[k] % 2], ACCESS(int))
OK(fmi2SetInteger, EACH M->i[at[k]] = v[k], ACCESS(const int))
OK(fmi2GetBoolean, EACH v[k] = M->b[at[k] % 2], ACCESS(int))
OK(fmi2SetBoolean, EACH M->b[at[k]] = v[k], ACCESS(const int))
OK(fmi2SetString, M->r[LENGTH] = strlen(v[0]), ACCESS(const fmi2String))
OK(fmi2GetFMUstate, *saved = memcpy(malloc(sizeof(Model)), c, sizeof(Model)), fmi2FMUstate *saved)
OK(fmi2FreeFMUstate, free(*saved), fmi2FMUstate *saved)
#ifdef FORGETFUL
OK(fmi2SetFMUstate, M->r[TIME] = ((Model *)saved)->r[TIME], fmi2FMUstate saved)
#else
OK(fmi2SetFMUstate, memcpy(c, saved, sizeof(Model)), fmi2FMUstate saved)
#endif
