/* The FMI 2 Co-Simulation interface. instance.h comes first, for the functions' prefix. */
#include "instance.h"

#include "fmi2Functions.h"

typedef struct {
    Instance instance;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[];
} Component;

/* The logger reads its message as a format, so no message holds a % or a user's text. */
static fmi2Status report(const Component *component, const char *call, Failure failure)
{
    char message[320];

    if (!failure) return fmi2OK;
    if (component->logger && component->instance.logging) {
        snprintf(message, sizeof message, "%s: %s.", call, failure);
        component->logger(component->environment, component->name, fmi2Error, "logStatusError",
                          message);
    }
    return fmi2Error;
}

#define INSTANCE (&((Component *)c)->instance)
#define ANSWER(failure) (c ? report((Component *)c, __func__, failure) : fmi2Error)

/* The standard fixes these functions' parameters, and many are of no use here. */
#if defined(__GNUC__) || defined(__clang__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#elif defined(_MSC_VER)
#pragma warning(disable : 4100)
#endif

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[])
{
    if (c) switch_logging(INSTANCE, on, count, categories);
    return ANSWER(NULL);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    const size_t length = name ? strlen(name) : 0;
    Component *component = (Component *)calloc(1, sizeof(Component) + length + 1);
    Failure failure = type == fmi2CoSimulation ? check_token(guid) : "only Co-Simulation is offered";

    if (!component) return NULL;
    if (name) memcpy(component->name, name, length);
    component->instance.logging = logging;
    if (callbacks) {
        component->logger = callbacks->logger;
        component->environment = callbacks->componentEnvironment;
    }
    if (report(component, __func__, failure) != fmi2OK) {
        free(component);
        return NULL;
    }
    instance_reset(&component->instance);
    return component;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    return ANSWER(instance_set_start_time(INSTANCE, start));
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c)
{
    return ANSWER(change_mode(INSTANCE, INSTANTIATED, INITIALISING));
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return ANSWER(instance_start(INSTANCE)); }

fmi2Status fmi2Terminate(fmi2Component c)
{
    return ANSWER(change_mode(INSTANCE, STEPPING, TERMINATED));
}

fmi2Status fmi2Reset(fmi2Component c)
{
    if (c) instance_reset(INSTANCE);
    return ANSWER(NULL);
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       fmi2Real values[])
{
    return ANSWER(instance_get(INSTANCE, TIME_REFERENCE, references, count, values));
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       const fmi2Real values[])
{
    return ANSWER(instance_set(INSTANCE, references, count, values));
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback)
{
    return ANSWER(instance_step(INSTANCE, time, step));
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    return ANSWER(instance_save(INSTANCE, state));
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    return ANSWER(instance_restore(INSTANCE, state));
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    return ANSWER(state_free(state));
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    return ANSWER(state_size(size));
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
{
    return ANSWER(state_serialise(state, bytes, size));
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state)
{
    return ANSWER(state_deserialise(bytes, size, state));
}

/* Discard is the standard's answer for a status that is not available. */

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    if (!c || !value) return ANSWER(NULL_POINTER);
    if (kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = INSTANCE->state.time;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    if (!c || !value) return ANSWER(NULL_POINTER);
    if (kind != fmi2Terminated) return fmi2Discard;
    *value = fmi2False;
    return fmi2OK;
}

#define NO_STATUS(call, Type) \
    fmi2Status call(fmi2Component c, const fmi2StatusKind kind, Type *value) \
    { \
        return c ? fmi2Discard : fmi2Error; \
    }

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)

#define NO_VARIABLES(call, Type) \
    fmi2Status call(fmi2Component c, const fmi2ValueReference references[], size_t count, \
                    Type values[]) \
    { \
        return ANSWER(instance_has_none(count)); \
    }

NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

#define UNSUPPORTED(call, ...) \
    fmi2Status call(__VA_ARGS__) { return ANSWER(NOT_SUPPORTED); }

UNSUPPORTED(fmi2CancelStep, fmi2Component c)
UNSUPPORTED(fmi2GetDirectionalDerivative, fmi2Component c, const fmi2ValueReference unknowns[],
            size_t unknown_count, const fmi2ValueReference knowns[], size_t known_count,
            const fmi2Real seed[], fmi2Real sensitivity[])
UNSUPPORTED(fmi2SetRealInputDerivatives, fmi2Component c, const fmi2ValueReference references[],
            size_t count, const fmi2Integer orders[], const fmi2Real values[])
UNSUPPORTED(fmi2GetRealOutputDerivatives, fmi2Component c, const fmi2ValueReference references[],
            size_t count, const fmi2Integer orders[], fmi2Real values[])
