# Laplace's approximation for any random terms, by lme4's deviance alone, and that deviance's derivatives.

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
  held <- new.env()
  function(par) {
    if (!identical(held$size, tau_size(par[last]))) {
      held$size <- tau_size(par[last])
      held$model <- model_deviance(frame, response, frame_family(frame, held$size), 1, start, random)
    }
    held$model$deviance(par[-last])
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

# With the size estimated jointly when it is NULL.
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
  family <- family_from(family_call(family, link, size))
  par <- c(theta, beta)
  model <- model_deviance(frame, response, family, max(nagq, 1), par, random)
  differences(model$deviance, par, difference_steps(theta, theta_layout(frame), scale))
}
