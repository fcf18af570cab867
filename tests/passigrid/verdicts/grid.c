/* An averaged DC microgrid under compiled controllers, by Runge-Kutta steps. It shares no code
   with passigrid's plant, power flow or verdict. The first nodes are the converters' own. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define MOST 8           /* nodes, lines or channels */
#define WINDOW 500       /* samples over which a swing is measured */
#define LONGEST_DELAY 64 /* samples, of a command or a message */
#define FINE 12          /* the least number of substeps while extremes are looked for */

enum { RUNS, ISOLATED, HELD, TRIPPED };
enum { CURRENT, CONDUCTANCE, POWER, NOMINAL, SOURCE, MEASURED, SETTINGS };

typedef double Settings[SETTINGS][MOST];
typedef struct { double V[MOST], I[MOST], flow[MOST], mean_V[MOST], mean_I[MOST]; } State;
typedef struct { double share, transfer, rate; } Message;
enum { SIZE = sizeof(State) / sizeof(double) };

/* A step of -1 means never. The two ends of channel k are 2 k and 2 k + 1. */
typedef struct {
    long units, nodes, lines, channels, delay, message_delay, substeps, policy;
    long boost[MOST], lost_at[MOST], from[MOST], to[MOST], opens_at[MOST], cut_at[MOST];
    long unit_at_end[2 * MOST];
    double T, input_loss;
    double R[MOST], L[MOST], C[MOST], line_R[MOST], line_L[MOST], duty[MOST];
    void (*init[MOST])(void *, const double *, double);
    double (*step[MOST])(void *, const double *);
    void (*share[MOST])(void *, const double *, const Message *, Message *);
    State x;
    double peak[MOST];                                   /* of each current, in A */
    double lowest, highest, lowest_share, highest_share; /* of any voltage: in V, and of nominal */
} Grid;

/* What changes during one simulation, besides the state. */
typedef struct {
    long step;
    int mode[MOST];
    Settings set;
    double memory[MOST][512], commands[MOST][LONGEST_DELAY];
    Message in_transit[LONGEST_DELAY][2 * MOST];
    uint64_t random;
} Progress;

static int has_happened(long at, const Progress *p) { return 0 <= at && at <= p->step; }

static void rates(const Grid *g, const Progress *p, const State *x, State *dx) {
    memset(dx, 0, sizeof *dx);
    for (int k = 0; k < g->lines; k++) {
        long a = g->from[k], b = g->to[k];
        if (p->mode[a] == ISOLATED || p->mode[b] == ISOLATED) continue;
        if (has_happened(g->opens_at[k], p)) continue;
        double drop = x->V[a] - x->V[b], flow = g->line_L[k] ? x->flow[k] : drop / g->line_R[k];
        if (g->line_L[k]) dx->flow[k] = (drop - g->line_R[k] * flow) / g->line_L[k];
        dx->V[a] -= flow;
        dx->V[b] += flow;
    }
    for (int i = 0; i < g->nodes; i++) {
        if (p->mode[i] == ISOLATED) continue;
        double V = x->V[i];
        if (i < g->units) {
            int tripped = p->mode[i] == TRIPPED; /* a boost then has its diode, a buck nothing */
            double in = g->boost[i] ? 1 : g->duty[i];
            double out = g->boost[i] && !tripped ? 1 - g->duty[i] : 1;
            double rise = (p->set[SOURCE][i] * in - g->R[i] * x->I[i] - out * V) / g->L[i];
            int blocks = tripped && (!g->boost[i] || (x->I[i] <= 0 && rise < 0));
            dx->I[i] = blocks ? 0 : rise;
            dx->V[i] += out * (tripped ? fmax(x->I[i], 0) : x->I[i]);
            dx->mean_I[i] = x->I[i] / g->T;
            dx->mean_V[i] = V / g->T;
        }
        double knee = fmax(fabs(V), p->set[NOMINAL][i] / 2); /* under it, power is a resistor */
        double conductance = p->set[CONDUCTANCE][i] + p->set[POWER][i] / (knee * knee);
        dx->V[i] = (dx->V[i] - p->set[CURRENT][i] - conductance * V) / g->C[i];
    }
}

static void note_extremes(Grid *g, const Progress *p) {
    for (int i = 0; i < g->nodes; i++) {
        if (p->mode[i] == ISOLATED) continue;
        double V = g->x.V[i], share = V / p->set[NOMINAL][i];
        g->lowest = fmin(g->lowest, V);
        g->highest = fmax(g->highest, V);
        g->lowest_share = fmin(g->lowest_share, share);
        g->highest_share = fmax(g->highest_share, share);
        g->peak[i] = fmax(g->peak[i], fabs(g->x.I[i]));
    }
}

static void advance(Grid *g, const Progress *p, int watched) {
    static const double lead[] = {0.5, 0.5, 1, 0}, weight[] = {1 / 6., 1 / 3., 1 / 3., 1 / 6.};
    long substeps = watched && g->substeps < FINE ? FINE : g->substeps;
    double h = g->T / (double)substeps;
    if (watched) note_extremes(g, p);
    for (long n = 0; n < substeps; n++) {
        State start = g->x, trial = g->x, slope;
        double *x = (double *)&g->x, *x0 = (double *)&start, *y = (double *)&trial;
        for (int stage = 0; stage < 4; stage++) {
            rates(g, p, &trial, &slope);
            for (int j = 0; j < SIZE; j++) {
                x[j] += h * weight[stage] * ((double *)&slope)[j];
                y[j] = x0[j] + h * lead[stage] * ((double *)&slope)[j];
            }
        }
        if (watched) note_extremes(g, p);
    }
}

