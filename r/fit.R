# The three ways in which lme4 is run. Each returns theta, beta, the modes and lme4's deviance.

frame_family <- function(frame, size) eval(family_call(frame$recipe$family, frame$recipe$link, size))

# 1. One random intercept, from a start that is already close to the optimum.
fit_from_start <- function(key, response, size, nagq, start, scale, random) {
  frame <- held_frames[[key]]
  model <- model_deviance(frame, response, frame_family(frame, size), nagq, start, random)
  answer <- function(par) {
    list(theta = abs(par[1]), beta = par[-1], size = size, deviance = model$deviance(par), modes = model$modes())
  }
  first <- answer(start)
  deviance <- function(par) if (all(par == start)) first$deviance else model$deviance(par)
  found <- minimise(deviance, start, scale, 0.01, 0.005)
  # A gain within the deviance's own noise would only make the result depend on the order of rows.
  gained <- found$deviance < first$deviance - 1e-7 - 1e-11 * abs(first$deviance)
  c(if (gained) answer(found$par) else first, found[c("evaluations", "code")])
}

model_estimates <- function(model) {
  is_negative_binomial <- startsWith(family(model)$family, "Negative Binomial")
  derivatives <- model@optinfo$derivs
  list(
    theta = model@theta + 0, beta = model@beta + 0, modes = as.double(lme4::getME(model, "b")),
    size = if (is_negative_binomial) lme4::getME(model, "glmer.nb.theta") else Inf,
    deviance = -2 * as.double(logLik(model)), evaluations = as.double(model@optinfo$feval),
    code = as.double(model@optinfo$conv$opt), gradient = derivatives$gradient, hessian = derivatives$Hessian
  )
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

# 2. lme4's own glmer call, or glmer.nb when `size` is NULL.
fit_by_call <- function(key, size, nagq, control, start) {
  frame <- held_frames[[key]]
  home <- environment(frame$formula)
  if (!is.null(control)) home$settings <- user_control(control)
  settings <- if (!is.null(control)) quote(settings)
  call <- if (is.null(size)) {
    model_call(quote(lme4::glmer.nb), frame$formula, frame$recipe, control = settings)
  } else {
    family <- family_call(frame$recipe$family, frame$recipe$link, size)
    model_call(quote(lme4::glmer), frame$formula, frame$recipe,
               family = family, nAGQ = nagq, control = settings, start = start)
  }
  model_estimates(eval(call, home))
}

# For each element of theta: the column of Lambda it is in, whether it is on the diagonal, and the
# value at which it would add about 1 to the linear predictor's standard deviation.
theta_layout <- function(frame) {
  terms <- random_terms(frame)
  do.call(rbind, lapply(seq_along(terms), function(k) {
    values <- terms[[k]]$values
    at <- which(lower.tri(diag(ncol(values)), diag = TRUE), arr.ind = TRUE)
    spread <- sqrt(colMeans(values^2))
    data.frame(column = paste(k, at[, 2]), diagonal = at[, 1] == at[, 2],
               unit = 1 / ifelse(spread > 0, spread, 1)[at[, 1]])
  }))
}

# lme4's quick first stage (nAGQ = 0) on an orthonormal X: a start, and a scale for beta.
first_stage <- function(frame, family, layout) {
  back <- solve(qr.R(qr(frame$X, tol = 0)) / sqrt(nrow(frame$X)), tol = 0)
  parts <- with_theta(frame$reTrms, layout$diagonal * layout$unit)
  devfun <- lme4::mkGlmerDevfun(frame$fr, frame$X %*% back, parts, family, nAGQ = 0L, maxit = inner_iterations)
  theta <- minimise(devfun, parts$theta + 0, diag(layout$unit, nrow(layout)), 0.2, 0.002)$par
  devfun(theta)
  state <- environment(devfun)$pp
  # The ridge keeps the steps finite along a direction of separation.
  root <- chol(crossprod(state$RX()) + diag(0.1, ncol(back)))
  list(theta = theta, beta = drop(back %*% state$beta(1)), scale = back %*% solve(root),
       random = as.double(Matrix::crossprod(parts$Zt, state$b(1))))
}

block_diagonal <- function(...) as.matrix(Matrix::bdiag(Filter(length, list(...))))

difference_steps <- function(theta, layout, beta_scale) {
  relative <- pmin(0.01, pmax(0.1 * abs(theta) / layout$unit, 0.001))
  block_diagonal(diag(relative * layout$unit, length(theta)), 0.1 * beta_scale)
}

# The deviance in c(theta, beta, tau), with size = 1 / tau^2 so that the Poisson is an inner point.
deviance_with_size <- function(frame, response, start, random) {
  last <- length(start) + 1
  size <- NULL
  model <- NULL
  function(par) {
    if (!identical(size, tau_size(par[last]))) {
      size <<- tau_size(par[last])
      model <<- model_deviance(frame, response, frame_family(frame, size), 1, start, random)
    }
    model$deviance(par[-last])
  }
}

tau_size <- function(tau) if (abs(tau) < 1e-3) Inf else 1 / tau^2

# Positive diagonals, and exact zeros where the deviance cannot tell the difference.
tidy_theta <- function(deviance, par, layout) {
  for (k in which(layout$diagonal)) {
    column <- which(layout$column == layout$column[k])
    if (par[k] < 0) par[column] <- -par[column]
  }
  for (k in which(abs(par[seq_len(nrow(layout))]) < 0.01 * layout$unit)) {
    if (deviance(replace(par, k, 0)) < deviance(par) + 1e-6) par[k] <- 0
  }
  par
}

# 3. Any random terms, by Laplace, with the size estimated jointly when it is NULL.
fit_general <- function(key, response, size) {
  frame <- held_frames[[key]]
  layout <- theta_layout(frame)
  is_theta <- seq_len(nrow(layout))
  first_tau <- 0.5
  first <- first_stage(frame, frame_family(frame, if (is.null(size)) tau_size(first_tau) else size), layout)
  par <- c(first$theta, first$beta)
  scale <- block_diagonal(diag(0.1 * layout$unit, nrow(layout)), first$scale)
  joint <- NULL
  if (is.null(size)) {
    joint <- deviance_with_size(frame, response, par, first$random)
    found <- minimise(joint, c(par, first_tau), block_diagonal(scale, matrix(0.1)), 1, 1e-3)
    tau <- abs(found$par[length(par) + 1])
    par <- found$par[seq_along(par)]
    size <- if (joint(c(par, 0)) < found$deviance + 1e-6) Inf else tau_size(tau)
  }
  model <- model_deviance(frame, response, frame_family(frame, size), 1, par, first$random)
  found <- minimise(model$deviance, par, scale, if (is.null(joint)) 1 else 0.05, 1e-4)
  par <- tidy_theta(model$deviance, found$par, layout)
  steps <- difference_steps(par[is_theta], layout, first$scale)
  slopes <- if (is.null(joint) || is.infinite(size)) {
    differences(model$deviance, par, steps)
  } else {
    profiled(differences(joint, c(par, tau), block_diagonal(steps, matrix(min(0.01, tau / 4)))))
  }
  c(list(theta = par[is_theta], beta = par[-is_theta], size = size, deviance = model$deviance(par),
         modes = model$modes(), evaluations = found$evaluations, code = found$code), slopes)
}

# The derivatives with the last parameter profiled out, so that its uncertainty stays in the rest.
profiled <- function(slopes) {
  last <- length(slopes$gradient)
  cross <- slopes$hessian[-last, last]
  bend <- slopes$hessian[last, last]
  list(gradient = slopes$gradient[-last],
       hessian = slopes$hessian[-last, -last] - if (bend > 0) tcrossprod(cross) / bend else 0)
}

# Derivatives at given estimates. `scale` is a square root of beta's covariance.
deviance_derivatives <- function(origin, response, family, link, size, nagq, theta, beta, random, scale) {
  frame <- origin_frame(origin)
  family <- eval(family_call(family, link, size))
  par <- c(theta, beta)
  model <- model_deviance(frame, response, family, max(nagq, 1), par, random)
  differences(model$deviance, par, difference_steps(theta, theta_layout(frame), scale))
}
