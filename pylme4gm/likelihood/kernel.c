/* The likelihood of one random intercept, under the logit or the log link, one subject at a time.
 *
 * It gives what `Point.evaluate` and `Point.moments` give, and the tests hold the two together. compiled.py calls
 * it, and adds the terms of the density that have no eta. The parameters are p coefficients, sigma and alpha.
 *
 * A subject's rows share their effect, so exp(eta) at a node is a row's own factor times the node's. That takes
 * the exponentials, and for binary rows the logarithms, out of the loop over rows and nodes.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define ETA_CAP 120.0 /* as in families.py */
#define EXP_CAP 1.3041808783936323e52
#define FINITE_ETA 700.0 /* within this, an exponential is finite and above zero */
#define LARGEST_PRODUCT 1e200 /* leaves room for one more factor of EXP_CAP */
#define TOLERANCE 1e-6 /* on the last Newton step in eta, so the error left is its square */
#define LONGEST_STEP 2.0 /* in eta */
#define ITERATIONS 200

/* n rows, sorted by subject. */
typedef struct {
    int64_t subjects, p, is_logit;
    const int64_t *starts; /* subjects + 1 */
    const double *X; /* p by n */
    const double *y, *trials;
    const double *copies; /* for each subject, how many it stands for */
} Rows;

/* The subjects at their modes. */
typedef struct {
    double sigma, alpha;
    double *modes; /* of u */
    double *eta, *exp_eta; /* n */
} Centre;

/* A row to predict for each fitted row, and what `moments` gives: the fields of `Moments` in moments.py. */
typedef struct {
    int64_t groups;
    const int64_t *group;
    const double *fixed, *share;
    double *mean, *covariance, *with_scores; /* by group; zero on entry */
    double *slope, *slope_times_u; /* by row */
} Targets;

/* One row's log density: its slope in eta, minus its second derivative, and the working weight with its slope. */
typedef struct {
    double first, curvature, weight, weight_slope;
} Slopes;

/* One subject at m nodes. Each array has m values, or m for each row or parameter. */
typedef struct {
    int64_t m;
    double *u, *shift, *factor; /* the effect; eta's distance from the mode, and its exponential */
    double *exp_eta; /* of the row in hand */
    double *joint, *divisor; /* the joint density is exp(joint) / divisor */
    double *weights, *times_u, *scratch; /* the posterior's, and those times u */
    double *total_first, *alpha_curvature; /* summed over the rows */
    double *scores; /* by parameter */
    double *first, *curvature, *mixed; /* by row; `mixed` is minus the derivative in eta and alpha */
    double *by_parameter; /* p + 2 values to work in */
} Nodes;

static inline double lesser(double a, double b) { return a > b ? b : a; }

static inline double dot(const double *a, const double *b, int64_t m) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t k = 0; k < m; k++) total += a[k] * b[k];
    return total;
}

static inline void multiply(double *result, const double *a, const double *b, int64_t m) {
#pragma omp simd
    for (int64_t k = 0; k < m; k++) result[k] = a[k] * b[k];
}

static inline void add_times(double *total, const double *values, double times, int64_t m) {
#pragma omp simd
    for (int64_t k = 0; k < m; k++) total[k] += times * values[k];
}

static inline Slopes row_slopes(const Rows *rows, int64_t j, double exp_eta, double alpha) {
    double y = rows->y[j];
    exp_eta = lesser(exp_eta, EXP_CAP);
    if (rows->is_logit) {
        double rest = 1 / (1 + exp_eta), mu = exp_eta * rest, weight = rows->trials[j] * mu * rest;
        return (Slopes){y - rows->trials[j] * mu, weight, weight, weight * (rest - mu)};
    }
    double shrink = 1 / (1 + alpha * exp_eta), weight = exp_eta * shrink;
    return (Slopes){(y - exp_eta) * shrink, (1 + alpha * y) * weight * shrink, weight, weight * shrink};
}

