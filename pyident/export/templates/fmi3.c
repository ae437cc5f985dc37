/* The FMI 3 Co-Simulation interface. instance.h comes first, for the functions' prefix. */
#include "instance.h"

#include "fmi3Functions.h"

typedef struct {
    Instance instance;
    fmi3LogMessageCallback logger;
    fmi3InstanceEnvironment environment;
} Component;

static fmi3Status complain(fmi3LogMessageCallback logger, fmi3InstanceEnvironment environment,
                           const char *call, Failure failure)
{
    char message[320];

    if (logger) {
        snprintf(message, sizeof message, "%s: %s.", call, failure);
        logger(environment, fmi3Error, "logStatusError", message);
    }
    return fmi3Error;
}

static fmi3Status report(const Component *component, const char *call, Failure failure)
{
    const fmi3LogMessageCallback logger = component->instance.logging ? component->logger : NULL;

    return failure ? complain(logger, component->environment, call, failure) : fmi3OK;
}

#define INSTANCE (&((Component *)c)->instance)
#define ANSWER(failure) (c ? report((Component *)c, __func__, failure) : fmi3Error)
#define REFERENCES const fmi3ValueReference references[], size_t count

static const char ONLY_CO_SIMULATION[] = "only Co-Simulation is offered";
static const char NOT_SCALARS[] = "every variable is a scalar, so give one value for each";

/* The standard fixes these functions' parameters, and many are of no use here. */
#if defined(__GNUC__) || defined(__clang__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#elif defined(_MSC_VER)
#pragma warning(disable : 4100)
#endif

const char *fmi3GetVersion(void) { return fmi3Version; }

fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t count,
                               const fmi3String categories[])
{
    if (c) switch_logging(INSTANCE, on, count, categories);
    return ANSWER(NULL);
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean event_mode, fmi3Boolean early_return, REFERENCES,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
    fmi3IntermediateUpdateCallback update)
{
    Failure failure = event_mode ? "this FMU has no event mode" : check_token(token);
    Component *component = failure ? NULL : (Component *)calloc(1, sizeof(Component));

    if (!component) {
        if (!failure) failure = "there is no memory left";
        complain(logging ? logger : NULL, environment, __func__, failure);
        return NULL;
    }
    component->instance.logging = logging;
    component->logger = logger;
    component->environment = environment;
    instance_reset(&component->instance);
    return component;
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                          fmi3Boolean visible, fmi3Boolean logging,
                                          fmi3InstanceEnvironment environment,
                                          fmi3LogMessageCallback logger)
{
    complain(logging ? logger : NULL, environment, __func__, ONLY_CO_SIMULATION);
    return NULL;
}

fmi3Instance fmi3InstantiateScheduledExecution(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
    fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
    fmi3UnlockPreemptionCallback unlock)
{
    complain(logging ? logger : NULL, environment, __func__, ONLY_CO_SIMULATION);
    return NULL;
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance,
                                       fmi3Float64 tolerance, fmi3Float64 start,
                                       fmi3Boolean has_stop, fmi3Float64 stop)
{
    if (ANSWER(instance_set_start_time(INSTANCE, start)) != fmi3OK) return fmi3Error;
    return ANSWER(change_mode(INSTANCE, INSTANTIATED, INITIALISING));
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { return ANSWER(instance_start(INSTANCE)); }

fmi3Status fmi3Terminate(fmi3Instance c)
{
    return ANSWER(change_mode(INSTANCE, STEPPING, TERMINATED));
}

fmi3Status fmi3Reset(fmi3Instance c)
{
    if (c) instance_reset(INSTANCE);
    return ANSWER(NULL);
}

fmi3Status fmi3GetFloat64(fmi3Instance c, REFERENCES, fmi3Float64 values[], size_t value_count)
{
    if (value_count != count) return ANSWER(NOT_SCALARS);
    return ANSWER(instance_get(INSTANCE, TIME_REFERENCE + 1, references, count, values));
}

fmi3Status fmi3SetFloat64(fmi3Instance c, REFERENCES, const fmi3Float64 values[],
                          size_t value_count)
{
    if (value_count != count) return ANSWER(NOT_SCALARS);
    return ANSWER(instance_set(INSTANCE, references, count, values));
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean no_rollback,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early_return,
                      fmi3Float64 *reached)
{
    const fmi3Status status = ANSWER(instance_step(INSTANCE, time, step));

    if (event) *event = fmi3False;
    if (terminate) *terminate = fmi3False;
    if (early_return) *early_return = fmi3False;
    if (reached && c) *reached = INSTANCE->state.time;
    return status;
}

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *state)
{
    return ANSWER(instance_save(INSTANCE, state));
}

fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState state)
{
    return ANSWER(instance_restore(INSTANCE, state));
}

fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *state)
{
    return ANSWER(state_free(state));
}

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState state, size_t *size)
{
    return ANSWER(state_size(size));
}

fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState state, fmi3Byte bytes[], size_t size)
{
    return ANSWER(state_serialise(state, bytes, size));
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t size,
                                   fmi3FMUState *state)
{
    return ANSWER(state_deserialise(bytes, size, state));
}

#define NO_VARIABLES(call, ...) \
    fmi3Status call(fmi3Instance c, REFERENCES, __VA_ARGS__) \
    { \
        return ANSWER(instance_has_none(count)); \
    }
