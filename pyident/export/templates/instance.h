/* A sampled model under a co-simulation master: all that FMI 2 and FMI 3 have in common.
 *
 * Sample k is at the start time plus k * DT, whatever steps the master takes. It uses the inputs
 * that hold as the master steps on from that instant. Read at that instant, the outputs are y[k]
 * for the inputs as they are set; read later, they hold the y[k] that the sample gave.
 *
 * The standard lets a master read only before it sets. So after a step, an output with direct
 * feedthrough shows what that step computed, until an input is set again. Otherwise it would mix
 * the new state with the old inputs, which is no sample of the model at all.
 *
 * Value references count the inputs from 0, then the outputs, then the time.
 * A function that can fail returns its reason, or NULL. A refused call changes nothing.
 */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "binding.h"

#define TIME_REFERENCE ((unsigned)INPUTS + (unsigned)OUTPUTS)

/* In sample times: how far rounding may move an instant, or the master's clock from ours. */
#define SAMPLE_SLACK 1e-6
#define CLOCK_SLACK 1e-3
#define LONGEST_STEP 1e12

enum { INSTANTIATED = 1, INITIALISING = 2, STEPPING = 4, TERMINATED = 8, FAILED = 16 };

typedef const char *Failure;

/* All that a saved state holds. It has no pointers, so its bytes are its serialised form. */
typedef struct {
    char token[sizeof TOKEN];
    int mode;
    int stepped;          /* and no input has been set since */
    double time;
    double wait;          /* until the next sample, in sample times: 0 at its instant */
    double u[INPUTS + 1]; /* C has no empty arrays */
    double y[OUTPUTS];
    MODEL(state) model;
} State;

typedef struct {
    State state;
    int logging;
    char message[256];
} Instance;

static const char NULL_POINTER[] = "an argument is a null pointer";
static const char NOT_SUPPORTED[] = "this FMU does not support the call";

static void instance_reset(Instance *instance)
{
    State *state = &instance->state;

    memset(state, 0, sizeof *state);
    memcpy(state->token, TOKEN, sizeof TOKEN);
    memcpy(state->u, MODEL(input_start), sizeof MODEL(input_start));
    state->mode = INSTANTIATED;
}

/* Errors are the only category. Naming none means all. */
static void switch_logging(Instance *instance, int on, size_t count, const char *const names[])
{
    int meant = !count;

    for (size_t i = 0; names && i < count; i++) {
        meant |= names[i] && !strcmp(names[i], "logStatusError");
    }
    if (meant) instance->logging = on;
}

static Failure check_token(const char *token)
{
    return token && !strcmp(token, TOKEN) ? NULL : "the model description is not this binary's";
}

static Failure check_mode(const Instance *instance, int allowed)
{
    if (instance->state.mode & allowed) return NULL;
    switch (instance->state.mode) {
    case INSTANTIATED: return "the call is not allowed before initialisation";
    case INITIALISING: return "the call is not allowed during initialisation";
    case STEPPING: return "the call is not allowed after initialisation";
    case TERMINATED: return "the call is not allowed after termination; reset the instance";
    default: return "an earlier step failed; reset the instance, or restore a saved state";
    }
}

static Failure change_mode(Instance *instance, int from, int to)
{
    Failure failure = check_mode(instance, from);

    if (!failure) instance->state.mode = to;
    return failure;
}

static Failure not_finite(Instance *instance, double time)
{
    snprintf(instance->message, sizeof instance->message,
             "the model gives no finite result at t = %.15g; check its inputs", time);
    return instance->message;
}

static Failure bad_reference(Instance *instance, const char *kind, unsigned reference)
{
    snprintf(instance->message, sizeof instance->message,
             "there is no %s with value reference %u", kind, reference);
    return instance->message;
}

static Failure instance_set_start_time(Instance *instance, double time)
{
    Failure failure = check_mode(instance, INSTANTIATED);

    if (failure) return failure;
    if (!isfinite(time)) return "the start time is not finite";
    instance->state.time = time;
    return NULL;
}

static Failure instance_start(Instance *instance)
{
    State *state = &instance->state;
    Failure failure = check_mode(instance, INITIALISING);

    if (failure) return failure;
    if (MODEL(init)(&state->model, state->u)) return not_finite(instance, state->time);
    state->mode = STEPPING;
    return NULL;
}

static Failure refresh_outputs(Instance *instance)
{
    static const char feedthrough[OUTPUTS] = FEEDTHROUGH;
    State *state = &instance->state;
    double y[OUTPUTS];

    if (state->mode == INSTANTIATED) return "outputs have no value before initialisation";
    if (state->mode == FAILED || state->wait > 0.0) return NULL;
    if (state->mode == INITIALISING && MODEL(init)(&state->model, state->u)) {
        return not_finite(instance, state->time);
    }
    if (MODEL(output)(&state->model, state->u, y)) return not_finite(instance, state->time);
    for (int i = 0; i < OUTPUTS; i++) {
        if (!(state->stepped && feedthrough[i])) state->y[i] = y[i];
    }
    return NULL;
}