/* Newton's method on a concave function, bisecting if a step leaves the interval known to hold the mode. */
static double subject_mode(const Rows *rows, const Centre *at, int64_t i) {
    double u = at->modes[i], sigma = at->sigma, low = -INFINITY, high = INFINITY;
    for (int iteration = 0; iteration < ITERATIONS; iteration++) {
        double gradient = -u, precision = 1;
        for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
            Slopes row = row_slopes(rows, j, exp(at->eta[j] + sigma * u), at->alpha);
            gradient += sigma * row.first;
            precision += sigma * sigma * row.curvature;
        }
        double step = gradient / precision, change = fabs(sigma * step);
        if (!(change >= TOLERANCE)) return u + step;
        if (step > 0) low = u; else high = u;
        u += change > LONGEST_STEP ? step * LONGEST_STEP / change : step;
        if (u <= low || u >= high) u = (low + high) / 2;
    }
    return u;
}

/* On entry `modes` holds a guess, and `eta` the fixed part. */
void find_modes(const Rows *rows, const Centre *at) {
    for (int64_t i = 0; i < rows->subjects; i++) {
        at->modes[i] = subject_mode(rows, at, i);
        for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
            at->eta[j] += at->sigma * at->modes[i];
            at->exp_eta[j] = exp(at->eta[j]);
        }
    }
}

static void place(const Nodes *nodes, const double *z, const double *log_weights, double mode, double scale,
                  double sigma) {
    int64_t m = nodes->m;
    for (int64_t k = 0; k < m; k++) {
        nodes->u[k] = mode + scale * z[k];
        nodes->shift[k] = sigma * scale * z[k];
        nodes->joint[k] = log_weights[k] - nodes->u[k] * nodes->u[k] / 2;
        nodes->divisor[k] = 1;
        nodes->total_first[k] = nodes->alpha_curvature[k] = 0;
    }
    for (int64_t k = 0; 2 * k < m; k++) { /* the rule is symmetric */
        nodes->factor[k] = exp(nodes->shift[k]);
        nodes->factor[m - 1 - k] = 1 / nodes->factor[k];
    }
}

/* Sets `exp_eta` for a row with these values at the mode. */
static inline void exp_at_nodes(const Nodes *nodes, double eta, double exp_eta) {
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) nodes->exp_eta[k] = lesser(exp_eta * nodes->factor[k], EXP_CAP);
    if (fabs(eta) > FINITE_ETA || fabs(nodes->shift[0]) > FINITE_ETA) {
        for (int64_t k = 0; k < nodes->m; k++) nodes->exp_eta[k] = exp(lesser(eta + nodes->shift[k], ETA_CAP));
    }
}

/* Adds the term y eta, which all the densities share, and sets `exp_eta`. */
static void start_row(const Nodes *nodes, double y, double eta, double exp_eta) {
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) nodes->joint[k] += y * lesser(eta + nodes->shift[k], ETA_CAP);
    exp_at_nodes(nodes, eta, exp_eta);
}

/* These add the rest of a row's density, and keep its derivatives from position `own` on. */

static void add_logit(const Nodes *nodes, int64_t own, double y, double trials) {
    int64_t m = nodes->m;
    double *odds = nodes->exp_eta, *divisor = nodes->divisor;
#pragma omp simd
    for (int64_t k = 0; k < m; k++) {
        double rest = 1 / (1 + odds[k]), expected = trials * odds[k] * rest;
        nodes->first[own + k] = y - expected;
        nodes->curvature[own + k] = expected * rest;
    }
    if (trials != 1) {
        for (int64_t k = 0; k < m; k++) nodes->joint[k] -= trials * log(1 + odds[k]);
        return;
    }
#pragma omp simd
    for (int64_t k = 0; k < m; k++) divisor[k] *= 1 + odds[k];
    if (divisor[0] > LARGEST_PRODUCT || divisor[m - 1] > LARGEST_PRODUCT) {
        for (int64_t k = 0; k < m; k++) {
            nodes->joint[k] -= log(divisor[k]);
            divisor[k] = 1;
        }
    }
}

static void add_poisson(const Nodes *nodes, int64_t own, double y) {
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) {
        double mu = nodes->exp_eta[k];
        nodes->joint[k] -= mu;
        nodes->first[own + k] = y - mu;
        nodes->curvature[own + k] = mu;
    }
}