#define NO_VARIABLES_OF(Type) \
    NO_VARIABLES(fmi3Get##Type, fmi3##Type values[], size_t value_count) \
    NO_VARIABLES(fmi3Set##Type, const fmi3##Type values[], size_t value_count)

NO_VARIABLES_OF(Float32)
NO_VARIABLES_OF(Int8)
NO_VARIABLES_OF(UInt8)
NO_VARIABLES_OF(Int16)
NO_VARIABLES_OF(UInt16)
NO_VARIABLES_OF(Int32)
NO_VARIABLES_OF(UInt32)
NO_VARIABLES_OF(Int64)
NO_VARIABLES_OF(UInt64)
NO_VARIABLES_OF(Boolean)
NO_VARIABLES_OF(String)
NO_VARIABLES(fmi3GetBinary, size_t sizes[], fmi3Binary values[], size_t value_count)
NO_VARIABLES(fmi3SetBinary, const size_t sizes[], const fmi3Binary values[], size_t value_count)
NO_VARIABLES(fmi3GetClock, fmi3Clock values[])
NO_VARIABLES(fmi3SetClock, const fmi3Clock values[])
NO_VARIABLES(fmi3GetIntervalDecimal, fmi3Float64 intervals[], fmi3IntervalQualifier qualifiers[])
NO_VARIABLES(fmi3GetIntervalFraction, fmi3UInt64 counters[], fmi3UInt64 resolutions[],
             fmi3IntervalQualifier qualifiers[])
NO_VARIABLES(fmi3GetShiftDecimal, fmi3Float64 shifts[])
NO_VARIABLES(fmi3GetShiftFraction, fmi3UInt64 counters[], fmi3UInt64 resolutions[])
NO_VARIABLES(fmi3SetIntervalDecimal, const fmi3Float64 intervals[])
NO_VARIABLES(fmi3SetIntervalFraction, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[])
NO_VARIABLES(fmi3SetShiftDecimal, const fmi3Float64 shifts[])
NO_VARIABLES(fmi3SetShiftFraction, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[])

/* FMI 3 has every binary export every function, those of the other interface types too. */
#define UNSUPPORTED(call, ...) \
    fmi3Status call(__VA_ARGS__) { return ANSWER(NOT_SUPPORTED); }

UNSUPPORTED(fmi3EnterEventMode, fmi3Instance c)
UNSUPPORTED(fmi3EnterStepMode, fmi3Instance c)
UNSUPPORTED(fmi3EnterConfigurationMode, fmi3Instance c)
UNSUPPORTED(fmi3ExitConfigurationMode, fmi3Instance c)
UNSUPPORTED(fmi3EnterContinuousTimeMode, fmi3Instance c)
UNSUPPORTED(fmi3EvaluateDiscreteStates, fmi3Instance c)
UNSUPPORTED(fmi3UpdateDiscreteStates, fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate,
            fmi3Boolean *new_nominals, fmi3Boolean *new_states, fmi3Boolean *has_event,
            fmi3Float64 *event_time)
UNSUPPORTED(fmi3GetNumberOfVariableDependencies, fmi3Instance c, fmi3ValueReference reference,
            size_t *count)
UNSUPPORTED(fmi3GetVariableDependencies, fmi3Instance c, fmi3ValueReference dependent,
            size_t dependent_elements[], fmi3ValueReference independents[],
            size_t independent_elements[], fmi3DependencyKind kinds[], size_t count)
UNSUPPORTED(fmi3GetDirectionalDerivative, fmi3Instance c, REFERENCES,
            const fmi3ValueReference knowns[], size_t known_count, const fmi3Float64 seed[],
            size_t seed_count, fmi3Float64 sensitivity[], size_t sensitivity_count)
UNSUPPORTED(fmi3GetAdjointDerivative, fmi3Instance c, REFERENCES,
            const fmi3ValueReference knowns[], size_t known_count, const fmi3Float64 seed[],
            size_t seed_count, fmi3Float64 sensitivity[], size_t sensitivity_count)
UNSUPPORTED(fmi3GetOutputDerivatives, fmi3Instance c, REFERENCES, const fmi3Int32 orders[],
            fmi3Float64 values[], size_t value_count)
UNSUPPORTED(fmi3CompletedIntegratorStep, fmi3Instance c, fmi3Boolean no_rollback,
            fmi3Boolean *event, fmi3Boolean *terminate)
UNSUPPORTED(fmi3SetTime, fmi3Instance c, fmi3Float64 time)
UNSUPPORTED(fmi3SetContinuousStates, fmi3Instance c, const fmi3Float64 states[], size_t count)
UNSUPPORTED(fmi3GetContinuousStates, fmi3Instance c, fmi3Float64 states[], size_t count)
UNSUPPORTED(fmi3GetContinuousStateDerivatives, fmi3Instance c, fmi3Float64 slopes[], size_t count)
UNSUPPORTED(fmi3GetNominalsOfContinuousStates, fmi3Instance c, fmi3Float64 nominals[], size_t count)
UNSUPPORTED(fmi3GetEventIndicators, fmi3Instance c, fmi3Float64 indicators[], size_t count)
UNSUPPORTED(fmi3GetNumberOfEventIndicators, fmi3Instance c, size_t *count)
UNSUPPORTED(fmi3GetNumberOfContinuousStates, fmi3Instance c, size_t *count)
UNSUPPORTED(fmi3ActivateModelPartition, fmi3Instance c, fmi3ValueReference clock, fmi3Float64 time)
