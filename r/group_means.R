# Group means of Duan, Levine, Luo and Qu (2020), in plain R with dense matrices.
#
#   > source("group_means.R")
#   > model <- lme4::glmer(y ~ x + treat + t + (1 | id), trial, family = binomial)
#   > group_means(model, c("treat", "t"), method = "paper")
#
# This is a second program, for checking pylme4gm: it follows the paper's formulas one by one, shares
# no code with the package, and needs only lme4. Time and memory grow with the square of the rows.
#
# model   a glmer or glmer.nb fit with one random intercept
# by      names of columns of the model frame, or a data frame with a row for each row that was fitted
# method  "paper", as printed; or "authors", as the authors' script: lme4's Hessian, and G = sigma I
#
# The result has the by columns, estimand, n, estimate, std_error, conf_low and conf_high. Its
# attribute "vcov" holds the covariance between the groups for each estimand.

gm_model_parts <- function(model) {
  if (length(model@cnms) != 1 || !identical(model@cnms[[1]], "(Intercept)")) {
    stop("group_means() needs a model with one random intercept")
  }
  family <- stats::family(model)
  is_negative_binomial <- startsWith(family$family, "Negative Binomial")
  trials <- stats::weights(model, "prior")
  list(
    X = lme4::getME(model, "X"), Z = as.matrix(lme4::getME(model, "Z")), offset = lme4::getME(model, "offset"),
    y = round(lme4::getME(model, "y") * trials), trials = trials, family = family,
    beta = unname(lme4::fixef(model)), sigma = unname(lme4::getME(model, "theta")),
    size = if (is_negative_binomial) lme4::getME(model, "glmer.nb.theta") else Inf,
    modes = as.double(lme4::getME(model, "b")), hessian = model@optinfo$derivs$Hessian
  )
}

# The integral of f(u) against a normal density is a sum over a fine, even grid.
gm_grid <- function(centre, spread, step) {
  reach <- ceiling(12 * spread / step)
  centre + step * seq(-reach, reach)
}

# One subject's score for (beta, sigma): the complete-data score, averaged over u given y.
gm_subject_score <- function(parts, subject) {
  rows <- parts$Z[, subject] == 1
  design <- parts$X[rows, , drop = FALSE]
  y <- parts$y[rows]
  trials <- parts$trials[rows]
  family <- parts$family
  sigma <- parts$sigma
  fixed <- drop(design %*% parts$beta) + parts$offset[rows]
  centre <- if (sigma > 0) parts$modes[subject] / sigma else 0
  at_mode <- fixed + sigma * centre
  weight <- trials * family$mu.eta(at_mode)^2 / family$variance(family$linkinv(at_mode))
  u <- gm_grid(centre, 1, min(1 / sqrt(1 + sigma^2 * sum(weight)), 1 / max(sigma, 1)) / 6)
  eta <- outer(fixed, sigma * u, "+")
  mu <- family$linkinv(eta)
  density <- if (family$family == "binomial") {
    stats::dbinom(y, trials, mu, log = TRUE)
  } else if (is.finite(parts$size)) {
    stats::dnbinom(y, size = parts$size, mu = mu, log = TRUE)
  } else {
    stats::dpois(y, mu, log = TRUE)
  }
  joint <- colSums(matrix(density, length(y))) - u^2 / 2
  posterior <- exp(joint - max(joint)) / sum(exp(joint - max(joint)))
  by_eta <- matrix((y - trials * mu) * family$mu.eta(eta) / family$variance(mu), length(y))
  c(crossprod(design, by_eta %*% posterior), sum(colSums(by_eta) * u * posterior))
}

# The covariance of (beta, sigma). Sigma is held fixed where the information does not determine it.
gm_parameter_covariance <- function(parts, method) {
  p <- length(parts$beta)
  if (method == "paper") {
    scores <- vapply(seq_len(ncol(parts$Z)), function(subject) gm_subject_score(parts, subject), numeric(p + 1))
    information <- tcrossprod(scores)
    one_trial_each <- parts$family$family == "binomial" && max(crossprod(parts$Z, parts$trials)) <= 1
    held <- parts$sigma < 1e-4 || one_trial_each
  } else {
    if (is.null(parts$hessian)) stop("method = \"authors\" needs lme4's Hessian: fit with calc.derivs = TRUE")
    order <- c(seq_len(p) + 1, 1)
    information <- parts$hessian[order, order] / 2
    held <- inherits(try(chol(information), silent = TRUE), "try-error")
  }
  free <- seq_len(p + !held)
  covariance <- matrix(0, p + 1, p + 1)
  covariance[free, free] <- chol2inv(chol(information[free, free]))
  covariance
}