static void add_negative_binomial(const Nodes *nodes, int64_t own, double y, double alpha, double *alpha_score) {
    double size = 1 / alpha, *logged = nodes->scratch;
    for (int64_t k = 0; k < nodes->m; k++) logged[k] = log1p(alpha * nodes->exp_eta[k]);
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) {
        double mu = nodes->exp_eta[k], shrink = 1 / (1 + alpha * mu), weight = mu * shrink;
        double first = (y - mu) * shrink, gap = (logged[k] - alpha * weight) * size * size;
        nodes->joint[k] -= (y + size) * logged[k];
        nodes->first[own + k] = first;
        nodes->curvature[own + k] = (1 + alpha * y) * weight * shrink;
        nodes->mixed[own + k] = first * weight;
        nodes->alpha_curvature[k] += 2 * size * gap - (y + size) * weight * weight;
        alpha_score[k] += gap - y * weight;
    }
}

/* Sets the posterior weights, and returns the log of the rule's sum. */
static double integrate(const Rows *rows, const Centre *at, int64_t i, const Nodes *nodes) {
    int64_t m = nodes->m;
    double *alpha_score = nodes->scores + (rows->p + 1) * m, top = -INFINITY, mass = 0;
    memset(alpha_score, 0, m * sizeof(double));
    for (int64_t j = rows->starts[i], own = 0; j < rows->starts[i + 1]; j++, own += m) {
        start_row(nodes, rows->y[j], at->eta[j], at->exp_eta[j]);
        if (rows->is_logit) add_logit(nodes, own, rows->y[j], rows->trials[j]);
        else if (at->alpha > 0) add_negative_binomial(nodes, own, rows->y[j], at->alpha, alpha_score);
        else add_poisson(nodes, own, rows->y[j]);
        add_times(nodes->total_first, nodes->first + own, 1, m);
    }
    for (int64_t k = 0; k < m; k++) top = nodes->joint[k] > top ? nodes->joint[k] : top;
    for (int64_t k = 0; k < m; k++) mass += nodes->weights[k] = exp(nodes->joint[k] - top) / nodes->divisor[k];
    double share = 1 / mass;
#pragma omp simd
    for (int64_t k = 0; k < m; k++) {
        nodes->weights[k] *= share;
        nodes->times_u[k] = nodes->weights[k] * nodes->u[k];
    }
    return top + log(mass);
}

/* The gradient of the finite rule: Fisher's identity, and what the nodes add by moving, as in placement.py.
 * `sums` holds the rows' totals at the mode. */
static void subject_score(const Rows *rows, const Centre *at, int64_t i, const Nodes *nodes, Slopes sums,
                          double scale, double *score) {
    int64_t m = nodes->m, p = rows->p, n = rows->starts[rows->subjects];
    double sigma = at->sigma, mode = at->modes[i], pull = 0, stretch = 1;
    for (int64_t k = 0; k < m; k++) {
        double slope = nodes->weights[k] * (sigma * nodes->total_first[k] - nodes->u[k]);
        pull += slope;
        stretch += slope * (nodes->u[k] - mode);
    }
    double leverage = stretch * scale * scale * sigma, by_weight = -sigma * leverage / 2;
    double adjoint = (pull + sigma * by_weight * sums.weight_slope) / (1 + sigma * sigma * sums.curvature);
    memset(score, 0, p * sizeof(double));
    score[p] = dot(nodes->total_first, nodes->times_u, m) + sums.first * adjoint - sums.weight * leverage;
    score[p + 1] = dot(nodes->scores + (p + 1) * m, nodes->weights, m);
    for (int64_t j = rows->starts[i], own = 0; j < rows->starts[i + 1]; j++, own += m) {
        Slopes row = row_slopes(rows, j, at->exp_eta[j], at->alpha);
        double moved = by_weight * row.weight_slope - sigma * adjoint * row.curvature;
        double by_eta = dot(nodes->first + own, nodes->weights, m) + moved;
        for (int64_t a = 0; a < p; a++) score[a] += by_eta * rows->X[a * n + j];
        score[p] += moved * mode;
        if (at->alpha > 0) score[p + 1] -= (sigma * adjoint * row.first + by_weight * row.weight) * row.weight;
    }
}

/* Takes the posterior mean from m values, and returns it. */
static double centre(double *values, const Nodes *nodes) {
    double mean = dot(values, nodes->weights, nodes->m);
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) values[k] -= mean;
    return mean;
}

