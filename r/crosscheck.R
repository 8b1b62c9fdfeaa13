# What `pylme4gm validate` runs in R.

# group_means.R on a fit. The modes and the Hessian are inputs that both programs must share:
# rebuilding the model would find them again only to within lme4's inner tolerance.
second_program <- function(path, model, modes, hessian, group, method, interval) {
  program <- new.env(parent = baseenv())
  sys.source(path, program)
  parts <- program$gm_model_parts(model)
  parts$modes <- modes
  parts$hessian <- hessian
  by <- data.frame(group = replace(group, group < 0, NA))
  as.list(program$gm_from_parts(parts, by, method, interval, 0.95)[-1])
}

# lme4 alone, from the file: none of the package's reading, checking or starting values.
plain_lme4 <- function(path, formula, family, size, nagq) {
  need_package("lme4")
  home <- new.env(parent = asNamespace("stats"))
  home$trial <- utils::read.csv(path)
  formula <- eval(str2lang(formula), home)
  link <- if (family == "binomial") "logit" else "log"
  call <- model_call(quote(lme4::glmer), formula, list(), family = family_call(family, link, size), nAGQ = nagq)
  model <- eval(call, home)
  list(beta = model@beta, sigma = model@theta + 0)
}

# Least-squares means with the last of `by` varying fastest, and the first one's ratios to its first level.
by_emmeans <- function(model, by, offset = NULL) {
  need_package("emmeans")
  numbers <- function(grid) {
    table <- confint(grid, type = "response", adjust = "none", df = Inf)
    unname(as.matrix(table[seq(ncol(table) - 4, ncol(table))[-3]]))
  }
  at_offset <- function(...) suppressMessages(emmeans::emmeans(model, rev(by), ...))
  grid <- if (is.null(offset)) at_offset() else at_offset(offset = offset)
  ratios <- emmeans::contrast(grid, "trt.vs.ctrl", by = if (length(by) > 1) rev(by[-1]))
  list(means = numbers(grid), ratios = numbers(ratios))
}
