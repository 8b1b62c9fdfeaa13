/* The likelihood of one random intercept, under the logit or the log link, one subject at a time.
 *
 * It gives what `Point.evaluate`, `Point.moments` and posterior_prediction.py give, and the tests hold the two
 * together. c_kernel.py calls it, and adds the terms of the density that have no eta. The parameters are p
 * coefficients, sigma and alpha.
 * Throughout, i is a subject, j a row, k one of the m nodes, and a and b are parameters.
 *
 * A subject's rows share their effect, so exp(eta) at a node is a row's own factor times the node's. That takes
 * the exponentials, and for binary rows the logarithms, out of the loop over rows and nodes.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define ETA_CAP 120.0 /* as in families.py */
#define EXP_CAP 1.3041808783936323e52 /* exp(ETA_CAP) */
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

/* The subjects at their conditional modes, for one value of the parameters. */
typedef struct {
    double sigma, alpha;
    double *modes; /* of u */
    double *eta, *exp_eta; /* by row, at the modes */
} Modes;

/* A row to predict for each fitted row, and what `moments` gives: the fields of `Moments` in
 * posterior_moments.py. A group is one of the sums. */
typedef struct {
    int64_t groups;
    const int64_t *group;
    const double *fixed, *share;
    double *mean, *covariance, *with_scores; /* by group; zero on entry */
    double *slope, *slope_times_u; /* by row */
} Targets;

/* Any rows of the fitted subjects, and what `predict` gives for them. */
typedef struct {
    int64_t count;
    const int64_t *starts, *order; /* subject i's rows are in `order`, from starts[i] up to starts[i + 1] */
    const double *X, *fixed; /* count by p, and the fixed part of eta */
    const double *covariance; /* of the p + 2 parameters */
    double *moments; /* 4 by count: the posterior mean and its error variance, then the same two for eta */
} Predictions;

/* One row's score and curvature in eta, and its working weight with that weight's derivative in eta. */
typedef struct {
    double eta_score, curvature, weight, weight_slope;
} Derivatives;