/* `variables` is how many value references the model description declares. */
static Failure instance_get(Instance *instance, unsigned variables, const unsigned references[],
                            size_t count, double values[])
{
    const State *state = &instance->state;
    const unsigned inputs = INPUTS;
    int reads_output = 0;
    Failure failure;

    if (count && (!references || !values)) return NULL_POINTER;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= variables) return bad_reference(instance, "variable", references[i]);
        reads_output |= references[i] >= inputs && references[i] != TIME_REFERENCE;
    }
    failure = reads_output ? refresh_outputs(instance) : NULL;
    if (failure) return failure;
    for (size_t i = 0; i < count; i++) {
        if (references[i] == TIME_REFERENCE) values[i] = state->time;
        else if (references[i] >= inputs) values[i] = state->y[references[i] - inputs];
        else values[i] = state->u[references[i]];
    }
    return NULL;
}

static Failure instance_set(Instance *instance, const unsigned references[], size_t count,
                            const double values[])
{
    const unsigned inputs = INPUTS;
    Failure failure = check_mode(instance, INSTANTIATED | INITIALISING | STEPPING);

    if (failure) return failure;
    if (count && (!references || !values)) return NULL_POINTER;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= inputs) return bad_reference(instance, "input", references[i]);
    }
    for (size_t i = 0; i < count; i++) instance->state.u[references[i]] = values[i];
    if (count) instance->state.stepped = 0;
    return NULL;
}

/* For the types of which this FMU has no variable. */
static Failure instance_has_none(size_t count)
{
    return count ? "every variable of this FMU is a 64-bit real" : NULL;
}

static Failure instance_step(Instance *instance, double time, double step)
{
    State *state = &instance->state;
    const double samples = step / DT;
    const double rounding = 4.0 * DBL_EPSILON * (fabs(time) + step) / DT;
    const double slack = fmin(SAMPLE_SLACK, samples / 4.0) + rounding;
    Failure failure = check_mode(instance, STEPPING);
    double wait;

    if (failure) return failure;
    if (!(samples >= 0.0 && samples <= LONGEST_STEP)) return "the step is negative or far too long";
    if (!isfinite(time) || fabs(time - state->time) / DT > CLOCK_SLACK + rounding) {
        snprintf(instance->message, sizeof instance->message,
                 "the step starts at t = %.15g, but the FMU is at t = %.15g", time, state->time);
        return instance->message;
    }
    /* Counting from the last sample, not from the start, keeps rounding from adding up. */
    for (wait = state->wait - samples; wait < -slack; wait += 1.0) {
        if (MODEL(step)(&state->model, state->u, state->y)) {
            state->mode = FAILED;
            return not_finite(instance, time + (samples + wait) * DT);
        }
        state->stepped = 1;
    }
    state->wait = wait > slack ? wait : 0.0;
    state->time = time + step;
    return NULL;
}

static Failure check_state(const State *state)
{
    if (!state) return NULL_POINTER;
    if (memcmp(state->token, TOKEN, sizeof TOKEN) || !(state->wait >= 0.0 && state->wait < 2.0)) {
        return "the state was not saved by this FMU";
    }
    return NULL;
}

/* A handle that already holds a state is written over. */
static Failure instance_save(const Instance *instance, void **handle)
{
    if (!handle) return NULL_POINTER;
    if (!*handle) *handle = malloc(sizeof(State));
    if (!*handle) return "there is no memory left";
    memcpy(*handle, &instance->state, sizeof(State));
    return NULL;
}

static Failure instance_restore(Instance *instance, const void *saved)
{
    Failure failure = check_state((const State *)saved);

    if (!failure) memcpy(&instance->state, saved, sizeof(State));
    return failure;
}

static Failure state_free(void **handle)
{
    if (handle) {
        free(*handle);
        *handle = NULL;
    }
    return NULL;
}

static Failure state_size(size_t *size)
{
    if (!size) return NULL_POINTER;
    *size = sizeof(State);
    return NULL;
}

static Failure state_serialise(const void *saved, void *bytes, size_t size)
{
    Failure failure = bytes ? check_state((const State *)saved) : NULL_POINTER;

    if (failure) return failure;
    if (size < sizeof(State)) return "the buffer is too small for the state";
    memcpy(bytes, saved, sizeof(State));
    return NULL;
}

/* Always makes a new state: importers pass handles that they have not cleared. */
static Failure state_deserialise(const void *bytes, size_t size, void **handle)
{
    State *state;
    Failure failure;

    if (!bytes || !handle) return NULL_POINTER;
    if (size < sizeof(State)) return "the bytes are too few for a state of this FMU";
    state = (State *)malloc(sizeof(State));
    if (!state) return "there is no memory left";
    memcpy(state, bytes, sizeof(State));
    failure = check_state(state);
    if (failure) free(state);
    else *handle = state;
    return failure;
}
