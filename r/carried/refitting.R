# Carried by an exported model (see methods.R): the functions that its stored call names.

# A call's head that finds one of these functions from any frame.
carried_function <- function(name) call("$", environment(carried_function), as.name(name))

with_rows <- function(formula, frame) {
  list2env(mget("pylme4gm_data", environment(formula), ifnotfound = list(NULL)), parent = frame)
}

# The fit at the size that maximizes the likelihood. `fit_with` takes a family's call.
fit_with_best_size <- function(fit_with) {
  # The share runs from the Poisson, at 0, to a size of 0, at 1.
  family_at <- function(share) bquote(MASS::negative.binomial(theta = .((1 / share - 1)^2)))
  deviance_with <- function(family) -2 * as.double(logLik(suppressMessages(suppressWarnings(fit_with(family)))))
  best <- optimize(function(share) deviance_with(family_at(share)), c(0.001, 0.99), tol = 2e-4)
  is_poisson <- best$minimum < 0.01 && deviance_with(quote(poisson())) <= best$objective
  fit_with(if (is_poisson) quote(poisson()) else family_at(best$minimum))
}

# A lower-triangular matrix that takes the theta of each term's orthonormalised columns to lme4's own.
theta_basis <- function(predictor) {
  moves <- lapply(seq_along(predictor$theta), function(cell) {
    move <- predictor$Lambdat
    move@x <- as.double(predictor$Lind == cell)
    Matrix::drop0(move) %*% predictor$Zt
  })
  products <- outer(seq_along(moves), seq_along(moves), Vectorize(function(j, k) sum(moves[[j]] * moves[[k]])))
  products <- products / ncol(predictor$Zt)
  # The ridge serves a column that is all zeros, or that the others span.
  ridge <- diag(1e-12 * diag(products) + (diag(products) == 0), length(moves))
  reversed <- rev(seq_along(moves))
  backsolve(chol((products + ridge)[reversed, reversed]), diag(length(moves)))[reversed, reversed, drop = FALSE]
}

# The end of bobyqa's runs from `par`, restarted until they gain nothing. `basis` is that of theta.
restarted_bobyqa <- function(fn, par, is_diagonal, basis) {
  is_theta <- seq_along(par) <= ncol(basis)
  # A column of Lambda and its negative give the same model, so the search needs no bound on which to stick.
  turned <- function(x) x * c(ifelse(x[is_theta][is_diagonal] < 0, -1, 1)[cumsum(is_diagonal)], rep(1, sum(!is_theta)))
  deviance <- Inf
  evaluations <- 0
  for (first_step in c(0.5, rep(0.02, 9))) {
    fn(par)
    steps <- diag(length(par))
    steps[is_theta, is_theta] <- 0.2 * basis
    # RX is the Cholesky factor of the fixed effects' information.
    if (!all(is_theta)) steps[!is_theta, !is_theta] <- backsolve(environment(fn)$pp$RX(), diag(sum(!is_theta)))
    moved <- function(z) turned(par + drop(steps %*% z))
    settings <- list(rhobeg = first_step, rhoend = 1e-6, maxfun = max(1e5, 10 * length(par)^2))
    minimum <- minqa::bobyqa(0 * par, function(z) fn(moved(z)), control = settings)
    evaluations <- evaluations + minimum$feval
    gain <- deviance - minimum$fval
    if (gain > 0) par <- moved(minimum$par)
    deviance <- min(deviance, minimum$fval)
    if (gain < 1e-5) break
  }
  list(par = par, fval = fn(par), feval = evaluations, conv = as.integer(gain >= 1e-5),
       message = if (gain >= 1e-5) "the likelihood was still rising after ten runs of bobyqa")
}

