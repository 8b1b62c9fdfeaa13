# An exported model carries the files carried/*.R, so that R refits and compares it rightly or says why it cannot.
# They are saved with it and run where pylme4gm is absent: they may use base R, stats, MASS, lme4 and its minqa alone.
#
# A file cannot register S3 methods, so there are two ways in. The stored call names `pylme4gm_glmer`, which serves
# update() and drop1(). And the model's family is an active binding, which the other methods read before they answer:
# `take_over` then finds the method among the running calls. Nothing outside those calls is changed.

# The methods, each with the argument that holds its model.
watched_methods <- list(
  lme4 = c(anova.merMod = "object", refit.merMod = "object", profile.merMod = "fitted", bootMer = "x",
           npar.merMod = "object"),
  stats = c(AIC.default = "object", BIC.default = "object", anova.glm = "object", drop1.glm = "object",
            summary.glm = "object")
)

method_name <- function(running) {
  package <- environmentName(environment(running))
  if (package %in% names(watched_methods)) {
    Find(function(name) identical(running, get0(name, asNamespace(package))), names(watched_methods[[package]]))
  }
}

return_from <- function(frame, value) do.call(return, list(value), envir = frame, quote = TRUE)

# A running method: its frame, its function, and its call with the frame that made it.
running_method <- function(depth) {
  caller <- sys.frame(sys.parents()[depth])
  method <- sys.function(depth)
  list(frame = sys.frame(depth), method = method, caller = caller,
       call = match.call(method, sys.call(depth), envir = caller))
}

# Ends a running method with what `method` gives for its call, with some arguments changed.
answer_with <- function(running, method, ...) {
  call <- running$call
  call[[1]] <- method
  call[names(list(...))] <- list(...)
  return_from(running$frame, eval(call, running$caller))
}

# A method's arguments, or NULL while one is still being computed, as in anova(a, refit(b)).
if_ready <- function(arguments, frame) tryCatch(eval(arguments, frame), error = function(e) NULL)

serve_comparison <- function(name, running, is_watched) {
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

serve_glm <- function(name, running, model, free_size) {
  is_negative_binomial <- startsWith(model$family$family, "Negative Binomial")
  # R would estimate a dispersion beside a size that was given.
  if (name == "summary.glm" && isTRUE(running$frame$est.disp) && is_negative_binomial) {
    answer_with(running, running$method, object = model, dispersion = 1)
  }
  # drop1.glm would hold an estimated size fixed. The default method refits through update().
  if (name == "drop1.glm" && (free_size || is_negative_binomial)) {
    test <- sub("LRT", "Chisq", running$frame$test)
    if (test %in% c("F", "Rao")) decline("a negative binomial model has no such test here. Use test = \"Chisq\".")
    answer_with(running, utils::getS3method("drop1", "default"), object = model, test = test)
  }
}

serve_refitting <- function(name, running, model, free_size) {
  check_refittable(model, free_size)
  # The profile is measured from the stored deviance, which must be that of this session's lme4.
  if (name == "profile.merMod") answer_with(running, running$method, fitted = lme4_optimum(model))
  if (name == "refit.merMod" && is.null(running$frame$.pylme4gm)) {
    running$frame$.pylme4gm <- TRUE
    finish <- bquote(if (isS4(returnValue())) return(.(finished_refit)(returnValue(), .(model@resp$y + 0))))
    do.call(on.exit, list(finish, TRUE), envir = running$frame)
  }
}

# Does what the method `name`, running as call number `depth`, needs for the model that `is_watched` recognises.
serve <- function(name, depth, is_watched, free_size) {
  model <- if_ready(as.name(unlist(unname(watched_methods))[[name]]), sys.frame(depth))
  if (name %in% c("anova.merMod", "anova.glm", "AIC.default", "BIC.default")) {
    serve_comparison(name, running_method(depth), is_watched)
  } else if (name != "npar.merMod" && is_watched(model)) {
    (if (is_mixed(model)) serve_refitting else serve_glm)(name, running_method(depth), model, free_size)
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

# The names of the watched methods that are running, after serving each. The mark keeps the work done here, for this
# model or another, from being served in turn.
take_over <- structure(pylme4gm = TRUE, function(is_watched, free_size) {
  running <- lapply(seq_len(sys.nframe() - 1), sys.function)
  names <- lapply(running, method_name)
  if (!any(vapply(running, function(active) isTRUE(attr(active, "pylme4gm")), NA))) {
    for (depth in which(lengths(names) > 0)) serve(names[[depth]], depth, is_watched, free_size)
  }
  unlist(names)
})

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
    counting <- "npar.merMod" %in% take_over(is_watched, free_size)
    # lme4 counts the size by the family's name, and a size estimated as infinite is a parameter too.
    if (counting && free_size) replace(family, "family", "Negative Binomial") else family
  }, response)
}

# A glm is a plain list, with no binding to make active. Its methods call the family's unit deviance.
watched_glm <- function(model, free_size) {
  model$family$dev.resids <- watched_deviance(model$family$dev.resids, free_size)
  model
}

watched_deviance <- function(unit_deviance, free_size) {
  force(free_size)
  if (!is.null(attr(unit_deviance, "plain"))) unit_deviance <- attr(unit_deviance, "plain")
  is_watched <- function(model) inherits(model, "glm") && identical(model$family$dev.resids, watched)
  watched <- structure(plain = unit_deviance, function(y, mu, wt) {
    take_over(is_watched, free_size)
    unit_deviance(y, mu, wt)
  })
  watched
}