/* Sets `scores` to the complete-data scores' deviations from their posterior means. */
static void centred_scores(const Rows *rows, int64_t i, const Nodes *nodes) {
    int64_t m = nodes->m, p = rows->p, n = rows->starts[rows->subjects];
    double *scores = nodes->scores;
    memset(scores, 0, p * m * sizeof(double));
    for (int64_t j = rows->starts[i], own = 0; j < rows->starts[i + 1]; j++, own += m) {
        for (int64_t a = 0; a < p; a++) add_times(scores + a * m, nodes->first + own, rows->X[a * n + j], m);
    }
    multiply(scores + p * m, nodes->total_first, nodes->u, m);
    for (int64_t a = 0; a < p + 2; a++) centre(scores + a * m, nodes);
}

/* Louis's identity, added to the lower triangle of the (p + 2) by (p + 2) `information`. */
static void add_information(const Rows *rows, const Centre *at, int64_t i, const Nodes *nodes, double *information) {
    int64_t m = nodes->m, p = rows->p, size = p + 2, n = rows->starts[rows->subjects];
    double copies = rows->copies[i], *by_sigma = information + p * size, *by_alpha = by_sigma + size;
    double *weighted = nodes->scratch, *x = nodes->by_parameter;
    multiply(weighted, nodes->times_u, nodes->u, m);
    for (int64_t j = rows->starts[i], own = 0; j < rows->starts[i + 1]; j++, own += m) {
        const double *curvature = nodes->curvature + own;
        double bend = copies * dot(curvature, nodes->weights, m), with_u = copies * dot(curvature, nodes->times_u, m);
        double with_alpha = at->alpha > 0 ? copies * dot(nodes->mixed + own, nodes->weights, m) : 0;
        for (int64_t a = 0; a < p; a++) {
            double value = x[a] = rows->X[a * n + j];
            for (int64_t b = 0; b <= a; b++) information[a * size + b] += bend * value * x[b];
            by_sigma[a] += with_u * value;
            by_alpha[a] += with_alpha * value;
        }
        by_sigma[p] += copies * dot(curvature, weighted, m);
        if (at->alpha > 0) by_alpha[p] += copies * dot(nodes->mixed + own, nodes->times_u, m);
    }
    by_alpha[p + 1] += copies * dot(nodes->alpha_curvature, nodes->weights, m);
    centred_scores(rows, i, nodes);
    for (int64_t a = 0; a < p + 1 + (at->alpha > 0); a++) {
        multiply(weighted, nodes->scores + a * m, nodes->weights, m);
        for (int64_t b = 0; b <= a; b++) information[a * size + b] -= copies * dot(weighted, nodes->scores + b * m, m);
    }
}

/* Room for the longest subject, in one block that starts at `u`. That is NULL if there is no memory. */
static Nodes new_nodes(const Rows *rows, int64_t m) {
    int64_t size = rows->p + 2, longest = 0;
    for (int64_t i = 0; i < rows->subjects; i++) {
        if (rows->starts[i + 1] - rows->starts[i] > longest) longest = rows->starts[i + 1] - rows->starts[i];
    }
    double *space = malloc(((11 + size + 3 * longest) * m + size) * sizeof(double));
    if (!space) return (Nodes){.u = NULL};
    double *by_row = space + (11 + size) * m;
    return (Nodes){
        .m = m, .u = space, .shift = space + m, .factor = space + 2 * m, .joint = space + 3 * m,
        .divisor = space + 4 * m, .weights = space + 5 * m, .times_u = space + 6 * m, .scratch = space + 7 * m,
        .total_first = space + 8 * m, .alpha_curvature = space + 9 * m, .exp_eta = space + 10 * m,
        .scores = space + 11 * m, .first = by_row, .curvature = by_row + longest * m,
        .mixed = by_row + 2 * longest * m, .by_parameter = by_row + 3 * longest * m,
    };
}

static Slopes subject_slopes(const Rows *rows, const Centre *at, int64_t i) {
    Slopes sums = {0, 0, 0, 0};
    for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
        Slopes row = row_slopes(rows, j, at->exp_eta[j], at->alpha);
        sums.first += row.first;
        sums.curvature += row.curvature;
        sums.weight += row.weight;
        sums.weight_slope += row.weight_slope;
    }
    return sums;
}

/* The scale of the nodes comes from the working weights, as in lme4. */
static inline double node_scale(const Centre *at, Slopes sums) {
    return 1 / sqrt(1 + at->sigma * at->sigma * sums.weight);
}

