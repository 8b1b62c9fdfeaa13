# The blocks of subjects in which lme4 evaluates the deviance of one random intercept, which is a sum over subjects.
#
# A block's shape is its family, its link and its subjects' numbers of rows. Blocks of one shape share lme4's objects.

# lme4 multiplies one quadrature factor for each subject before it takes the log, which overflows
# with many subjects. This many keep the product finite unless the factors average over 2.
block_subjects <- 1000L

# Making lme4's objects takes as long as ten evaluations, so the last few small ones serve the next fit too.
kept_shapes <- 8L
kept_rows <- 20000L

# lme4's random-effect structures for one intercept, given each row's subject from 1. A tiny model supplies
# whatever else the installed version keeps in them.
intercept_parts <- function(subject) {
  if (is.null(templates$parts)) {
    templates$parts <- lme4::glFormula(y ~ (1 | g), data.frame(y = 1:4, g = gl(2, 2)), poisson())$reTrms
  }
  parts <- templates$parts
  count <- max(subject)
  indicator_matrix <- function(template, rows) {
    template@Dim <- c(count, length(rows))
    template@Dimnames <- list(NULL, NULL) # nolint: object_name_linter.
    template@i <- rows - 1L
    template@p <- c(0L, seq_along(rows))
    template@x <- rep(1, length(rows))
    template
  }
  parts$Zt <- indicator_matrix(parts$Zt, subject)
  parts$Lambdat <- indicator_matrix(parts$Lambdat, seq_len(count))
  parts$Lind <- rep(1L, count)
  parts$Gp <- c(0L, count)
  parts$flist[[1]] <- structure(subject, levels = as.character(seq_len(count)), class = "factor")
  parts
}

# A function of (block, its subjects' numbers of rows) that returns lme4's deviance function, made once a shape.
devfun_by_shape <- function(family, theta, eta) {
  family_and_link <- c(sub("[(].*", "", family$family), family$link)
  cache <- new.env()
  cache$shapes <- templates$shapes
  function(block, sizes) {
    key <- list(family_and_link, sizes)
    shape <- Find(function(shape) identical(shape$key, key), cache$shapes, right = TRUE)
    if (is.null(shape)) {
      parts <- with_theta(intercept_parts(rep(seq_along(sizes), sizes)), theta)
      shape <- list(key = key, devfun = block_devfun(block, eta[block$rows], parts, family))
      cache$shapes <- c(cache$shapes, list(shape))
      if (sum(sizes) <= kept_rows) templates$shapes <- utils::tail(c(templates$shapes, list(shape)), kept_shapes)
    }
    shape$devfun
  }
}

# The list of blocks, each with its rows, its deviance function, its subjects (`effects`) and its multiple (`copies`).
# Subjects are taken in order of size, so that most blocks have the same shape. lme4 cannot weight a subject, so one
# that stands for several is in a block for each power of two in their number: for 5, one counted once and one 4 times.
subject_blocks <- function(subject, response, family, theta, eta, random) {
  sizes <- tabulate(subject)
  copies <- if (is.null(response$alike)) rep(1L, length(sizes)) else tabulate(response$alike, length(sizes))
  by_subject <- order(subject)
  first_rows <- cumsum(sizes) - sizes + 1L
  by_size <- order(sizes)
  devfun_for <- devfun_by_shape(family, theta, eta)
  blocks_for <- function(power) {
    chosen <- by_size[copies[by_size] %/% power %% 2 == 1]
    lapply(seq_len(ceiling(length(chosen) / block_subjects)), function(k) {
      members <- chosen[((k - 1) * block_subjects + 1):min(k * block_subjects, length(chosen))]
      block <- block_data(by_subject[sequence(sizes[members], first_rows[members])], response, random)
      c(block, list(devfun = devfun_for(block, sizes[members]), copies = power, effects = members))
    })
  }
  do.call(c, lapply(2^(0:floor(log2(max(copies)))), blocks_for))
}
