# lme4's deviance as a function of (theta, beta), and its minimum and derivatives.

# lme4's deviance function looks this up from the frame that made it.
GHrule <- function(...) lme4::GHrule(...) # nolint: object_name_linter.

# At lme4's default of 1e-7 the deviance is too rough to difference.
inner_tolerance <- 1e-10
# Fisher scoring converges slowly under a link that is not canonical.
inner_iterations <- 1000L

# lme4 multiplies one quadrature factor for each subject before it takes the log, which overflows
# with many subjects. This many keep the product finite unless the factors average over 2.
block_subjects <- 1000L

# What every fit needs of lme4, made on first use.
templates <- new.env()

# lme4 writes into theta and Lambdat in place, so it is given copies.
with_theta <- function(parts, theta) {
  parts$theta <- theta + 0
  parts$Lambdat@x <- theta[parts$Lind]
  parts
}

# lme4's second-stage deviance function, with its inner iteration started at the fixed part `eta`
# and the random part `random`. lme4 adds the offset to etastart, so that is the random part alone.
started_devfun <- function(variables, design, parts, family, nagq, eta, random) {
  variables <- model.frame(y ~ 1, list(y = variables[[1]]), weights = variables[["(weights)"]],
                           offset = eta + 0, etastart = random)
  if (is.null(templates$control)) templates$control <- lme4::glmerControl(nAGQ0initStep = FALSE)
  control <- templates$control
  # With counts in the millions, rounding in the deviance is coarser than the usual tolerance.
  typical <- mean(c(unclass(variables[[1]]), variables[["(weights)"]]))
  control[["tolPwrss"]] <- max(inner_tolerance, 1e-14 * typical)
  devfun <- lme4::mkGlmerDevfun(variables, design, parts, family, maxit = inner_iterations, control = control)
  lme4::updateGlmerDevfun(devfun, parts, nAGQ = nagq)
}

# X beta enters as the offset, so a block needs no full-rank X of its own and lme4 does no work
# that grows with the number of coefficients.
lme4_piece <- function(y, trials, eta, random, parts, family, nagq) {
  # lme4's compiled probit reaches exactly 1 at far nodes, which gives NaN. Under another name, the
  # link is taken from R's family object, which stops short of 1.
  if (family$link == "probit") family$link <- "bounded probit"
  variables <- list(y, `(weights)` = trials)
  devfun <- started_devfun(variables, matrix(0, length(y), 0), parts, family, nagq, eta, random)
  state <- environment(devfun)
  start <- state$lp0
  # Laplace's determinant uses weights that are one inner iteration old, which makes the deviance jump
  # by about 1e-4. Passes started at the modes just found make it smooth: one, under a canonical link.
  passes <- if (nagq > 1) 0 else if (family$link == "logit" || family$family == "poisson") 1 else 5
  list(
    deviance = function(theta, eta) {
      state$baseOffset <- eta
      state$lp0 <- start
      value <- devfun(theta)
      for (pass in seq_len(passes)) {
        state$lp0 <- state$pp$linPred(1)
        before <- value
        value <- devfun(theta)
        if (abs(value - before) < 1e-7) break
      }
      value
    },
    modes = function() state$pp$b(1)
  )
}

# lme4's random-effect structures for one intercept. A tiny model supplies whatever else the
# installed version keeps in them.
intercept_parts <- function(subject) {
  if (is.null(templates$parts)) {
    templates$parts <- lme4::glFormula(y ~ (1 | g), data.frame(y = 1:4, g = gl(2, 2)), poisson())$reTrms
  }
  parts <- templates$parts
  count <- max(subject)
  ones <- function(template, rows) {
    template@Dim <- c(count, length(rows))
    template@Dimnames <- list(NULL, NULL) # nolint: object_name_linter.
    template@i <- rows - 1L
    template@p <- c(0L, seq_along(rows))
    template@x <- rep(1, length(rows))
    template
  }
  parts$Zt <- ones(parts$Zt, subject)
  parts$Lambdat <- ones(parts$Lambdat, seq_len(count))
  parts$Lind <- rep(1L, count)
  parts$Gp <- c(0L, count)
  parts$flist[[1]] <- structure(subject, levels = as.character(seq_len(count)), class = "factor")
  parts
}

subject_blocks <- function(parts) {
  subject <- as.integer(parts$flist[[1]])
  if (!identical(unname(parts$cnms), list("(Intercept)"))) {
    return(list(list(rows = seq_along(subject), parts = parts)))
  }
  lapply(split(seq_along(subject), (subject - 1L) %/% block_subjects), function(rows) {
    list(rows = rows, parts = intercept_parts((subject[rows] - 1L) %% block_subjects + 1L))
  })
}

# `response` holds y (a proportion, for the binomial) and trials. `start` is c(theta, beta),
# and `random` a guess at Z b there.
model_deviance <- function(frame, response, family, nagq, start, random) {
  is_theta <- seq_along(frame$reTrms$theta)
  offset <- frame_offset(frame$fr)
  design <- unname(frame$X)
  predictor <- function(par) offset + drop(design %*% par[-is_theta])
  blocks <- subject_blocks(frame$reTrms)
  eta <- predictor(start)
  pieces <- lapply(blocks, function(block) {
    rows <- block$rows
    lme4_piece(response$y[rows], response$trials[rows], eta[rows], random[rows],
               with_theta(block$parts, start[is_theta]), family, nagq)
  })
  list(
    deviance = function(par) {
      eta <- predictor(par)
      # Quadrature needs sigma >= 0; the deviance is even in it.
      theta <- if (length(is_theta) == 1) abs(par[1]) else par[is_theta]
      total <- 0
      for (k in seq_along(pieces)) total <- total + pieces[[k]]$deviance(theta, eta[blocks[[k]]$rows])
      total
    },
    modes = function() unlist(lapply(pieces, function(piece) piece$modes()), use.names = FALSE)
  )
}

# lme4's optimiser, bobyqa, on par = start + scale z. With `scale` a square root of the covariance,
# the deviance is a sphere in z: bad scaling disappears and the steps are in standard errors.
# No bounds are needed, because a column of Lambda and its negative give the same model.
minimise <- function(deviance, start, scale, first_step, last_step, points = 2 * length(start) + 1) {
  n <- length(start)
  control <- list(rhobeg = first_step, rhoend = last_step, npt = points, maxfun = max(1e5, 10 * n^2))
  found <- minqa::bobyqa(numeric(n), function(z) deviance(start + drop(scale %*% z)), control = control)
  list(par = start + drop(scale %*% found$par), deviance = found$fval, evaluations = found$feval,
       code = found$ierr)
}

# Central differences along the columns of `steps`, returned for the parameters themselves.
differences <- function(deviance, par, steps) {
  n <- length(par)
  centre <- deviance(par)
  up <- apply(steps, 2, function(step) deviance(par + step))
  down <- apply(steps, 2, function(step) deviance(par - step))
  bend <- up + down - 2 * centre
  hessian <- diag(bend, n)
  for (j in seq_len(n)) {
    for (i in seq_len(j - 1)) {
      step <- steps[, i] + steps[, j]
      both <- deviance(par + step) + deviance(par - step) - 2 * centre
      hessian[i, j] <- hessian[j, i] <- (both - bend[i] - bend[j]) / 2
    }
  }
  back <- solve(steps, tol = 0)
  list(gradient = drop(crossprod(back, (up - down) / 2)), hessian = crossprod(back, hessian %*% back))
}
