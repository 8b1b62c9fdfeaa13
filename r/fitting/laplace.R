# Laplace's approximation for any random terms, by lme4's deviance alone, and that deviance's derivatives.

# A list of `term`, `diagonal` and `basis`, which describe lme4's theta for the search.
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

# Starting values of theta, beta and Z b, and a square root of beta's covariance (`scale`).
# They come from lme4's quick first stage (nAGQ = 0) on an orthonormal X.
first_stage <- function(frame, family, layout) {
  p <- ncol(frame$X)
  to_beta <- if (p > 0) backsolve(qr.R(qr(frame$X, tol = 0)) / sqrt(nrow(frame$X)), diag(p)) else diag(0)
  start <- drop(layout$basis %*% layout$diagonal)
  parts <- with_theta(frame$reTrms, start)
  devfun <- lme4::mkGlmerDevfun(frame$fr, frame$X %*% to_beta, parts, family, nAGQ = 0L, maxit = inner_iterations)
  theta <- minimise(devfun, start, layout$basis, 0.2, 0.002)$par
  devfun(theta)
  state <- environment(devfun)$pp
  # The ridge keeps the steps finite along a direction of separation.
  scale <- if (p > 0) to_beta %*% solve(chol(crossprod(state$RX()) + diag(0.1, p))) else to_beta
  list(theta = theta, beta = drop(to_beta %*% state$beta(1)), scale = scale,
       random = as.double(Matrix::crossprod(parts$Zt, state$b(1))))
}

# The finite-difference steps in c(theta, beta), as columns: 0.001 to 0.01 in the whitened theta, and a tenth of
# a standard error in beta.
difference_steps <- function(theta, layout, beta_scale) {
  relative <- pmin(0.01, pmax(0.1 * abs(solve(layout$basis, theta, tol = 0)), 0.001))
  block_diagonal(layout$basis %*% diag(relative, length(theta)), 0.1 * beta_scale)
}

# The deviance as a function of c(theta, beta, tau), with size = 1 / tau^2 so that the Poisson is an interior point.
deviance_with_size <- function(frame, response, start, random) {
  last <- length(start) + 1
  current <- new.env()
  function(par) {
    if (!identical(current$size, tau_size(par[last]))) {
      current$size <- tau_size(par[last])
      current$model <- model_deviance(frame, response, frame_family(frame, current$size), 1, start, random)
    }
    current$model$deviance(par[-last])
  }
}

# The negative binomial size for tau. Past a million it is taken as infinite.
tau_size <- function(tau) if (abs(tau) < 1e-3) Inf else 1 / tau^2

# One term's theta for the nearest covariance of this rank: its lower-triangular factor, with no negative diagonal.
factor_of_rank <- function(theta, rank) {
  width <- (sqrt(8 * length(theta) + 1) - 1) / 2
  lower <- lower.tri(diag(width), diag = TRUE)
  decomposition <- svd(replace(matrix(0, width, width), lower, theta))
  root <- qr.R(qr(replace(decomposition$d, seq_len(width) > rank, 0) * t(decomposition$u), tol = 0))
  t(root * ifelse(diag(root) < 0, -1, 1))[lower]
}

# `par` with each term at the lowest rank that the deviance cannot tell from the optimum, so that a variance of 0
# or a correlation of 1 is exact.
lowest_rank <- function(deviance, par, layout) {
  allowed <- deviance(par) + 1e-6
  for (cells in split(seq_along(layout$term), layout$term)) {
    basis <- layout$basis[cells, cells, drop = FALSE]
    whitened <- solve(basis, par[cells], tol = 0)
    for (rank in sum(layout$diagonal[cells]):0) {
      nearest <- factor_of_rank(whitened, rank)
      proposal <- replace(par, cells, basis %*% nearest)
      if (sum(whitened^2) - sum(nearest^2) > 1e-3 || deviance(proposal) > allowed) break
      par <- proposal
    }
  }
  par
}

# The Laplace fit of a held frame: the estimates, deviance and modes, with the deviance's gradient and Hessian.
# A NULL size is first estimated jointly with the rest, which are then refined at that size.
fit_general <- function(key, response, size) {
  frame <- held_frames[[key]]
  layout <- theta_layout(frame)
  is_theta <- seq_along(layout$term)
  start_tau <- 0.5
  start <- first_stage(frame, frame_family(frame, if (is.null(size)) tau_size(start_tau) else size), layout)
  par <- c(start$theta, start$beta)
  scale <- block_diagonal(0.1 * layout$basis, start$scale)
  with_size <- NULL
  if (is.null(size)) {
    with_size <- deviance_with_size(frame, response, par, start$random)
    minimum <- minimise(with_size, c(par, start_tau), block_diagonal(scale, matrix(0.1)), 1, 1e-4)
    tau <- abs(minimum$par[length(par) + 1])
    par <- minimum$par[seq_along(par)]
    size <- if (with_size(c(par, 0)) < minimum$deviance + 1e-6) Inf else tau_size(tau)
  }
  model <- model_deviance(frame, response, frame_family(frame, size), 1, par, start$random)
  minimum <- minimise(model$deviance, par, scale, if (is.null(with_size)) 1 else 0.05, 1e-4)
  par <- lowest_rank(model$deviance, minimum$par, layout)
  steps <- difference_steps(par[is_theta], layout, start$scale)
  derivatives <- if (is.null(with_size) || is.infinite(size)) {
    differences(model$deviance, par, steps)
  } else {
    profile_out_last(differences(with_size, c(par, tau), block_diagonal(steps, matrix(min(0.01, tau / 4)))))
  }
  c(list(theta = par[is_theta], beta = par[-is_theta], size = size, deviance = model$deviance(par),
         modes = model$modes(), evaluations = minimum$evaluations, code = minimum$code), derivatives)
}

# lme4's Laplace deviance and modes at these estimates. lme4 runs its inner iteration as it sets the model up.
# `random` is Z b at the modes, so that run is exact, and a second would only repeat the costly factorisations.
laplace_at <- function(key, response, size, theta, beta, random) {
  frame <- held_frames[[key]]
  eta <- frame_offset(frame$fr) + as.double(frame$X %*% beta)
  state <- environment(whole_block(frame$reTrms, response, frame_family(frame, size), theta, eta, random)$devfun)
  list(deviance = state$resp$Laplace(state$pp$ldL2(), state$pp$ldRX2(), state$pp$sqrL(1)), modes = state$pp$b(1))
}

# The gradient and Hessian with the last parameter profiled out, so that its uncertainty stays in the rest.
profile_out_last <- function(derivatives) {
  last <- length(derivatives$gradient)
  cross <- derivatives$hessian[-last, last]
  curvature <- derivatives$hessian[last, last]
  list(gradient = derivatives$gradient[-last],
       hessian = derivatives$hessian[-last, -last] - if (curvature > 0) tcrossprod(cross) / curvature else 0)
}

# The deviance's gradient and Hessian in c(theta, beta) at given estimates.
# `scale` is a square root of beta's covariance.
deviance_derivatives <- function(origin, response, family, link, size, nagq, theta, beta, random, scale) {
  frame <- origin_frame(origin)
  family <- family_from(family_call(family, link, size))
  par <- c(theta, beta)
  model <- model_deviance(frame, response, family, max(nagq, 1), par, random)
  differences(model$deviance, par, difference_steps(theta, theta_layout(frame), scale))
}
