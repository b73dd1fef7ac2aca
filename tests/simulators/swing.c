/* One machine on an infinite bus, as an FMI 2 unit for co-simulation and model exchange.
 *
 *     angle' = speed,    2 H / (100 pi) speed' = power - peak sin(angle) - damping speed
 *
 * It starts at rest with an angle of 0, so the power is a step. It ends its run once out of step.
 */
#include <math.h>
#include <stdlib.h>
#include "fmi2Functions.h"

enum { ANGLE, SPEED, D_ANGLE, D_SPEED, POWER, INERTIA, PEAK, COUNT };

typedef struct {
    double r[COUNT], time;
    int lines;
    fmi2CallbackFunctions callbacks;
} Model;

#define M ((Model *)c)
#define EACH for (size_t i = 0; i < n; i++)

static void slopes(const Model *m, const double *x, double *dx) {
    double net = m->r[POWER] - m->lines * sin(x[ANGLE]) - 0.01 * x[SPEED];
    dx[ANGLE] = x[SPEED];
    dx[SPEED] = 100 * M_PI * net / (2 * m->r[INERTIA]);
}

static int in_step(const Model *m) { return m->r[ANGLE] < M_PI; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Model *m = calloc(1, sizeof(Model));
    m->r[INERTIA] = 4, m->lines = 2, m->callbacks = *callbacks;
    return m;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    while (M->r[INERTIA] == 99) {} /* a solver that hangs */
    if (M->r[INERTIA] > 0) return fmi2OK;
    M->callbacks.logger(NULL, "swing", fmi2Error, "error", "the inertia must be positive");
    return fmi2Error;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Real v[]) {
    slopes(M, M->r, M->r + D_ANGLE);
    M->r[PEAK] = M->lines;
    EACH v[i] = M->r[at[i]];
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, const fmi2Real v[]) {
    EACH M->r[at[i]] = v[i];
    return fmi2OK;
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference at[], size_t n,
                          const fmi2Integer v[]) {
    EACH M->lines = v[i];
    return fmi2OK;
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Boolean v[]) {
    EACH v[i] = in_step(M);
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) { return fmi2OK; }

/* Co-simulation, by the midpoint rule. */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean final) {
    double h = step / 100, dx[2], middle[2];
    for (int k = 0; k < 100; k++) {
        slopes(M, M->r, dx);
        for (int i = 0; i < 2; i++) middle[i] = M->r[i] + h / 2 * dx[i];
        slopes(M, middle, dx);
        for (int i = 0; i < 2; i++) M->r[i] += h * dx[i];
    }
    M->time = time + step;
    return in_step(M) ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *ended) {
    *ended = !in_step(M);
    return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *time) {
    *time = M->time;
    return fmi2OK;
}

/* Model exchange. */

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) { return fmi2OK; }
fmi2Status fmi2EnterEventMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real z[], size_t n) { return fmi2OK; }

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    *info = (fmi2EventInfo){0};
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final, fmi2Boolean *event,
                                       fmi2Boolean *end) {
    *event = fmi2False, *end = !in_step(M);
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    EACH M->r[i] = x[i];
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    EACH x[i] = M->r[i];
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    EACH x[i] = 1;
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real dx[], size_t n) {
    slopes(M, M->r, dx);
    return fmi2OK;
}
