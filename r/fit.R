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

block_diagonal <- function(...) as.matrix(Matrix::bdiag(Filter(length, list(...))))

# Theta is searched as `basis` times the theta of each term's orthonormalised columns, so that a
# slope on calendar year is no harder than one on the visit number. `term` and `diagonal` place each
# element in Lambda.
theta_layout <- function(frame) {
  terms <- random_terms(frame)
  layouts <- lapply(seq_along(terms), function(k) {
    width <- ncol(terms[[k]]$values)
    reversed <- qr(terms[[k]]$values[, width:1, drop = FALSE])
    whiten <- diag(width)
    if (reversed$rank == width) {
      root <- qr.R(reversed) / sqrt(nrow(frame$fr))
      whiten <- backsolve(root * sign(diag(root)), whiten)[width:1, width:1, drop = FALSE]
    }
    lower <- lower.tri(whiten, diag = TRUE)
    list(term = rep(k, sum(lower)), diagonal = (row(whiten) == col(whiten))[lower],
         basis = (diag(width) %x% whiten)[which(lower), which(lower), drop = FALSE])
  })
  field <- function(name) lapply(layouts, function(layout) layout[[name]])
  list(term = unlist(field("term")), diagonal = unlist(field("diagonal")),
       basis = do.call(block_diagonal, field("basis")))
}

# lme4's quick first stage (nAGQ = 0) on an orthonormal X: a start, and a scale for beta.
first_stage <- function(frame, family, layout) {
  p <- ncol(frame$X)
  back <- if (p > 0) backsolve(qr.R(qr(frame$X, tol = 0)) / sqrt(nrow(frame$X)), diag(p)) else diag(0)
  start <- drop(layout$basis %*% layout$diagonal)
  parts <- with_theta(frame$reTrms, start)
  devfun <- lme4::mkGlmerDevfun(frame$fr, frame$X %*% back, parts, family, nAGQ = 0L, maxit = inner_iterations)
  theta <- minimise(devfun, start, layout$basis, 0.2, 0.002)$par
  devfun(theta)
  state <- environment(devfun)$pp
  # The ridge keeps the steps finite along a direction of separation.
  scale <- if (p > 0) back %*% solve(chol(crossprod(state$RX()) + diag(0.1, p))) else back
  list(theta = theta, beta = drop(back %*% state$beta(1)), scale = scale,
       random = as.double(Matrix::crossprod(parts$Zt, state$b(1))))
}

difference_steps <- function(theta, layout, beta_scale) {
  relative <- pmin(0.01, pmax(0.1 * abs(solve(layout$basis, theta, tol = 0)), 0.001))
  block_diagonal(layout$basis %*% diag(relative, length(theta)), 0.1 * beta_scale)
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

# The lower-triangular factor, with no negative diagonal, of the nearest covariance of this rank.
factor_of_rank <- function(theta, rank) {
  width <- (sqrt(8 * length(theta) + 1) - 1) / 2
  lower <- lower.tri(diag(width), diag = TRUE)
  parts <- svd(replace(matrix(0, width, width), lower, theta))
  root <- qr.R(qr(replace(parts$d, seq_len(width) > rank, 0) * t(parts$u), tol = 0))
  t(root * ifelse(diag(root) < 0, -1, 1))[lower]
}

# Each term at the lowest rank that the deviance cannot tell from the optimum, so that a variance of 0
# or a correlation of 1 is exact.
tidy_theta <- function(deviance, par, layout) {
  allowed <- deviance(par) + 1e-6
  for (own in split(seq_along(layout$term), layout$term)) {
    basis <- layout$basis[own, own, drop = FALSE]
    whitened <- solve(basis, par[own], tol = 0)
    for (rank in sum(layout$diagonal[own]):0) {
      nearest <- factor_of_rank(whitened, rank)
      trial <- replace(par, own, basis %*% nearest)
      if (sum(whitened^2) - sum(nearest^2) > 1e-3 || deviance(trial) > allowed) break
      par <- trial
    }
  }
  par
}

# 3. Any random terms, by Laplace, with the size estimated jointly when it is NULL.
fit_general <- function(key, response, size) {
  frame <- held_frames[[key]]
  layout <- theta_layout(frame)
  is_theta <- seq_along(layout$term)
  first_tau <- 0.5
  first <- first_stage(frame, frame_family(frame, if (is.null(size)) tau_size(first_tau) else size), layout)
  par <- c(first$theta, first$beta)
  scale <- block_diagonal(0.1 * layout$basis, first$scale)
  joint <- NULL
  if (is.null(size)) {
    joint <- deviance_with_size(frame, response, par, first$random)
    found <- minimise(joint, c(par, first_tau), block_diagonal(scale, matrix(0.1)), 1, 1e-4)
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
