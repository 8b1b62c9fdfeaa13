# One intercept's deviance is a sum over subjects, which lme4 is given in blocks.

# lme4 multiplies one quadrature factor for each subject before it takes the log, which overflows
# with many subjects. This many keep the product finite unless the factors average over 2.
block_subjects <- 1000L

# Making lme4's objects takes as long as ten evaluations, so the last few small ones serve the next fit too.
kept_shapes <- 8L
kept_rows <- 20000L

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

# A function that gives the deviance function for a block whose subjects have these numbers of rows.
devfun_by_shape <- function(family, theta, eta) {
  kind <- c(sub("[(].*", "", family$family), family$link)
  known <- new.env()
  known$shapes <- templates$shapes
  function(block, sizes) {
    key <- list(kind, sizes)
    shape <- Find(function(each) identical(each$key, key), known$shapes, right = TRUE)
    if (is.null(shape)) {
      parts <- with_theta(intercept_parts(rep(seq_along(sizes), sizes)), theta)
      shape <- list(key = key, devfun = block_devfun(block, eta[block$rows], parts, family))
      known$shapes <- c(known$shapes, list(shape))
      if (sum(sizes) <= kept_rows) templates$shapes <- utils::tail(c(templates$shapes, list(shape)), kept_shapes)
    }
    shape$devfun
  }
}

# Subjects are taken in order of size, so that most blocks have the same shape. One that stands for several is in
# a block for each binary digit of their number.
subject_blocks <- function(subject, response, family, theta, eta, random) {
  sizes <- tabulate(subject)
  copies <- if (is.null(response$alike)) rep(1L, length(sizes)) else tabulate(response$alike, length(sizes))
  by_subject <- order(subject)
  firsts <- cumsum(sizes) - sizes + 1L
  by_size <- order(sizes)
  devfun_for <- devfun_by_shape(family, theta, eta)
  blocks_for <- function(digit) {
    chosen <- by_size[copies[by_size] %/% digit %% 2 == 1]
    lapply(seq_len(ceiling(length(chosen) / block_subjects)), function(k) {
      own <- chosen[((k - 1) * block_subjects + 1):min(k * block_subjects, length(chosen))]
      block <- block_data(by_subject[sequence(sizes[own], firsts[own])], response, random)
      c(block, list(devfun = devfun_for(block, sizes[own]), copies = digit, effects = own))
    })
  }
  do.call(c, lapply(2^(0:floor(log2(max(copies)))), blocks_for))
}
