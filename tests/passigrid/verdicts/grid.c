/* An averaged DC microgrid under compiled controllers, by Runge-Kutta steps. It shares no code
   with passigrid's plant, power flow or verdict. */
#include <math.h>
#include <string.h>

#define MOST 8
#define WINDOW 500
enum { RUNS, ISOLATED, HELD, TRIPPED };
enum { CURRENT, CONDUCTANCE, POWER, NOMINAL, SOURCE, MEASURED, SETTINGS };

typedef struct { double V[MOST], I[MOST], flow[MOST], sum_V[MOST], sum_I[MOST]; } State;
enum { SIZE = sizeof(State) / sizeof(double) };

typedef struct {
    long units, nodes, lines, delay, substeps, policy, boost[MOST], lost_at[MOST], from[MOST], to[MOST];
    double T, R[MOST], L[MOST], C[MOST], line_R[MOST], line_L[MOST], duty[MOST];
    void (*init[MOST])(void *, const double *, double);
    double (*step[MOST])(void *, const double *);
    State x;
} Grid;

static void rates(const Grid *g, const int *mode, double set[][MOST], const State *x, State *dx) {
    memset(dx, 0, sizeof *dx);
    for (int k = 0; k < g->lines; k++) {
        long a = g->from[k], b = g->to[k];
        if (mode[a] == ISOLATED || mode[b] == ISOLATED) continue;
        double drop = x->V[a] - x->V[b], flow = g->line_L[k] ? x->flow[k] : drop / g->line_R[k];
        if (g->line_L[k]) dx->flow[k] = (drop - g->line_R[k] * flow) / g->line_L[k];
        dx->V[a] -= flow;
        dx->V[b] += flow;
    }
    for (int i = 0; i < g->nodes; i++) {
        double V = x->V[i], floor = fmax(fabs(V), set[NOMINAL][i] / 2);
        if (mode[i] == ISOLATED) continue;
        if (i < g->units) {
            int tripped = mode[i] == TRIPPED; /* then a boost has its diode, and a buck nothing */
            double in = g->boost[i] ? 1 : g->duty[i], out = g->boost[i] && !tripped ? 1 - g->duty[i] : 1;
            double rise = (set[SOURCE][i] * in - g->R[i] * x->I[i] - out * V) / g->L[i];
            dx->I[i] = tripped && (!g->boost[i] || (x->I[i] <= 0 && rise < 0)) ? 0 : rise;
            dx->V[i] += out * (tripped ? fmax(x->I[i], 0) : x->I[i]);
            dx->sum_I[i] = x->I[i] / g->T;
            dx->sum_V[i] = V / g->T;
        }
        dx->V[i] -= set[CURRENT][i] + V * (set[CONDUCTANCE][i] + set[POWER][i] / (floor * floor));
        dx->V[i] /= g->C[i];
    }
}

static void advance(Grid *g, const int *mode, double set[][MOST]) {
    static const double lead[] = {0.5, 0.5, 1, 0}, weight[] = {1 / 6., 1 / 3., 1 / 3., 1 / 6.};
    double h = g->T / (double)g->substeps;
    for (int n = 0; n < g->substeps; n++) {
        State start = g->x, trial = g->x, slope;
        double *x = (double *)&g->x, *x0 = (double *)&start, *y = (double *)&trial;
        for (int stage = 0; stage < 4; stage++) {
            rates(g, mode, set, &trial, &slope);
            for (int j = 0; j < SIZE; j++) {
                x[j] += h * weight[stage] * ((double *)&slope)[j];
                y[j] = x0[j] + h * lead[stage] * ((double *)&slope)[j];
            }
        }
    }
}

/* The settings are linear between knots, and stay at the last. `trace` gets the voltages until
   then. After that, `swings` gets each window's largest swing, as a share of the nominal voltage,
   until it has died out. Returns the number of windows. */
long simulate(Grid *g, long knots, const long *at, const double (*settings)[SETTINGS][MOST],
              double (*trace)[MOST], long windows, double *swings, double kick) {
    double memory[MOST][512], queue[MOST][16], set[SETTINGS][MOST], low[2 * MOST], high[2 * MOST];
    int mode[MOST] = {0};
    long knot = 0, end = at[knots - 1];
    for (long step = 0; step < end + windows * WINDOW; step++) {
        while (knot + 1 < knots && at[knot + 1] <= step) knot++;
        long next = knot + 1 < knots ? knot + 1 : knot;
        double part = next > knot ? (double)(step - at[knot]) / (double)(at[next] - at[knot]) : 0;
        for (int s = 0; s < SETTINGS; s++)
            for (int i = 0; i < g->nodes; i++)
                set[s][i] = settings[knot][s][i] + part * (settings[next][s][i] - settings[knot][s][i]);
        if (step == end)
            for (int i = 0; i < g->nodes; i++) g->x.V[i] *= 1 + kick / (i + 1);
        for (int i = 0; i < g->units; i++) {
            if (step == g->lost_at[i]) mode[i] = (int)g->policy;
            if (mode[i] == TRIPPED || mode[i] == ISOLATED)
                g->x.I[i] = g->boost[i] && mode[i] == TRIPPED ? fmax(g->x.I[i], 0) : 0;
            if (mode[i] != RUNS) continue;
            State *x = &g->x;
            double now[] = {x->V[i], x->I[i], x->sum_V[i], x->sum_I[i], set[MEASURED][i], set[NOMINAL][i]};
            if (!step) {
                g->init[i](memory[i], now, g->duty[i]);
                for (int k = 0; k < g->delay; k++) queue[i][k] = g->duty[i];
            }
            queue[i][g->delay] = g->step[i](memory[i], now);
            g->duty[i] = queue[i][0];
            memmove(queue[i], queue[i] + 1, (size_t)g->delay * sizeof(double));
            x->sum_V[i] = x->sum_I[i] = 0;
        }
        if (trace && step <= end) memcpy(trace[step], g->x.V, sizeof g->x.V);
        advance(g, mode, set);
        if (step < end) continue;
        double swing = 0;
        for (int j = 0; j < g->nodes + g->units; j++) {
            int i = j % (int)g->nodes;
            double volts = j < g->nodes ? g->x.V[i] : g->x.I[i] * sqrt(g->L[i] / g->C[i]);
            if ((step - end) % WINDOW == 0) low[j] = high[j] = volts;
            low[j] = fmin(low[j], volts);
            high[j] = fmax(high[j], volts);
            swing = fmax(swing, (high[j] - low[j]) / set[NOMINAL][i]);
        }
        if ((step - end) % WINDOW == WINDOW - 1) {
            swings[(step - end) / WINDOW] = swing;
            if (swing < 1e-8) return (step - end) / WINDOW + 1;
        }
    }
    return windows;
}
