# Guards on R's own methods, so that they refit and compare an exported model rightly, or say why they cannot.
# The files carried/*.R are saved inside the model and run where pylme4gm is absent, so they may use only base R,
# stats, MASS, lme4, and its Matrix and minqa.
#
# An RDS file cannot register S3 methods. update() and drop1() need none: they run the stored call, which names
# `pylme4gm_glmer` (refitting.R). The other methods are intercepted while they run:
#
# 1. Each reads the model's family before it answers. `watched_mixed` and `watched_glm` put a hook there.
# 2. The hook calls `intercept_methods`, which looks up the call stack for one of `watched_methods`.
# 3. That method's guard lets it go on, stops with a remedy, or makes it return a corrected answer.
#
# Nothing outside those calls is changed. Throughout, `is_watched(model)` tells whether a model is the one that holds
# the hook, and `free_size` whether its negative binomial size was estimated.

# The methods, each with the argument that holds its model. Most are private: test_exported_in_r.py checks the names.
watched_methods <- list(
  lme4 = c(anova.merMod = "object", refit.merMod = "object", profile.merMod = "fitted", bootMer = "x",
           npar.merMod = "object"),
  stats = c(AIC.default = "object", BIC.default = "object", anova.glm = "object", drop1.glm = "object",
            summary.glm = "object")
)

# The name of a function if it is one of `watched_methods`, or else NULL.
method_name <- function(method) {
  package <- environmentName(environment(method))
  if (package %in% names(watched_methods)) {
    Find(function(name) identical(method, get0(name, asNamespace(package))), names(watched_methods[[package]]))
  }
}

# Makes the function that is running in `frame` return `value` at once.
return_from <- function(frame, value) do.call(return, list(value), envir = frame, quote = TRUE)

# A running method: its frame, its function, and its call with the frame that made it.
running_method <- function(depth) {
  caller <- sys.frame(sys.parents()[depth])
  method <- sys.function(depth)
  list(frame = sys.frame(depth), method = method, caller = caller,
       call = match.call(method, sys.call(depth), envir = caller))
}

# Makes a running method return what `method` gives for the same call, with the arguments in `...` replaced.
return_rerun <- function(running, method, ...) {
  call <- running$call
  call[[1]] <- method
  call[names(list(...))] <- list(...)
  return_from(running$frame, eval(call, running$caller))
}

# A method's arguments, or NULL while one is still being computed, as in anova(a, refit(b)).
if_ready <- function(arguments, frame) tryCatch(eval(arguments, frame), error = function(e) NULL)

# anova(), AIC() and BIC() of several models: answered by `compared` (comparison.R).
guard_comparison <- function(name, running, is_watched) {
  arguments <- if_ready(quote(list(object, ...)), running$frame)
  models <- Filter(is.object, arguments)
  if (length(models) > 1 && any(vapply(models, is_watched, NA))) {
    if (name != "anova.glm") {
      options <- mget(intersect(c("k", "refit", "model.names"), names(formals(running$method))), running$frame)
      return_from(running$frame, compared(running$method, running$call, arguments, options))
    }
    if (any(vapply(models, is_mixed, NA))) {
      decline("anova() of a glm ignores a mixed model. Put the mixed model first, or compare them by AIC().")
    }
  }
}

# summary() and drop1() of a negative binomial glm.
guard_glm <- function(name, running, model, free_size) {
  is_negative_binomial <- startsWith(model$family$family, "Negative Binomial")
  # R would estimate a dispersion beside a size that was given.
  if (name == "summary.glm" && isTRUE(running$frame$est.disp) && is_negative_binomial) {
    return_rerun(running, running$method, object = model, dispersion = 1)
  }
  # drop1.glm would hold an estimated size fixed. The default method refits through update().
  if (name == "drop1.glm" && (free_size || is_negative_binomial)) {
    test <- sub("LRT", "Chisq", running$frame$test)
    if (test %in% c("F", "Rao")) decline("a negative binomial model has no such test here. Use test = \"Chisq\".")
    return_rerun(running, utils::getS3method("drop1", "default"), object = model, test = test)
  }
}