/* One subject at m nodes. Each array has m values, or m for each row or parameter. */
typedef struct {
    int64_t m;
    double *u, *shift, *factor; /* the effect; eta's distance from the mode, and its exponential */
    double *exp_eta; /* of the row in hand */
    double *joint, *divisor; /* the joint density is exp(joint) / divisor */
    double *weights, *times_u, *scratch; /* the posterior's, and those times u */
    double *total_score, *alpha_curvature; /* summed over the rows */
    double *scores; /* by parameter */
    double *eta_score, *curvature, *mixed; /* by row; `mixed` is minus the derivative in eta and alpha */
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

/* Row j's derivatives where its linear predictor is log(exp_eta). */
static inline Derivatives row_derivatives(const Rows *rows, int64_t j, double exp_eta, double alpha) {
    double y = rows->y[j];
    exp_eta = lesser(exp_eta, EXP_CAP);
    if (rows->is_logit) {
        double complement = 1 / (1 + exp_eta), mu = exp_eta * complement, weight = rows->trials[j] * mu * complement;
        return (Derivatives){y - rows->trials[j] * mu, weight, weight, weight * (complement - mu)};
    }
    double shrink = 1 / (1 + alpha * exp_eta), weight = exp_eta * shrink;
    return (Derivatives){(y - exp_eta) * shrink, (1 + alpha * y) * weight * shrink, weight, weight * shrink};
}

/* Subject i's mode of u, by Newton's method, bisecting if a step leaves the interval known to hold the mode. */
static double subject_mode(const Rows *rows, const Modes *at, int64_t i) {
    double u = at->modes[i], sigma = at->sigma, low = -INFINITY, high = INFINITY;
    for (int iteration = 0; iteration < ITERATIONS; iteration++) {
        double gradient = -u, precision = 1;
        for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
            Derivatives row = row_derivatives(rows, j, exp(at->eta[j] + sigma * u), at->alpha);
            gradient += sigma * row.eta_score;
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

/* Sets `modes`, `eta` and `exp_eta`. On entry `modes` holds a guess, and `eta` the fixed part. */
void find_modes(const Rows *rows, const Modes *at) {
    for (int64_t i = 0; i < rows->subjects; i++) {
        at->modes[i] = subject_mode(rows, at, i);
        for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
            at->eta[j] += at->sigma * at->modes[i];
            at->exp_eta[j] = exp(at->eta[j]);
        }
    }
}

/* Centres and scales the standard nodes z for one subject, and starts its joint density with the prior. */
static void adapt_nodes(const Nodes *nodes, const double *z, const double *log_weights, double mode, double scale,
                        double sigma) {
    int64_t m = nodes->m;
    for (int64_t k = 0; k < m; k++) {
        nodes->u[k] = mode + scale * z[k];
        nodes->shift[k] = sigma * scale * z[k];
        nodes->joint[k] = log_weights[k] - nodes->u[k] * nodes->u[k] / 2;
        nodes->divisor[k] = 1;
        nodes->total_score[k] = nodes->alpha_curvature[k] = 0;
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

/* These add the rest of a row's density, and keep its m derivatives from position `slot` on. */

static void add_logit(const Nodes *nodes, int64_t slot, double y, double trials) {
    int64_t m = nodes->m;
    double *odds = nodes->exp_eta, *divisor = nodes->divisor;
#pragma omp simd
    for (int64_t k = 0; k < m; k++) {
        double complement = 1 / (1 + odds[k]), expected = trials * odds[k] * complement;
        nodes->eta_score[slot + k] = y - expected;
        nodes->curvature[slot + k] = expected * complement;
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

static void add_poisson(const Nodes *nodes, int64_t slot, double y) {
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) {
        double mu = nodes->exp_eta[k];
        nodes->joint[k] -= mu;
        nodes->eta_score[slot + k] = y - mu;
        nodes->curvature[slot + k] = mu;
    }
}

static void add_negative_binomial(const Nodes *nodes, int64_t slot, double y, double alpha, double *alpha_score) {
    double size = 1 / alpha, *log_inflation = nodes->scratch;
    for (int64_t k = 0; k < nodes->m; k++) log_inflation[k] = log1p(alpha * nodes->exp_eta[k]);
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) {
        double mu = nodes->exp_eta[k], shrink = 1 / (1 + alpha * mu), weight = mu * shrink;
        double eta_score = (y - mu) * shrink, score_at_zero = (log_inflation[k] - alpha * weight) * size * size;
        nodes->joint[k] -= (y + size) * log_inflation[k];
        nodes->eta_score[slot + k] = eta_score;
        nodes->curvature[slot + k] = (1 + alpha * y) * weight * shrink;
        nodes->mixed[slot + k] = eta_score * weight;
        nodes->alpha_curvature[k] += 2 * size * score_at_zero - (y + size) * weight * weight;
        alpha_score[k] += score_at_zero - y * weight;
    }
}

/* The log of the rule's sum for subject i. Sets the posterior weights too. */
static double integrate(const Rows *rows, const Modes *at, int64_t i, const Nodes *nodes) {
    int64_t m = nodes->m;
    double *alpha_score = nodes->scores + (rows->p + 1) * m, largest = -INFINITY, total = 0;
    memset(alpha_score, 0, m * sizeof(double));
    for (int64_t j = rows->starts[i], slot = 0; j < rows->starts[i + 1]; j++, slot += m) {
        start_row(nodes, rows->y[j], at->eta[j], at->exp_eta[j]);
        if (rows->is_logit) add_logit(nodes, slot, rows->y[j], rows->trials[j]);
        else if (at->alpha > 0) add_negative_binomial(nodes, slot, rows->y[j], at->alpha, alpha_score);
        else add_poisson(nodes, slot, rows->y[j]);
        add_times(nodes->total_score, nodes->eta_score + slot, 1, m);
    }
    for (int64_t k = 0; k < m; k++) largest = nodes->joint[k] > largest ? nodes->joint[k] : largest;
    for (int64_t k = 0; k < m; k++) total += nodes->weights[k] = exp(nodes->joint[k] - largest) / nodes->divisor[k];
    double share = 1 / total;
#pragma omp simd
    for (int64_t k = 0; k < m; k++) {
        nodes->weights[k] *= share;
        nodes->times_u[k] = nodes->weights[k] * nodes->u[k];
    }
    return largest + log(total);
}

/* Sets `score` to subject i's gradient under the finite rule: Fisher's identity, and what the nodes add by moving,
 * as in adaptive_nodes.py. `sums` holds the rows' totals at the mode. */
static void subject_score(const Rows *rows, const Modes *at, int64_t i, const Nodes *nodes, Derivatives sums,
                          double scale, double *score) {
    int64_t m = nodes->m, p = rows->p, n = rows->starts[rows->subjects];
    double sigma = at->sigma, mode = at->modes[i], by_mode = 0, by_log_scale = 1;
    for (int64_t k = 0; k < m; k++) {
        double slope = nodes->weights[k] * (sigma * nodes->total_score[k] - nodes->u[k]);
        by_mode += slope;
        by_log_scale += slope * (nodes->u[k] - mode);
    }
    double leverage = by_log_scale * scale * scale * sigma, by_weight = -sigma * leverage / 2;
    double adjoint = (by_mode + sigma * by_weight * sums.weight_slope) / (1 + sigma * sigma * sums.curvature);
    memset(score, 0, p * sizeof(double));
    score[p] = dot(nodes->total_score, nodes->times_u, m) + sums.eta_score * adjoint - sums.weight * leverage;
    score[p + 1] = dot(nodes->scores + (p + 1) * m, nodes->weights, m);
    for (int64_t j = rows->starts[i], slot = 0; j < rows->starts[i + 1]; j++, slot += m) {
        Derivatives row = row_derivatives(rows, j, at->exp_eta[j], at->alpha);
        double correction = by_weight * row.weight_slope - sigma * adjoint * row.curvature;
        double by_eta = dot(nodes->eta_score + slot, nodes->weights, m) + correction;
        for (int64_t a = 0; a < p; a++) score[a] += by_eta * rows->X[a * n + j];
        score[p] += correction * mode;
        if (at->alpha > 0) score[p + 1] -= (sigma * adjoint * row.eta_score + by_weight * row.weight) * row.weight;
    }
}

/* The posterior mean of m values, which is also subtracted from them. */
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
    for (int64_t j = rows->starts[i], slot = 0; j < rows->starts[i + 1]; j++, slot += m) {
        for (int64_t a = 0; a < p; a++) add_times(scores + a * m, nodes->eta_score + slot, rows->X[a * n + j], m);
    }
    multiply(scores + p * m, nodes->total_score, nodes->u, m);
    for (int64_t a = 0; a < p + 2; a++) centre(scores + a * m, nodes);
}

/* Adds subject i's information, by Louis's identity, to the lower triangle of the (p + 2)-square `information`. */
static void add_information(const Rows *rows, const Modes *at, int64_t i, const Nodes *nodes, double *information) {
    int64_t m = nodes->m, p = rows->p, size = p + 2, n = rows->starts[rows->subjects];
    double copies = rows->copies[i], *by_sigma = information + p * size, *by_alpha = by_sigma + size;
    double *weighted = nodes->scratch, *x = nodes->by_parameter;
    multiply(weighted, nodes->times_u, nodes->u, m);
    for (int64_t j = rows->starts[i], slot = 0; j < rows->starts[i + 1]; j++, slot += m) {
        const double *curvature = nodes->curvature + slot;
        double with_eta = copies * dot(curvature, nodes->weights, m);
        double with_u = copies * dot(curvature, nodes->times_u, m);
        double with_alpha = at->alpha > 0 ? copies * dot(nodes->mixed + slot, nodes->weights, m) : 0;
        for (int64_t a = 0; a < p; a++) {
            double value = x[a] = rows->X[a * n + j];
            for (int64_t b = 0; b <= a; b++) information[a * size + b] += with_eta * value * x[b];
            by_sigma[a] += with_u * value;
            by_alpha[a] += with_alpha * value;
        }
        by_sigma[p] += copies * dot(curvature, weighted, m);
        if (at->alpha > 0) by_alpha[p] += copies * dot(nodes->mixed + slot, nodes->times_u, m);
    }
    by_alpha[p + 1] += copies * dot(nodes->alpha_curvature, nodes->weights, m);
    centred_scores(rows, i, nodes);
    for (int64_t a = 0; a < p + 1 + (at->alpha > 0); a++) {
        multiply(weighted, nodes->scores + a * m, nodes->weights, m);
        for (int64_t b = 0; b <= a; b++) information[a * size + b] -= copies * dot(weighted, nodes->scores + b * m, m);
    }
}

/* Working space for the longest subject, in one allocation that starts at `u`. That is NULL if there is no memory. */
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
        .total_score = space + 8 * m, .alpha_curvature = space + 9 * m, .exp_eta = space + 10 * m,
        .scores = space + 11 * m, .eta_score = by_row, .curvature = by_row + longest * m,
        .mixed = by_row + 2 * longest * m, .by_parameter = by_row + 3 * longest * m,
    };
}

/* The totals of subject i's rows' derivatives, at its mode. */
static Derivatives subject_derivatives(const Rows *rows, const Modes *at, int64_t i) {
    Derivatives sums = {0, 0, 0, 0};
    for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
        Derivatives row = row_derivatives(rows, j, at->exp_eta[j], at->alpha);
        sums.eta_score += row.eta_score;
        sums.curvature += row.curvature;
        sums.weight += row.weight;
        sums.weight_slope += row.weight_slope;
    }
    return sums;
}

