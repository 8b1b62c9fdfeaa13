# A fit as a merMod, or as a glm if it has no random term.

# The columns, without their values, from which a model saved by pylme4gm was built.
model_columns <- function(serialized) {
  need_package("lme4")
  model <- unserialize(serialized)
  weights <- if (!is.null(getCall(model)$weights)) as.character(getCall(model)$weights)
  table <- stored_rows(formula(model))[unique(c(all.vars(formula(model)), weights))]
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
  devfun <- started_devfun(frame$fr, frame$X, parts, family_from(family), offset + fixed, estimates$random)
  state <- environment(devfun)
  state$baseOffset <- offset
  state$lp0 <- fixed + estimates$random
  par <- c(estimates$theta, estimates$beta)
  devfun(par)
  state$resp$setOffset(offset)
  state$nAGQ <- nagq # nolint: object_name_linter.
  optimum <- structure(
    list(par = par, fval = estimates$deviance, conv = estimates$code, feval = estimates$evaluations),
    optimizer = "bobyqa", control = list(), warnings = list(),
    derivs = list(gradient = estimates$gradient, Hessian = estimates$hessian)
  )
  call <- model_call(quote(lme4::glmer), frame$formula, recipe, family = family, nAGQ = nagq)
  lme4::mkMerMod(state, optimum, parts, fr = frame$fr, mc = call)
}

# R's own fit, started at the answer. The record keeps the estimates to the last digit.
rebuild_glm <- function(recipe, estimates, free_size) {
  formula <- recipe_formula(recipe)
  design <- checked_frame(recipe)$X
  start <- numeric(ncol(design) + length(attr(design, "col.dropped")))
  start[setdiff(seq_along(start), attr(design, "col.dropped"))] <- estimates$beta
  size <- if (!free_size || is.infinite(estimates$size)) estimates$size
  call <- glm_call(formula, recipe, size, start = start, init.theta = if (is.null(size)) estimates$size)
  model <- suppressWarnings(eval(call, environment(formula)))
  model$call$start <- NULL
  model
}

# The model with its guards (the files `sources`; see carried/methods.R), and a call that runs in any session.
with_safeguards <- function(model, sources, loglik, free_size) {
  carried <- new.env(parent = asNamespace("stats"))
  for (source in sources) sys.source(source, carried, keep.source = FALSE)
  # Under a name of their own, the rows cannot hide a table that the user gives to update().
  home <- environment(formula(model))
  home$pylme4gm_data <- stored_rows(formula(model))
  if (!is.null(home$trial)) rm("trial", envir = home)
  stored <- getCall(model)
  if (free_size) stored$family <- NULL
  stored[[1]] <- carried$carried_function(if (isS4(model)) "pylme4gm_glmer" else "pylme4gm_glm")
  stored$data <- quote(pylme4gm_data)
  if (!isS4(model)) {
    model$call <- stored
    return(carried$watched_glm(model, free_size))
  }
  stored$nAGQ <- carried$node_count(model) # nolint: object_name_linter.
  model@call <- stored
  if (stored$nAGQ > 1) model@devcomp$cmp[["dev"]] <- -2 * loglik
  carried$watched_mixed(model, free_size)
}

# Returns the model, or saves it if `path` is given. `record` is what read_rds needs beyond a merMod.
# A model that was fitted in R has no `sources`, and goes back as it came.
export_model <- function(origin, estimates, nagq, free_size, loglik, sources, record, path = NULL) {
  need_package("lme4")
  record$data <- r_table(record$data)
  if (is.null(origin$serialized)) {
    model <- if (length(estimates$theta) > 0) {
      rebuild_model(origin, estimates, as.integer(nagq))
    } else {
      rebuild_glm(origin, estimates, free_size)
    }
    # update() may then use columns that the model did not.
    home <- environment(formula(model))
    spare <- setdiff(names(record$data), names(home$trial))
    home$trial[spare] <- record$data[seq_len(nrow(home$trial)), spare, drop = FALSE]
  } else {
    model <- unserialize(origin$serialized)
  }
  if (length(sources) > 0) model <- with_safeguards(model, sources, loglik, free_size)
  attr(model, "pylme4gm") <- record
  if (is.null(path)) {
    return(as_it_is(model))
  }
  saveRDS(model, path)
  NULL
}