# Section 2. `share` is rows by groups, and each of its columns sums to one.
gm_marginal <- function(parts, design, offset, share, covariance) {
  eta <- drop(design %*% parts$beta) + offset
  sigma <- parts$sigma
  family <- parts$family
  if (family$link == "log") {
    # Lemma S.1: the covariance of lognormal variables.
    nu <- eta + sigma^2 / 2
    gradient <- cbind(design, sigma)
    between <- gradient %*% covariance %*% t(gradient)
    moment <- exp(nu + diag(between) / 2)
    rows <- outer(moment, moment) * expm1(between)
    return(list(estimate = drop(crossprod(share, exp(nu))), vcov = t(share) %*% rows %*% share))
  }
  if (family$link == "logit") {
    # Zeger's approximation, and its gradient from section S.1.2.
    zeger <- (1 + 0.346 * sigma^2)^-0.5
    mu <- stats::plogis(zeger * eta)
    gradient <- mu * (1 - mu) * cbind(zeger * design, -0.346 * sigma * zeger^3 * eta)
  } else {
    # The paper has no approximation for other links, so the integral itself is taken.
    u <- gm_grid(0, 1, 0.1 / max(sigma, 1))
    weight <- stats::dnorm(u) / sum(stats::dnorm(u))
    grid <- outer(eta, sigma * u, "+")
    mu <- drop(matrix(family$linkinv(grid), length(eta)) %*% weight)
    slope <- matrix(family$mu.eta(grid), length(eta))
    gradient <- cbind(drop(slope %*% weight) * design, slope %*% (u * weight))
  }
  rows <- gradient %*% covariance %*% t(gradient)
  list(estimate = drop(crossprod(share, mu)), vcov = t(share) %*% rows %*% share)
}

# The inverse of the matrix in section S.1.4, with G = variance I. As G goes to 0 it leaves X'WX.
gm_mixed_model_inverse <- function(parts, variance) {
  eta <- drop(parts$X %*% parts$beta + parts$Z %*% parts$modes) + parts$offset
  weight <- parts$trials * parts$family$mu.eta(eta)^2 / parts$family$variance(parts$family$linkinv(eta))
  both <- cbind(parts$X, parts$Z)
  is_random <- seq_len(ncol(both)) > ncol(parts$X)
  free <- !is_random | variance > 0
  equations <- crossprod(both, weight * both) + diag(ifelse(is_random & free, 1 / variance, 0))
  inverse <- matrix(0, ncol(both), ncol(both))
  inverse[free, free] <- chol2inv(chol(equations[free, free]))
  inverse
}

# Section 3, with the variance of Lemma 3.1.
gm_conditional <- function(parts, design, offset, share, inverse) {
  eta <- drop(design %*% parts$beta + parts$Z %*% parts$modes) + offset
  gradient <- crossprod(cbind(design, parts$Z), parts$family$mu.eta(eta) * share)
  list(estimate = drop(crossprod(share, parts$family$linkinv(eta))), vcov = t(gradient) %*% inverse %*% gradient)
}

gm_limits <- function(family, estimate, error, interval, level) {
  tails <- c(1 - level, 1 + level) / 2
  z <- stats::qnorm(tails)
  if (interval == "direct") {
    return(estimate + outer(error, z))
  }
  if (interval == "lognormal") {
    spread <- sqrt(log(1 + error^2 / estimate^2))
    return(outer(seq_along(estimate), tails, function(q, tail) {
      stats::qlnorm(tail, log(estimate[q]) - spread[q]^2 / 2, spread[q])
    }))
  }
  eta <- family$linkfun(estimate)
  matrix(family$linkinv(eta + outer(error / family$mu.eta(eta), z)), ncol = 2)
}

gm_from_parts <- function(parts, by, method, interval, level) {
  if (nrow(by) != nrow(parts$X)) {
    stop("`by` has ", nrow(by), " rows, but the model was fitted to ", nrow(parts$X))
  }
  if (interval == "lognormal" && parts$family$link != "log") stop("the lognormal interval needs a log link")
  group <- interaction(by, drop = TRUE, lex.order = TRUE, sep = "\r")
  member <- outer(as.integer(group), seq_len(nlevels(group)), "==")
  member[is.na(member)] <- FALSE
  n <- colSums(member * parts$trials)
  share <- t(t(member * parts$trials) / n)
  at_mean <- function(values) member %*% crossprod(share, values)
  covariance <- gm_parameter_covariance(parts, method)
  inverse <- gm_mixed_model_inverse(parts, if (method == "paper") parts$sigma^2 else parts$sigma)
  means <- list(
    marginal = gm_marginal(parts, parts$X, parts$offset, share, covariance),
    conditional = gm_conditional(parts, parts$X, parts$offset, share, inverse),
    marginal_at_mean = gm_marginal(parts, at_mean(parts$X), drop(at_mean(parts$offset)), share, covariance),
    conditional_at_mean = gm_conditional(parts, at_mean(parts$X), drop(at_mean(parts$offset)), share, inverse)
  )
  labels <- by[match(levels(group), group), , drop = FALSE]
  tables <- lapply(names(means), function(estimand) {
    estimate <- means[[estimand]]$estimate
    error <- sqrt(diag(means[[estimand]]$vcov))
    kind <- if (interval == "lognormal" && startsWith(estimand, "conditional")) "inverse" else interval
    limits <- gm_limits(parts$family, estimate, error, kind, level)
    data.frame(labels, estimand, n, estimate, std_error = error, conf_low = limits[, 1], conf_high = limits[, 2],
               row.names = NULL, check.names = FALSE)
  })
  structure(do.call(rbind, tables), vcov = lapply(means, function(moments) moments$vcov))
}

group_means <- function(model, by, method = c("paper", "authors"),
                        interval = c("inverse", "direct", "lognormal"), level = 0.95) {
  if (is.character(by)) by <- stats::model.frame(model)[by]
  gm_from_parts(gm_model_parts(model), as.data.frame(by), match.arg(method), match.arg(interval), level)
}