static double uniform(Progress *p) {
    p->random = p->random * 6364136223846793005u + 1442695040888963407u;
    return (double)(p->random >> 11) / 9007199254740992.0;
}

/* Give unit i the messages that have arrived for it, and put its answers into `sent`. */
static void share(Grid *g, Progress *p, int i, const double *sample, Message *sent) {
    Message *arrived = p->in_transit[p->step % g->message_delay], in[MOST], out[MOST];
    int ends[MOST], peers = 0;
    for (int end = 0; end < 2 * g->channels; end++)
        if (g->unit_at_end[end] == i) ends[peers++] = end;
    for (int k = 0; k < peers; k++) in[k] = arrived[ends[k]];
    if (peers) g->share[i](p->memory[i], sample, in, out);
    for (int k = 0; k < peers; k++) sent[ends[k]] = out[k];
}

/* One sample of every controller. `arrives` says whose command does; without it, chance decides. */
static void control(Grid *g, Progress *p, const unsigned char *arrives) {
    Message sent[2 * MOST] = {{0}};
    State *x = &g->x;
    for (int i = 0; i < g->units; i++) {
        if (p->step == g->lost_at[i]) p->mode[i] = (int)g->policy;
        if (p->mode[i] == TRIPPED || p->mode[i] == ISOLATED)
            x->I[i] = g->boost[i] && p->mode[i] == TRIPPED ? fmax(x->I[i], 0) : 0;
        if (p->mode[i] != RUNS) continue;
        double sample[] = {x->V[i],      x->I[i],
                           x->mean_V[i], x->mean_I[i],
                           p->set[MEASURED][i], p->set[NOMINAL][i]};
        double *commands = p->commands[i];
        if (!p->step) {
            g->init[i](p->memory[i], sample, g->duty[i]);
            for (int k = 0; k < g->delay; k++) commands[k] = g->duty[i];
        }
        share(g, p, i, sample, sent);
        commands[g->delay] = g->step[i](p->memory[i], sample);
        if (arrives ? arrives[i] : uniform(p) >= g->input_loss) g->duty[i] = commands[0];
        memmove(commands, commands + 1, (size_t)g->delay * sizeof(double));
        x->mean_V[i] = x->mean_I[i] = 0;
    }
    for (int end = 0; end < 2 * g->channels; end++) {
        int silent = has_happened(g->cut_at[end / 2], p) || p->mode[g->unit_at_end[end]] != RUNS;
        if (silent)
            for (int slot = 0; slot < g->message_delay; slot++)
                p->in_transit[slot][end] = p->in_transit[slot][end ^ 1] = (Message){0};
        else if (p->mode[g->unit_at_end[end ^ 1]] == RUNS)
            p->in_transit[p->step % g->message_delay][end] = sent[end ^ 1];
    }
}

/* The settings are linear between the knots `at`, and stay at the last. Extremes are kept from the
   step `watch_from` to the last knot. Until then `trace`, if given, gets the voltages, and
   `arrivals` says which commands arrive. After that, `swings` gets each window's largest swing, as
   a share of the nominal voltage, until it has died out. Returns the number of windows. */
long simulate(Grid *g, long knots, const long *at, const Settings *settings, long watch_from,
              const unsigned char (*arrivals)[MOST], double (*trace)[MOST], long windows,
              double *swings, double kick) {
    static Progress progress;
    Progress *p = memset(&progress, 0, sizeof progress);
    double low[2 * MOST], high[2 * MOST];
    long knot = 0, last = at[knots - 1];
    memset(g->peak, 0, sizeof g->peak);
    g->lowest = g->lowest_share = INFINITY;
    g->highest = g->highest_share = 0;
    for (long step = 0; step < last + windows * WINDOW; p->step = ++step) {
        while (knot + 1 < knots && at[knot + 1] <= step) knot++;
        long next = knot + 1 < knots ? knot + 1 : knot;
        double part = next > knot ? (double)(step - at[knot]) / (double)(at[next] - at[knot]) : 0;
        for (int s = 0; s < SETTINGS; s++)
            for (int i = 0; i < g->nodes; i++)
                p->set[s][i] = (1 - part) * settings[knot][s][i] + part * settings[next][s][i];
        if (step == last)
            for (int i = 0; i < g->nodes; i++) g->x.V[i] *= 1 + kick / (i + 1);

        control(g, p, arrivals && step <= last ? arrivals[step] : NULL);
        if (trace && step <= last) memcpy(trace[step], g->x.V, sizeof g->x.V);
        advance(g, p, watch_from <= step && step <= last);
        if (step < last) continue;

        double swing = 0;
        for (int j = 0; j < g->nodes + g->units; j++) {
            int i = j % (int)g->nodes;
            double volts = j < g->nodes ? g->x.V[i] : g->x.I[i] * sqrt(g->L[i] / g->C[i]);
            if ((step - last) % WINDOW == 0) low[j] = high[j] = volts;
            low[j] = fmin(low[j], volts);
            high[j] = fmax(high[j], volts);
            swing = fmax(swing, (high[j] - low[j]) / p->set[NOMINAL][i]);
        }
        if ((step - last) % WINDOW == WINDOW - 1) {
            swings[(step - last) / WINDOW] = swing;
            if (swing < 1e-8) return (step - last) / WINDOW + 1;
        }
    }
    return windows;
}
