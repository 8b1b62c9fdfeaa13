/* The likelihood of one random intercept, under the logit or the log link, one subject at a time.
 *
 * It gives what `Point.evaluate` in quadrature.py gives, and the tests hold the two together. compiled.py calls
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
} Nodes;

static inline double lesser(double a, double b) { return a > b ? b : a; }

static inline double dot(const double *a, const double *b, int64_t m) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t k = 0; k < m; k++) total += a[k] * b[k];
    return total;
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

/* Adds the term y eta, which all the densities share, and sets `exp_eta`. */
static void start_row(const Nodes *nodes, double y, double eta, double exp_eta) {
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) {
        nodes->joint[k] += y * lesser(eta + nodes->shift[k], ETA_CAP);
        nodes->exp_eta[k] = lesser(exp_eta * nodes->factor[k], EXP_CAP);
    }
    if (fabs(eta) > FINITE_ETA || fabs(nodes->shift[0]) > FINITE_ETA) {
        for (int64_t k = 0; k < nodes->m; k++) nodes->exp_eta[k] = exp(lesser(eta + nodes->shift[k], ETA_CAP));
    }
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
#pragma omp simd
        for (int64_t k = 0; k < m; k++) nodes->total_first[k] += nodes->first[own + k];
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

/* Louis's identity, added to the lower triangle of the (p + 2) by (p + 2) `information`. */
static void add_information(const Rows *rows, const Centre *at, int64_t i, const Nodes *nodes, double *x,
                            double *information) {
    int64_t m = nodes->m, p = rows->p, size = p + 2, n = rows->starts[rows->subjects];
    double copies = rows->copies[i], *by_sigma = information + p * size, *by_alpha = by_sigma + size;
    double *scores = nodes->scores, *weighted = nodes->scratch;
    memset(scores, 0, p * m * sizeof(double));
    for (int64_t k = 0; k < m; k++) {
        scores[p * m + k] = nodes->total_first[k] * nodes->u[k];
        weighted[k] = nodes->times_u[k] * nodes->u[k];
    }
    for (int64_t j = rows->starts[i], own = 0; j < rows->starts[i + 1]; j++, own += m) {
        const double *curvature = nodes->curvature + own;
        double bend = copies * dot(curvature, nodes->weights, m), with_u = copies * dot(curvature, nodes->times_u, m);
        double with_alpha = at->alpha > 0 ? copies * dot(nodes->mixed + own, nodes->weights, m) : 0;
        for (int64_t a = 0; a < p; a++) {
            double value = x[a] = rows->X[a * n + j];
#pragma omp simd
            for (int64_t k = 0; k < m; k++) scores[a * m + k] += value * nodes->first[own + k];
            for (int64_t b = 0; b <= a; b++) information[a * size + b] += bend * value * x[b];
            by_sigma[a] += with_u * value;
            by_alpha[a] += with_alpha * value;
        }
        by_sigma[p] += copies * dot(curvature, weighted, m);
        if (at->alpha > 0) by_alpha[p] += copies * dot(nodes->mixed + own, nodes->times_u, m);
    }
    by_alpha[p + 1] += copies * dot(nodes->alpha_curvature, nodes->weights, m);
    for (int64_t a = 0; a < p + 1 + (at->alpha > 0); a++) {
        double *own = scores + a * m, mean = dot(own, nodes->weights, m);
#pragma omp simd
        for (int64_t k = 0; k < m; k++) {
            own[k] -= mean;
            weighted[k] = own[k] * nodes->weights[k];
        }
        for (int64_t b = 0; b <= a; b++) information[a * size + b] -= copies * dot(weighted, scores + b * m, m);
    }
}

/* Fills each subject's `logliks` and `scores`, and adds to `gradient` and `information`. `scores` and `information`
 * may be NULL. Returns 0 if there is no memory. */
int evaluate(const Rows *rows, const Centre *at, int64_t m, const double *z, const double *log_weights,
             double *logliks, double *gradient, double *information, double *scores) {
    int64_t size = rows->p + 2, longest = 0;
    for (int64_t i = 0; i < rows->subjects; i++) {
        if (rows->starts[i + 1] - rows->starts[i] > longest) longest = rows->starts[i + 1] - rows->starts[i];
    }
    double *space = malloc(((11 + size + 3 * longest) * m + 2 * size) * sizeof(double));
    if (!space) return 0;
    double *by_row = space + (11 + size) * m, *score = by_row + 3 * longest * m, *x = score + size;
    const Nodes nodes = {
        .m = m, .u = space, .shift = space + m, .factor = space + 2 * m, .joint = space + 3 * m,
        .divisor = space + 4 * m, .weights = space + 5 * m, .times_u = space + 6 * m, .scratch = space + 7 * m,
        .total_first = space + 8 * m, .alpha_curvature = space + 9 * m, .exp_eta = space + 10 * m,
        .scores = space + 11 * m, .first = by_row, .curvature = by_row + longest * m,
        .mixed = by_row + 2 * longest * m,
    };
    for (int64_t i = 0; i < rows->subjects; i++) {
        Slopes sums = {0, 0, 0, 0};
        for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
            Slopes row = row_slopes(rows, j, at->exp_eta[j], at->alpha);
            sums.first += row.first;
            sums.curvature += row.curvature;
            sums.weight += row.weight;
            sums.weight_slope += row.weight_slope;
        }
        /* The scale of the nodes comes from the working weights, as in lme4. */
        double scale = 1 / sqrt(1 + at->sigma * at->sigma * sums.weight);
        place(&nodes, z, log_weights, at->modes[i], scale, at->sigma);
        logliks[i] = integrate(rows, at, i, &nodes) + log(scale);
        subject_score(rows, at, i, &nodes, sums, scale, score);
        for (int64_t a = 0; a < size; a++) gradient[a] += rows->copies[i] * score[a];
        if (scores) memcpy(scores + i * size, score, size * sizeof(double));
        if (information) add_information(rows, at, i, &nodes, x, information);
    }
    for (int64_t a = 0; information && a < size; a++) {
        for (int64_t b = 0; b < a; b++) information[b * size + a] = information[a * size + b];
    }
    free(space);
    return 1;
}