# refit(), profile() and bootMer().
guard_refitting <- function(name, running, model, free_size) {
  check_refittable(model, free_size)
  # The profile is measured from the stored deviance, which must be that of this session's lme4.
  if (name == "profile.merMod") return_rerun(running, running$method, fitted = lme4_optimum(model))
  if (name == "refit.merMod" && is.null(running$frame$.pylme4gm)) {
    # lme4 does the refit; on its way out, the result gets its whole likelihood and a hook. The flag adds this once.
    running$frame$.pylme4gm <- TRUE
    finish <- bquote(if (isS4(returnValue())) return(.(finished_refit)(returnValue(), .(model@resp$y + 0))))
    do.call(on.exit, list(finish, TRUE), envir = running$frame)
    # refit() takes an optimiser only by name, so this one call gets its own version of lme4's wrapper for optimisers.
    if (is.null(eval(quote(list(...)$control), running$frame))) running$frame$optwrap <- scaled_optwrap
  }
}

# Applies the guard of the method `name`, which is call number `depth` on the stack.
guard_method <- function(name, depth, is_watched, free_size) {
  model <- if_ready(as.name(unlist(unname(watched_methods))[[name]]), sys.frame(depth))
  if (name %in% c("anova.merMod", "anova.glm", "AIC.default", "BIC.default")) {
    guard_comparison(name, running_method(depth), is_watched)
  } else if (name != "npar.merMod" && is_watched(model)) {
    (if (is_mixed(model)) guard_refitting else guard_glm)(name, running_method(depth), model, free_size)
  }
}

# The model at the minimum of the deviance function that profile() will use.
lme4_optimum <- function(model) {
  deviance <- lme4::getME(model, "devfun")
  model@devcomp$cmp[["tolPwrss"]] <- environment(deviance)$tolPwrss
  model <- lme4::refit(model)
  model@devcomp$cmp[["dev"]] <- deviance(c(model@theta, model@beta))
  model
}

# Guards each watched method on the call stack, and returns their names. A guard calls such methods itself, so this
# function bears an attribute, and does nothing if a call with that attribute, from any model, is already on the stack.
intercept_methods <- structure(pylme4gm = TRUE, function(is_watched, free_size) {
  running <- lapply(seq_len(sys.nframe() - 1), sys.function)
  names <- lapply(running, method_name)
  if (!any(vapply(running, function(active) isTRUE(attr(active, "pylme4gm")), NA))) {
    for (depth in which(lengths(names) > 0)) guard_method(names[[depth]], depth, is_watched, free_size)
  }
  unlist(names)
})

# The merMod with its hook: the family in its response object becomes an active binding, run at each reading.
watched_mixed <- function(model, free_size) {
  watch_response(as.environment(model@resp), model@resp$family, free_size)
  model
}

watch_response <- function(response, family, free_size) {
  force(family)
  force(free_size)
  is_watched <- function(model) is_mixed(model) && identical(as.environment(model@resp), response)
  rm("family", envir = response)
  makeActiveBinding("family", function(value) {
    if (!missing(value)) family <<- value
    counting <- "npar.merMod" %in% intercept_methods(is_watched, free_size)
    # lme4 counts the size by the family's name, and a size estimated as infinite is a parameter too.
    if (counting && free_size) replace(family, "family", "Negative Binomial") else family
  }, response)
}

# The glm with its hook. A plain list has no binding to make active, so the hook wraps the family's unit deviance.
watched_glm <- function(model, free_size) {
  model$family$dev.resids <- watched_deviance(model$family$dev.resids, free_size)
  model
}

watched_deviance <- function(unit_deviance, free_size) {
  force(free_size)
  if (!is.null(attr(unit_deviance, "plain"))) unit_deviance <- attr(unit_deviance, "plain")
  is_watched <- function(model) inherits(model, "glm") && identical(model$family$dev.resids, watched)
  watched <- structure(plain = unit_deviance, function(y, mu, wt) {
    intercept_methods(is_watched, free_size)
    unit_deviance(y, mu, wt)
  })
  watched
}
