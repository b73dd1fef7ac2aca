/* y[i] integrates gain[i] * u for three elements, as a co-simulation of FMI 2 and of FMI 3.
 *
 * It has the habits of generated code: its state is global, it allows one instance in a process, and
 * it clears its input as it initialises. `mode` makes a step after 0.85 s end the run (1), be
 * discarded (2) or crash (3). Value references: u 0, mode 1, gain 2 to 4, y 5 to 7, loads 8.
 */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

enum { U, MODE, GAIN, Y = 5, LOADS = 8, OK = 0, DISCARD = 2, ERROR = 3 };
static double r[9] = {[GAIN] = 7, 7, 7}, now;
static int instances, initialising;

__attribute__((constructor)) static void count_loads(void) {
    FILE *count = fopen("loads", "a");
    fputc('.', count);
    r[LOADS] = ftell(count);
    fclose(count);
}

static void *instantiate(void) { return instances++ ? NULL : r; }

static int set(unsigned at, double value) {
    if (at == U && !initialising && getenv("STRICT_FMU")) return ERROR;
    r[at] = value;
    return OK;
}

static int step(double time, double size) {
    bool stops = r[MODE] && time + size > 0.85;
    if (stops && r[MODE] == 3) _Exit(5);
    now = stops ? 0.85 : time + size;
    for (int i = 0; i < 3; i++) r[Y + i] += r[GAIN + i] * r[U] * (now - time);
    return stops ? DISCARD : OK;
}

void *fmi2Instantiate() { return instantiate(); }
int fmi2EnterInitializationMode() { initialising = 1; return set(U, 0); }
int fmi2ExitInitializationMode() { r[Y + 2] += r[U]; return set(U, 0); }
int fmi2DoStep(void *c, double time, double size) { return step(time, size); }
int fmi2GetBooleanStatus(void *c, int kind, int *ended) { *ended = r[MODE] == 1; return OK; }
int fmi2GetRealStatus(void *c, int kind, double *time) { *time = now; return OK; }

int fmi2SetReal(void *c, unsigned *at, size_t n, double *v) {
    while (n--) if (set(at[n], v[n])) return ERROR;
    return OK;
}

int fmi2GetReal(void *c, unsigned *at, size_t n, double *v) {
    while (n--) v[n] = r[at[n]];
    return OK;
}

#define EACH_NUMBER \
    for (size_t i = 0; i < n; i++) for (int k = 0; k < (at[i] == GAIN || at[i] == Y ? 3 : 1); k++)

void *fmi3InstantiateCoSimulation() { return instantiate(); }
int fmi3EnterInitializationMode() { return fmi2EnterInitializationMode(); }
int fmi3ExitInitializationMode() { return fmi2ExitInitializationMode(); }
int fmi3SetFloat64(void *c, unsigned *at, size_t n, double *v) { EACH_NUMBER set(at[i] + k, *v++); return OK; }
int fmi3GetFloat64(void *c, unsigned *at, size_t n, double *v) { EACH_NUMBER *v++ = r[at[i] + k]; return OK; }

int fmi3DoStep(void *c, double time, double size, bool final, bool *event, bool *ends, bool *early,
               double *reached) {
    int status = step(time, size);
    *ends = status && r[MODE] == 1, *reached = now;
    return status;
}
