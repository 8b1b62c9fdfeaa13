# lme4's deviance as a function of c(theta, beta), and its minimum and derivatives.
#
# `parts` is lme4's reTrms, `eta` the fixed part of the linear predictor, offset included, and `random` is Z b.
# A block is a set of rows that shares no random effect with the rest, so the blocks' deviances add up.

# lme4's Gauss-Hermite rule, made once for each node count. The name is lme4's, because its deviance function looks
# it up from the frame that made that function.
GHrule <- function(...) { # nolint: object_name_linter.
  key <- paste("rule", ...)
  if (is.null(templates[[key]])) templates[[key]] <- lme4::GHrule(...)
  templates[[key]]
}

# At lme4's default of 1e-7 the deviance is too rough to difference.
inner_tolerance <- 1e-10
# Fisher scoring converges slowly under a link that is not canonical.
inner_iterations <- 1000L

# What every fit needs of lme4, made on first use.
templates <- new.env()

# The random-effect structures at this theta. lme4 writes into theta and Lambdat in place, so it is given copies.
with_theta <- function(parts, theta) {
  parts$theta <- theta + 0
  parts$Lambdat@x <- theta[parts$Lind]
  parts
}

# The tolerance of lme4's inner iteration. With counts in the millions, rounding is coarser than the usual one.
tolerance_for <- function(y, trials) max(inner_tolerance, 1e-14 * mean(c(y, trials)))

# lme4's second-stage deviance function for one node, with its inner iteration started at the fixed part `eta`
# and the random part `random`. lme4 adds the offset to etastart, so that is the random part alone.
started_devfun <- function(variables, design, parts, family, eta, random) {
  variables <- model.frame(y ~ 1, list(y = variables[[1]]), weights = variables[["(weights)"]],
                           offset = eta + 0, etastart = random)
  if (is.null(templates$control)) {
    # The response of one block may well be constant.
    templates$control <- lme4::glmerControl(nAGQ0initStep = FALSE, check.response.not.const = "ignore")
  }
  control <- templates$control
  control[["tolPwrss"]] <- tolerance_for(unclass(variables[[1]]), variables[["(weights)"]])
  devfun <- lme4::mkGlmerDevfun(variables, design, parts, family, maxit = inner_iterations, control = control)
  lme4::updateGlmerDevfun(devfun, parts, nAGQ = 1L)
}

# lme4's deviance function of theta for one block.
# X beta enters as the offset, so a block needs no full-rank X of its own and lme4 does no work
# that grows with the number of coefficients. lme4 will write into the response, so it is given copies.
block_devfun <- function(block, eta, parts, family) {
  # lme4's compiled probit reaches exactly 1 at far nodes, which gives NaN. Under another name, the
  # link is taken from R's family object, which stops short of 1.
  if (family$link == "probit") family$link <- "bounded probit"
  variables <- list(block$y + 0, `(weights)` = block$trials + 0)
  started_devfun(variables, matrix(0, length(eta), 0), parts, family, eta, block$random)
}

# A block's deviance and modes. All that `devfun` holds but its Z is set anew, so blocks of one shape can share it.
block_deviance <- function(block, theta, eta, setting) {
  state <- environment(block$devfun)
  state$resp$setResp(block$y)
  state$resp$setWeights(block$trials)
  if (is.finite(setting$size)) {
    state$resp$setTheta(setting$size)
    list2env(list(.Theta = setting$size), environment(state$resp$family$aic))
  }
  list2env(list(baseOffset = eta, lp0 = block$random, tolPwrss = block$tolerance, GQmat = setting$rule), state)
  deviance <- block$devfun(theta)
  for (pass in seq_len(setting$passes)) {
    state$lp0 <- state$pp$linPred(1)
    before <- deviance
    deviance <- block$devfun(theta)
    if (abs(deviance - before) < 1e-7) break
  }
  list(deviance = deviance, modes = state$pp$b(1))
}

# What every block's evaluation shares: the quadrature rule, the number of extra passes and the size.
deviance_setting <- function(family, nagq) {
  # Laplace's determinant uses weights that are one inner iteration old, which makes the deviance jump
  # by about 1e-4. Passes started at the modes just found make it smooth: one, under a canonical link.
  passes <- if (nagq > 1) 0 else if (family$link == "logit" || family$family == "poisson") 1 else 5
  list(rule = GHrule(nagq), passes = passes, size = family_size(family))
}

