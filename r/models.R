# merMod objects in and out.

# Everything that Python needs from a fitted model.
import_model <- function(path = NULL, model = NULL) {
  need_package("lme4")
  if (!is.null(path)) model <- read_object(path)
  if (!is_mixed_model(model)) {
    refuse(if (is.null(path)) "The object" else paste0("'", path, "'"), " is of R class ", class(model)[1],
           ". Give a model from lme4's glmer() or glmer.nb()",
           if (!isS4(model) && is.data.frame(model)) "; read_data() opens a data frame", ".")
  }
  frame <- fitted_frame(model)
  if (length(model@theta) != sum(choose(lengths(model@cnms) + 1, 2))) {
    refuse("The model has a structured random-effect covariance, which is not supported. Refit it with ",
           "plain (terms | group) terms.")
  }
  variables <- frame$fr
  calls <- as.list(attr(terms(variables), "variables"))[-1]
  record <- attr(model, "pylme4gm", exact = TRUE)
  arrays <- frame_arrays(frame)
  if (!is.null(model@call$offset)) {
    arrays$offset_terms <- c(arrays$offset_terms, substr(deparse1(model@call$offset), 1, 200))
  }
  rows <- attr(variables, "row.names")
  omitted <- attr(variables, "na.action")
  list(
    arrays = arrays, estimates = model_estimates(model), formula = deparse1(frame$formula),
    family = c(sub("\\(.*", "", frame$family$family), frame$family$link),
    nagq = as.double(model@devcomp$dims[["nAGQ"]]),
    size_estimated = !is.null(attr(model, "nevals")),
    messages = as.character(c(unlist(model@optinfo$conv$lme4$messages), unlist(model@optinfo$warnings))),
    columns = plain_table(variables[which(vapply(calls, is.name, NA))]),
    rows = if (is.numeric(rows)) as.double(rows), omitted = as.double(omitted),
    call = deparse1(portable_call(model)), record = record$json, recorded_numbers = record$numbers,
    recorded_data = if (!is.null(record)) plain_table(record$data),
    serialized = serialize(model, NULL)
  )
}

# The model's call, reading its data from a frame called `trial`.
portable_call <- function(model) {
  call <- model@call
  call[[1]] <- quote(lme4::glmer)
  call$data <- quote(trial)
  call
}

# The columns, without their values, from which a model saved by pylme4gm was built.
model_columns <- function(serialized) {
  need_package("lme4")
  model <- unserialize(serialized)
  weights <- if (!is.null(model@call$weights)) as.character(model@call$weights)
  table <- environment(formula(model))$trial[unique(c(all.vars(formula(model)), weights))]
  list(columns = plain_table(table[0, , drop = FALSE]), weights = weights)
}

# The merMod of a recipe at known estimates.
rebuild_model <- function(recipe, estimates, nagq) {
  frame <- recipe_frame(recipe)
  family <- family_call(recipe$family, recipe$link, estimates$size)
  parts <- with_theta(frame$reTrms, estimates$theta)
  offset <- frame_offset(frame$fr)
  fixed <- as.double(frame$X %*% estimates$beta)
  # The modes and weights are the same under any node count, and one node cannot overflow.
  devfun <- started_devfun(frame$fr, frame$X, parts, eval(family), 1L, offset + fixed, estimates$random)
  state <- environment(devfun)
  state$baseOffset <- offset
  state$lp0 <- fixed + estimates$random
  par <- c(estimates$theta, estimates$beta)
  devfun(par)
  state$resp$setOffset(offset)
  state$nAGQ <- nagq # nolint: object_name_linter.
  found <- structure(
    list(par = par, fval = estimates$deviance, conv = estimates$code, feval = estimates$evaluations),
    optimizer = "bobyqa", control = list(), warnings = list(),
    derivs = list(gradient = estimates$gradient, Hessian = estimates$hessian)
  )
  call <- model_call(quote(lme4::glmer), frame$formula, recipe, family = family, nAGQ = nagq)
  lme4::mkMerMod(state, found, parts, fr = frame$fr, mc = call)
}

# Returns the model, or saves it if `path` is given. `record` is what read_rds needs beyond a merMod.
export_model <- function(origin, estimates, nagq, record, path = NULL) {
  need_package("lme4")
  record$data <- r_table(record$data)
  if (is.null(origin$serialized)) {
    model <- rebuild_model(origin, estimates, as.integer(nagq))
    # update() may then use columns that the model did not.
    home <- environment(formula(model))
    spare <- setdiff(names(record$data), names(home$trial))
    home$trial[spare] <- record$data[spare]
  } else {
    model <- unserialize(origin$serialized)
  }
  attr(model, "pylme4gm") <- record
  if (is.null(path)) {
    return(model)
  }
  saveRDS(model, path)
  NULL
}