/* The SD of u in the normal approximation at the mode. It comes from the working weights, as in lme4. */
static inline double node_scale(const Modes *at, Derivatives sums) {
    return 1 / sqrt(1 + at->sigma * at->sigma * sums.weight);
}

/* Fills each subject's `logliks` and `scores`, and adds to `gradient` and `information`. `scores` and `information`
 * may be NULL. Returns 0 if there is no memory. */
int evaluate(const Rows *rows, const Modes *at, int64_t m, const double *z, const double *log_weights,
             double *logliks, double *gradient, double *information, double *scores) {
    int64_t size = rows->p + 2;
    const Nodes nodes = new_nodes(rows, m);
    if (!nodes.u) return 0;
    for (int64_t i = 0; i < rows->subjects; i++) {
        Derivatives sums = subject_derivatives(rows, at, i);
        double scale = node_scale(at, sums), *score = scores ? scores + i * size : nodes.by_parameter;
        adapt_nodes(&nodes, z, log_weights, at->modes[i], scale, at->sigma);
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

/* Sets `exp_eta` to the means at the nodes of a row with this eta at the mode. Returns their slopes in eta. */
static inline const double *means_at_nodes(const Rows *rows, const Nodes *nodes, double eta) {
    double *mean = nodes->exp_eta, *slope = nodes->scratch;
    exp_at_nodes(nodes, eta, exp(eta));
    if (!rows->is_logit) return mean;
#pragma omp simd
    for (int64_t k = 0; k < nodes->m; k++) {
        double complement = 1 / (1 + mean[k]);
        mean[k] *= complement;
        slope[k] = mean[k] * complement;
    }
    return slope;
}

/* Adds row j's mean at the nodes, times its share, to `sum`, and sets the row's two slopes. */
static void add_target(const Rows *rows, const Modes *at, int64_t i, int64_t j, const Nodes *nodes,
                       const Targets *targets, double *sum) {
    const double *slope = means_at_nodes(rows, nodes, targets->fixed[j] + at->sigma * at->modes[i]);
    add_times(sum, nodes->exp_eta, targets->share[j], nodes->m);
    targets->slope[j] = dot(slope, nodes->weights, nodes->m);
    targets->slope_times_u[j] = dot(slope, nodes->times_u, nodes->m);
}

/* Sets subject i's posterior weights and centred scores. */
static void subject_posterior(const Rows *rows, const Modes *at, int64_t i, const Nodes *nodes, const double *z,
                              const double *log_weights) {
    adapt_nodes(nodes, z, log_weights, at->modes[i], node_scale(at, subject_derivatives(rows, at, i)), at->sigma);
    integrate(rows, at, i, nodes);
    centred_scores(rows, i, nodes);
}

/* Fills `targets` with the posterior moments of each group's sum. Returns 0 if there is no memory. */
int moments(const Rows *rows, const Modes *at, int64_t m, const double *z, const double *log_weights,
            const Targets *targets) {
    int64_t size = rows->p + 2, count = targets->groups;
    const Nodes nodes = new_nodes(rows, m);
    /* A subject's groups, in the order met, and each group's position there plus one. */
    int64_t *met = nodes.u ? calloc(2 * count, sizeof(int64_t)) : NULL;
    if (!met) {
        free(nodes.u);
        return 0;
    }
    int64_t *position = met + count;
    double *sums = nodes.curvature, *weighted = nodes.scratch; /* the curvatures are not needed here */
    for (int64_t i = 0; i < rows->subjects; i++) {
        int64_t n_met = 0;
        subject_posterior(rows, at, i, &nodes, z, log_weights);
        for (int64_t j = rows->starts[i]; j < rows->starts[i + 1]; j++) {
            int64_t q = targets->group[j];
            if (!position[q]) {
                memset(sums + n_met * m, 0, m * sizeof(double));
                met[n_met++] = q;
                position[q] = n_met;
            }
            add_target(rows, at, i, j, &nodes, targets, sums + (position[q] - 1) * m);
        }
        for (int64_t a = 0; a < n_met; a++) {
            int64_t q = met[a];
            position[q] = 0;
            targets->mean[q] += centre(sums + a * m, &nodes);
            multiply(weighted, sums + a * m, nodes.weights, m);
            double *with_scores = targets->with_scores + q * size;
            for (int64_t b = 0; b < size; b++) with_scores[b] += dot(weighted, nodes.scores + b * m, m);
            for (int64_t b = 0; b <= a; b++) {
                double covariance = dot(weighted, sums + b * m, m);
                targets->covariance[q * count + met[b]] += covariance;
                if (b < a) targets->covariance[met[b] * count + q] += covariance;
            }
        }
    }
    free(met);
    free(nodes.u);
    return 1;
}

/* g' C g, in the first `used` of the `size` rows and columns of the symmetric C. */
static inline double quadratic_form(const double *g, const double *C, int64_t used, int64_t size) {
    double total = 0;
    for (int64_t a = 0; a < used; a++) {
        double before = 0;
        for (int64_t b = 0; b < a; b++) before += C[a * size + b] * g[b];
        total += g[a] * (2 * before + C[a * size + a] * g[a]);
    }
    return total < 0 ? 0 : total;
}

/* The posterior variance of m centred values. Sets `with_scores` to their covariances with the first `used` scores. */
static inline double covariances(const double *values, const Nodes *nodes, int64_t used, double *with_scores) {
    double *weighted = nodes->joint; /* which has served once the weights are set */
    multiply(weighted, values, nodes->weights, nodes->m);
    for (int64_t a = 0; a < used; a++) with_scores[a] = dot(weighted, nodes->scores + a * nodes->m, nodes->m);
    return dot(weighted, values, nodes->m);
}

/* Fills `wanted->moments`, as posterior_prediction.py does. Returns 0 if there is no memory. */
int predict(const Rows *rows, const Modes *at, int64_t m, const double *z, const double *log_weights,
            const Predictions *wanted) {
    int64_t p = rows->p, size = p + 2, used = p + 1 + (at->alpha > 0), count = wanted->count;
    const Nodes nodes = new_nodes(rows, m);
    double *u_by_parameter = nodes.u ? malloc(size * sizeof(double)) : NULL;
    if (!u_by_parameter) {
        free(nodes.u);
        return 0;
    }
    double sigma = at->sigma, *gradient = nodes.by_parameter;
    for (int64_t i = 0; i < rows->subjects; i++) {
        if (wanted->starts[i] == wanted->starts[i + 1]) continue;
        subject_posterior(rows, at, i, &nodes, z, log_weights);
        double u_mean = centre(nodes.u, &nodes), u_variance = covariances(nodes.u, &nodes, used, u_by_parameter);
        for (int64_t place = wanted->starts[i]; place < wanted->starts[i + 1]; place++) {
            int64_t j = wanted->order[place];
            const double *x = wanted->X + j * p;
            const double *slopes = means_at_nodes(rows, &nodes, wanted->fixed[j] + sigma * at->modes[i]);
            double slope = dot(slopes, nodes.weights, m), slope_times_u = dot(slopes, nodes.times_u, m);
            double *moments = wanted->moments + j;

            moments[0] = centre(nodes.exp_eta, &nodes);
            double variance = covariances(nodes.exp_eta, &nodes, used, gradient);
            for (int64_t a = 0; a < p; a++) gradient[a] += slope * x[a];
            gradient[p] += slope_times_u;
            moments[count] = variance + quadratic_form(gradient, wanted->covariance, used, size);

            for (int64_t a = 0; a < used; a++) gradient[a] = sigma * u_by_parameter[a] + (a < p ? x[a] : 0);
            gradient[p] += u_mean;
            moments[2 * count] = wanted->fixed[j] + sigma * u_mean;
            moments[3 * count] = sigma * sigma * u_variance + quadratic_form(gradient, wanted->covariance, used, size);
        }
    }
    free(u_by_parameter);
    free(nodes.u);
    return 1;
}
