/* An FMI 2 FMU that misbehaves on request: from time `at` on, as `fault` says.
   Otherwise tau x' = gain u - x, beside a sawtooth (a state event) and a clock (a time event).
   A PARTICULAR one logs only on request, steps asynchronously, and needs its resources folder. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include "fmi2Functions.h"

#ifdef PARTICULAR
enum { IS_PARTICULAR = 1 };
#else
enum { IS_PARTICULAR };
#endif

enum { U, Y, DIRECT, GAIN, TAU, AT, STUBBORN, SAW, DY, DSAW, STEP, RATIO, REALS };
enum { FAULT, GEAR, TICKS, GEARED, INSTANCES, PROCESS, INTEGERS };
enum { ON, EULER, IS_ON, BOOLEANS };
enum { NONE, HANG, CRASH, NOT_A_NUMBER, DISCARD, REFUSE, DIVERGE, END, EXIT, LEAK };

typedef struct {
    double r[REALS], time;
    int i[INTEGERS], b[BOOLEANS], ended, logs_errors, logs_calls, polls;
    fmi2Status outcome;
    const fmi2CallbackFunctions *callbacks;
} Model;

static int instances;
#define M ((Model *)c)
#define EACH for (size_t k = 0; k < n; k++)
#define NOTHING(name) fmi2Status name(fmi2Component c) { return fmi2OK; }

NOTHING(fmi2EnterInitializationMode)
NOTHING(fmi2Terminate)
NOTHING(fmi2EnterEventMode)
NOTHING(fmi2EnterContinuousTimeMode)

static int due(Model *m, int fault) { return m->i[FAULT] == fault && m->time > m->r[AT] - 1e-9; }

static fmi2Status misbehave(Model *m) {
    while (due(m, HANG)) sleep(1);
    if (due(m, CRASH)) { puts("last words"); fflush(stdout); *(volatile int *)8 = 0; }
    if (due(m, EXIT)) exit(7);
    if (due(m, LEAK)) { static char *volatile lost; lost = memset(malloc(100 << 20), 1, 100 << 20); }
    if (due(m, REFUSE)) {
        if (m->logs_errors || !IS_PARTICULAR)
            m->callbacks->logger(NULL, "awkward", fmi2Error, "error", "valve %d is stuck", 12);
        return fmi2Error;
    }
    return due(m, DISCARD) ? fmi2Discard : fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String folder,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean a, fmi2Boolean b) {
#ifdef ONLY_ONCE
    if (instances) return NULL;
#endif
    struct stat found;
    if (IS_PARTICULAR && stat(folder + (folder[9] == ':' ? 8 : 7), &found)) return NULL;
    Model *m = calloc(1, sizeof(Model));
    m->r[GAIN] = 2, m->r[TAU] = 1, m->callbacks = callbacks, instances++;
    puts("solver chatter");
    return m;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String names[]) {
    M->logs_errors = M->logs_calls = IS_PARTICULAR && on && !n;
    EACH *(strcmp(names[k], "logAll") ? &M->logs_errors : &M->logs_calls) = on;
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean a, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean stops, fmi2Real stop) {
    if (IS_PARTICULAR) M->r[GAIN] = 2;
    return stops ? fmi2Error : fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    M->r[STUBBORN] = 1;
    return misbehave(c);
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Real v[]) {
    if (M->logs_calls) M->callbacks->logger(NULL, "awkward", fmi2OK, "logAll", "GetReal");
    M->r[DIRECT] = M->r[U];
    EACH v[k] = due(c, NOT_A_NUMBER) ? NAN : due(c, DIVERGE) ? 1e50 : M->r[at[k]];
    return fmi2OK;
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference at[], size_t n, int v[]) {
    M->i[GEARED] = 10 * M->i[GEAR], M->i[INSTANCES] = instances, M->i[PROCESS] = getpid();
    EACH v[k] = M->i[at[k]];
    return fmi2OK;
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference at[], size_t n, int v[]) {
    M->b[IS_ON] = M->b[ON];
    EACH v[k] = M->b[at[k]];
    return fmi2OK;
}

#define SETTER(name, type, values) \
    fmi2Status name(fmi2Component c, const fmi2ValueReference at[], size_t n, const type v[]) { \
        EACH M->values[at[k]] = v[k]; \
        return fmi2OK; \
    }
SETTER(fmi2SetReal, double, r)
SETTER(fmi2SetInteger, int, i)
SETTER(fmi2SetBoolean, int, b)

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean unused) {
    double share = M->b[EULER] ? step / M->r[TAU] : -expm1(-step / M->r[TAU]);
    M->r[Y] += share * (M->r[GAIN] * M->r[U] - M->r[Y]);
    M->r[STEP] = step, M->time = time + step;
    M->ended = due(c, END);
    M->outcome = M->ended ? fmi2Discard : misbehave(c), M->polls = 0;
    return IS_PARTICULAR ? fmi2Pending : M->outcome;
}

fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) {
    *value = M->polls++ < 2 ? fmi2Pending : M->outcome;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    *value = M->ended;
    return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    *value = M->r[AT];
    return fmi2OK;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    M->time = time;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    M->r[Y] = x[0], M->r[SAW] = x[1];
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    x[0] = M->r[Y], x[1] = M->r[SAW];
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t n) {
    rates[0] = (M->r[GAIN] * M->r[U] - M->r[Y]) / M->r[TAU], rates[1] = 1;
    return misbehave(c);
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t n) {
    indicators[0] = M->r[SAW] - 0.37;
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    if (M->r[SAW] >= 0.37) M->r[SAW] = 0;
    if (M->time > 0.3 * (M->i[TICKS] + 1) - 1e-12) M->i[TICKS]++;
    *info = (fmi2EventInfo){.nextEventTimeDefined = 1, .nextEventTime = 0.3 * (M->i[TICKS] + 1)};
    info->terminateSimulation = due(c, END);
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean unused, fmi2Boolean *event,
                                       fmi2Boolean *terminate) {
    *event = *terminate = 0;
    return fmi2OK;
}
