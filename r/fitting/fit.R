# The ways in which lme4 is run. Each returns theta, beta, the modes and lme4's deviance.

# The family of a call, made in stats' namespace. lme4's compiled objects keep a family alive, so one made in a frame
# that leads back to them would never be freed.
family_from <- function(call) eval(call, asNamespace("stats"))

frame_family <- function(frame, size) family_from(family_call(frame$recipe$family, frame$recipe$link, size))

# lme4's confirmation of a fit: a short search of its deviance from a start that is already close to the optimum.
# With no `scale`, the deviance is only evaluated there.
fit_from_start <- function(key, response, size, nagq, start, scale, random) {
  frame <- held_frames[[key]]
  model <- model_deviance(frame, response, frame_family(frame, size), nagq, start, random)
  answer <- function(par) {
    is_theta <- seq_along(frame$reTrms$theta)
    list(theta = par[is_theta], beta = par[-is_theta], size = size, deviance = model$deviance(par),
         modes = model$modes())
  }
  first <- answer(start)
  if (is.null(scale)) {
    return(first)
  }
  deviance <- function(par) if (all(par == start)) first$deviance else model$deviance(par)
  # The fewest points that bobyqa takes: a step in each direction, from which it goes on if any is downhill.
  minimum <- minimise(deviance, start, scale, 0.005, 0.005, points = length(start) + 2)
  # A gain within the deviance's own noise would only make the result depend on the order of rows.
  gained <- minimum$deviance < first$deviance - 1e-7 - 1e-11 * abs(first$deviance)
  c(if (gained) answer(minimum$par) else first, minimum[c("evaluations", "code")])
}

# With no random term: one more step of R's glm from the answer, which must leave the likelihood where it is.
confirm_glm <- function(key, response, size, beta) {
  frame <- held_frames[[key]]
  family <- frame_family(frame, size)
  model <- suppressWarnings(glm.fit(frame$X, response$y, response$trials, beta, offset = frame_offset(frame$fr),
                                    family = family, control = list(maxit = 1)))
  list(theta = numeric(), beta = beta, size = size, modes = numeric(), deviance = model$aic - 2 * model$rank)
}

user_control <- function(settings) {
  known <- names(formals(lme4::glmerControl))
  unknown <- setdiff(names(settings), known)
  if (length(unknown) > 0) {
    refuse("control= has '", unknown[1], "', which glmerControl does not take. It takes: ", toString(known), ".")
  }
  tryCatch(do.call(lme4::glmerControl, settings), error = function(e) {
    refuse("glmerControl refuses control=: ", conditionMessage(e))
  })
}

glm_call <- function(formula, recipe, size, ...) {
  if (is.null(size)) {
    return(model_call(quote(MASS::glm.nb), formula, recipe, ...))
  }
  model_call(quote(glm), formula, recipe, family = family_call(recipe$family, recipe$link, size), ...)
}

# The fit by lme4's own glmer call, or glmer.nb when `size` is NULL. With no random term, by glm or glm.nb.
fit_by_call <- function(key, size, nagq, control, start) {
  frame <- held_frames[[key]]
  home <- environment(frame$formula)
  if (!is.null(control)) home$settings <- user_control(control)
  settings <- if (!is.null(control)) quote(settings)
  call <- if (is.null(frame$reTrms)) {
    glm_call(frame$formula, frame$recipe, size)
  } else if (is.null(size)) {
    model_call(quote(lme4::glmer.nb), frame$formula, frame$recipe, control = settings)
  } else {
    family <- family_call(frame$recipe$family, frame$recipe$link, size)
    model_call(quote(lme4::glmer), frame$formula, frame$recipe,
               family = family, nAGQ = nagq, control = settings, start = start)
  }
  model_estimates(eval(call, home))
}

block_diagonal <- function(...) as.matrix(Matrix::bdiag(Filter(length, list(...))))