/* Fills each subject's `logliks` and `scores`, and adds to `gradient` and `information`. `scores` and `information`
 * may be NULL. Returns 0 if there is no memory. */
int evaluate(const Rows *rows, const Centre *at, int64_t m, const double *z, const double *log_weights,
             double *logliks, double *gradient, double *information, double *scores) {
    int64_t size = rows->p + 2;
    const Nodes nodes = new_nodes(rows, m);
    if (!nodes.u) return 0;
    for (int64_t i = 0; i < rows->subjects; i++) {
        Slopes sums = subject_slopes(rows, at, i);
        double scale = node_scale(at, sums), *score = scores ? scores + i * size : nodes.by_parameter;
        place(&nodes, z, log_weights, at->modes[i], scale, at->sigma);
        logliks[i] = integrate(rows, at, i, &nodes) + log(scale);
        subject_score(rows, at, i, &nodes, sums, scale, score);
        add_times(gradient, score, rows->copies[i], size);
        if (information) add_information(rows, at, i, &nodes, information);
    }
    for (int64_t a = 0; information && a < size; a++) {
        for (int64_t b = 0; b < a; b++) information[b * size + a] = information[a * size + b];
    }
    free(nodes.u);
    return 1;
}

/* Adds row j's mean at the nodes, times its share, to `part`, and sets the row's two slopes. */
static void add_target(const Rows *rows, const Centre *at, int64_t i, int64_t j, const Nodes *nodes,
                       const Targets *to, double *part) {
    double eta = to->fixed[j] + at->sigma * at->modes[i], *mean = nodes->exp_eta, *slope = mean;
    exp_at_nodes(nodes, eta, exp(eta));
    if (rows->is_logit) {
        slope = nodes->scratch;
#pragma omp simd
        for (int64_t k = 0; k < nodes->m; k++) {
            double rest = 1 / (1 + mean[k]);
            mean[k] *= rest;
            slope[k] = mean[k] * rest;
        }
    }
    add_times(part, mean, to->share[j], nodes->m);
    to->slope[j] = dot(slope, nodes->weights, nodes->m);
    to->slope_times_u[j] = dot(slope, nodes->times_u, nodes->m);
}

/* The posterior moments of each group's sum over the targets. Returns 0 if there is no memory. */
int moments(const Rows *rows, const Centre *at, int64_t m, const double *z, const double *log_weights,
            const Targets *to) {
    int64_t size = rows->p + 2, count = to->groups;
    const Nodes nodes = new_nodes(rows, m);
    /* A subject's groups, in the order met, and each group's place there plus one. */
    int64_t *met = nodes.u ? calloc(2 * count, sizeof(int64_t)) : NULL;
    if (!met) {
        free(nodes.u);
        return 0;
    }
    int64_t *places = met + count;
    double *parts = nodes.curvature, *weighted = nodes.scratch; /* the curvatures are not needed here */
    for (int64_t i = 0; i < rows->subjects; i++) {
        int64_t own = 0;
        place(&nodes, z, log_weights, at->modes[i], node_scale(at, subject_slopes(rows, at, i)), at->sigma);
        integrate(rows, at, i, &nodes);
        centred_scores(rows, i, &nodes);
        for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
            int64_t q = to->group[j];
            if (!places[q]) {
                memset(parts + own * m, 0, m * sizeof(double));
                met[own++] = q;
                places[q] = own;
            }
            add_target(rows, at, i, j, &nodes, to, parts + (places[q] - 1) * m);
        }
        for (int64_t a = 0; a < own; a++) {
            int64_t q = met[a];
            places[q] = 0;
            to->mean[q] += centre(parts + a * m, &nodes);
            multiply(weighted, parts + a * m, nodes.weights, m);
            for (int64_t b = 0; b < size; b++) to->with_scores[q * size + b] += dot(weighted, nodes.scores + b * m, m);
            for (int64_t b = 0; b <= a; b++) {
                double covariance = dot(weighted, parts + b * m, m);
                to->covariance[q * count + met[b]] += covariance;
                if (b < a) to->covariance[met[b] * count + q] += covariance;
            }
        }
    }
    free(met);
    free(nodes.u);
    return 1;
}
