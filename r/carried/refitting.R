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

# An optimiser for glmerControl: bobyqa, restarted until it gains nothing. It moves the fixed effects in units of
# their standard errors, and without their correlations. On their own scale, lme4's optimisers stop short.
scaled_bobyqa <- function(fn, par, lower, control, ...) {
  fn(par)
  root <- environment(fn)$pp$RX() # the Cholesky factor of the fixed effects' information
  is_beta <- seq_along(par) > length(par) - ncol(root)
  steps <- diag(0.2, length(par))
  if (any(is_beta)) steps[is_beta, is_beta] <- backsolve(root, diag(ncol(root)))
  deviance <- Inf
  evaluations <- 0
  for (first_step in c(0.5, rep(0.02, 9))) {
    moved <- function(z) pmax(par + drop(steps %*% z), lower)
    settings <- list(rhobeg = first_step, rhoend = 1e-6, maxfun = max(1e5, 10 * length(par)^2))
    minimum <- minqa::bobyqa(0 * par, function(z) fn(moved(z)), (lower - par) / 0.2, control = settings)
    evaluations <- evaluations + minimum$feval
    gain <- deviance - minimum$fval
    if (gain > 0) par <- moved(minimum$par)
    deviance <- min(deviance, minimum$fval)
    if (gain < 1e-5) break
  }
  list(par = par, fval = fn(par), feval = evaluations, conv = as.integer(gain >= 1e-5),
       message = if (gain >= 1e-5) "the likelihood was still rising after ten runs of bobyqa")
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