# An optimiser for glmerControl. It moves the fixed effects in units of their standard errors, and theta as if each
# term's columns were orthonormal. On their own scales, lme4's optimisers stop short.
scaled_bobyqa <- function(fn, par, lower, control, ...) {
  basis <- theta_basis(environment(fn)$pp)
  is_diagonal <- lower[seq_len(ncol(basis))] == 0
  best <- restarted_bobyqa(fn, par, is_diagonal, basis)
  # With a slope, lme4's first stage may have ended far away, so moderate effects are tried as a start too.
  if (max(abs(basis - diag(ncol(basis)))) > 1e-6) {
    moderate <- replace(best$par, seq_along(is_diagonal), basis %*% is_diagonal / 2)
    other <- restarted_bobyqa(fn, moderate, is_diagonal, basis)
    if (other$fval < best$fval) best <- other
  }
  replace(best, "fval", fn(best$par))
}

# lme4's private optwrap, with `scaled_bobyqa` for whichever optimiser it is given.
scaled_optwrap <- function(optimizer, ...) {
  structure(get("optwrap", asNamespace("lme4"))(scaled_bobyqa, ...), optimizer = "bobyqa")
}

# glmer, with the whole log-likelihood. With no family it is negative binomial, and the size is estimated.
pylme4gm_glmer <- function(formula, ...) {
  stored <- match.call()
  caller <- with_rows(formula, parent.frame())
  plain <- stored
  plain[[1]] <- quote(lme4::glmer)
  if (isTRUE(eval(stored$nAGQ, caller) > 1)) {
    layout <- plain[c(1, which(names(plain) %in% c("formula", "data", "subset")))]
    layout[[1]] <- quote(lme4::glFormula)
    layout$family <- quote(poisson())
    if (!has_one_effect(suppressMessages(eval(layout, caller))$reTrms$cnms)) decline_quadrature()
  }
  if (is.null(stored$control)) plain$control <- lme4::glmerControl(optimizer = list("bobyqa", scaled_bobyqa))
  fit_with <- function(family) {
    plain$family <- family
    model <- eval(plain, caller)
    if (is_mixed(model) && !is.finite(logLik(model))) {
      decline("lme4's quadrature overflows with this many subjects. Fit the model in Python, or give nAGQ = 1.")
    }
    with_full_likelihood(model)
  }
  free_size <- is.null(stored$family)
  model <- if (free_size) fit_with_best_size(fit_with) else fit_with(stored$family)
  if (!is_mixed(model)) {
    return(model)
  }
  model@call <- stored
  if (is.null(stored$control)) model@optinfo$optimizer <- "bobyqa" # refit() and summary() need a name
  if (free_size) attr(model, "nevals") <- NA # glmer.nb's mark of an estimated size
  watched_mixed(model, free_size)
}

# glm, or glm.nb if there is no family.
pylme4gm_glm <- function(formula, ...) {
  stored <- match.call()
  free_size <- is.null(stored$family)
  plain <- stored
  plain[[1]] <- if (free_size) quote(MASS::glm.nb) else quote(stats::glm)
  if (!free_size) plain[intersect(names(plain), c("init.theta", "link"))] <- NULL
  model <- eval(plain, with_rows(formula, parent.frame()))
  if (!inherits(model, "glm")) {
    return(model)
  }
  model$call <- stored
  watched_glm(model, free_size)
}

pylme4gm_new_response <- function(...) {
  decline("refit() gave this model a response that its data lack. Put it in the data, and use update(model, data = ).")
}

check_refittable <- function(model, free_size) {
  if (is_beyond_lme4(model)) decline_quadrature()
  if (free_size) {
    decline("the negative binomial size was estimated, and refit(), profile() and bootMer() would take it as known. ",
            "Use confint(model, method = \"Wald\"), drop1() or update(), which allow for it; or fix the size with ",
            "update(model, family = MASS::negative.binomial(size)).")
  }
}

finished_refit <- function(model, response) {
  if (!identical(model@resp$y, response)) model@call[[1]] <- carried_function("pylme4gm_new_response")
  watched_mixed(with_full_likelihood(model), FALSE)
}