# These rows' response and start, with the tolerance that suits them.
block_data <- function(rows, response, random) {
  y <- response$y[rows]
  trials <- response$trials[rows]
  list(rows = rows, y = y, trials = trials, random = random[rows], tolerance = tolerance_for(y, trials))
}

# All rows as one block, for any random terms.
# `random` may be a rough guess, so each evaluation starts where lme4's first ended.
whole_block <- function(parts, response, family, theta, eta, random) {
  block <- block_data(seq_along(eta), response, random)
  block$devfun <- block_devfun(block, eta, with_theta(parts, theta), family)
  block$random <- environment(block$devfun)$lp0
  c(block, list(copies = 1, effects = seq_len(nrow(parts$Zt))))
}

# Two functions: `deviance(par)`, and `modes()`, which gives b at the last `par` evaluated.
# `response` holds y (a proportion, for the binomial), trials and, for one intercept, maybe `alike`: each subject's
# first identical one. `start` is c(theta, beta), and `random` a guess at Z b there.
model_deviance <- function(frame, response, family, nagq, start, random) {
  parts <- frame$reTrms
  is_theta <- seq_along(parts$theta)
  offset <- frame_offset(frame$fr)
  predictor <- function(par) offset + as.double(frame$X %*% par[-is_theta])
  start_eta <- predictor(start)
  setting <- deviance_setting(family, nagq)
  blocks <- if (identical(unname(parts$cnms), list("(Intercept)"))) {
    subject_blocks(as.integer(parts$flist[[1]]), response, family, start[1], start_eta, random)
  } else {
    list(whole_block(parts, response, family, start[is_theta], start_eta, random))
  }
  latest <- new.env()
  list(
    deviance = function(par) {
      eta <- if (identical(par, start)) start_eta else predictor(par)
      # Quadrature needs sigma >= 0; the deviance is even in it.
      theta <- if (length(is_theta) == 1) abs(par[1]) else par[is_theta]
      latest$by_block <- lapply(blocks, function(block) block_deviance(block, theta, eta[block$rows], setting))
      sum(concatenate_field(blocks, "copies") * concatenate_field(latest$by_block, "deviance"))
    },
    modes = function() {
      modes <- replace(numeric(), concatenate_field(blocks, "effects"), concatenate_field(latest$by_block, "modes"))
      if (is.null(response$alike)) modes else modes[response$alike]
    }
  )
}

# One field of every list in `items`, end to end.
concatenate_field <- function(items, name) unlist(lapply(items, function(item) item[[name]]), use.names = FALSE)

# The minimum of `deviance`, with its `par`, the number of evaluations and the optimiser's code.
# lme4's optimiser, bobyqa, works on par = start + scale z. With `scale` a square root of the covariance,
# the deviance is a sphere in z: bad scaling disappears and the steps are in standard errors.
# No bounds are needed, because a column of Lambda and its negative give the same model.
minimise <- function(deviance, start, scale, first_step, last_step, points = 2 * length(start) + 1) {
  n <- length(start)
  control <- list(rhobeg = first_step, rhoend = last_step, npt = points, maxfun = max(1e5, 10 * n^2))
  minimum <- minqa::bobyqa(numeric(n), function(z) deviance(start + drop(scale %*% z)), control = control)
  list(par = start + drop(scale %*% minimum$par), deviance = minimum$fval, evaluations = minimum$feval,
       code = minimum$ierr)
}

# The deviance's gradient and Hessian in `par`, by central differences along the columns of `steps`.
differences <- function(deviance, par, steps) {
  n <- length(par)
  centre <- deviance(par)
  up <- apply(steps, 2, function(step) deviance(par + step))
  down <- apply(steps, 2, function(step) deviance(par - step))
  curvature <- up + down - 2 * centre
  hessian <- diag(curvature, n)
  for (j in seq_len(n)) {
    for (i in seq_len(j - 1)) {
      step <- steps[, i] + steps[, j]
      joint_curvature <- deviance(par + step) + deviance(par - step) - 2 * centre
      hessian[i, j] <- hessian[j, i] <- (joint_curvature - curvature[i] - curvature[j]) / 2
    }
  }
  inverse <- solve(steps, tol = 0)
  list(gradient = drop(crossprod(inverse, (up - down) / 2)), hessian = crossprod(inverse, hessian %*% inverse))
}
