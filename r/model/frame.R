# From a recipe (formula, data, family) or a fitted model to lme4's model frame and matrices.
# A "frame" is what lme4::glFormula returns: fr, X, reTrms, family and formula.

held_frames <- new.env()

forget <- function(key) {
  if (!is.null(held_frames[[key]])) rm(list = key, envir = held_frames)
  NULL
}

# One of lme4's formula functions. Newer lme4 has moved them to reformulas, and warns when its own copies are used.
formula_tool <- function(name) {
  getExportedValue(if (isNamespaceLoaded("reformulas")) "reformulas" else "lme4", name)
}

# The formula without its random terms. Given all of cbind(a, b) ~ (1 | id), nobars would return the response alone.
fixed_formula <- function(formula) {
  formula[[3]] <- formula_tool("nobars")(formula[[3]])
  formula
}

# The formula, with the data in its environment. Calling them by name keeps the stored call short and
# lets update() and emmeans find them. The user's workspace comes last in the search.
recipe_formula <- function(recipe) {
  home <- new.env(parent = asNamespace("stats"))
  home$trial <- r_table(recipe$data)
  home$ns <- splines::ns
  home$bs <- splines::bs
  eval(str2lang(recipe$formula), home)
}

family_call <- function(family, link, size = Inf) {
  if (family == "binomial") {
    return(call("binomial", link = link))
  }
  if (is.finite(size)) bquote(MASS::negative.binomial(theta = .(size))) else quote(poisson())
}

model_call <- function(fun, formula, recipe, ...) {
  weights <- if (!is.null(recipe$weights)) as.name(recipe$weights)
  arguments <- Filter(Negate(is.null), list(formula = formula, data = quote(trial), ..., weights = weights))
  as.call(c(fun, arguments))
}

recipe_frame <- function(recipe, formula = recipe_formula(recipe)) {
  # Python reports dropped columns by name, and rescales X itself.
  control <- quote(lme4::glmerControl(check.rankX = "silent.drop.cols", check.scaleX = "ignore"))
  family <- family_call(recipe$family, recipe$link)
  frame <- eval(model_call(quote(lme4::glFormula), formula, recipe, family = family, control = control),
                environment(formula))
  frame$formula <- formula
  frame
}

# The frame of an origin, which is a recipe or a serialized model.
origin_frame <- function(origin) {
  need_package("lme4")
  if (is.null(origin$serialized)) checked_frame(origin) else fitted_frame(unserialize(origin$serialized))
}

# The frame without Z, and for a recipe without X: enough to build other rows.
origin_variables <- function(origin) {
  need_package("lme4")
  if (!is.null(origin$serialized)) {
    return(origin_frame(origin))
  }
  formula <- recipe_formula(origin)
  list(fr = evaluate_variables(formula), formula = formula)
}

# For each random term: its name, its columns' names and (n, width) values, and each row's level.
random_terms <- function(frame) {
  parts <- frame$reTrms
  if (is.null(parts)) {
    return(list())
  }
  factors <- parts$flist[attr(parts$flist, "assign")]
  lapply(seq_along(factors), function(k) {
    width <- length(parts$cnms[[k]])
    values <- matrix(as.double(is.null(parts$Zt)), nrow(frame$fr), width)
    if (!is.null(parts$Zt)) {
      # A row of the data has one level, so folding the levels together leaves the term's own columns.
      entries <- Matrix::summary(parts$Zt[(parts$Gp[k] + 1):parts$Gp[k + 1], , drop = FALSE])
      values[cbind(entries$j, (entries$i - 1) %% width + 1)] <- entries$x
    }
    list(name = names(parts$cnms)[k], columns = parts$cnms[[k]], codes = as.integer(factors[[k]]),
         levels = levels(factors[[k]]), values = values)
  })
}

frame_offset <- function(variables) {
  offset <- model.offset(variables)
  if (is.null(offset)) numeric(nrow(variables)) else as.double(offset)
}

# What Python needs of a frame: X, the response, weights, offset, column roles and random terms.
frame_arrays <- function(frame) {
  variables <- frame$fr
  response <- variables[[1]]
  list(
    X = frame$X, names = as.character(colnames(frame$X)),
    dropped = names(attr(frame$X, "col.dropped")),
    response = matrix(as.double(unclass(response)), nrow(variables)), response_levels = levels(response),
    response_name = names(variables)[1],
    weights = if (!is.null(model.weights(variables))) as.double(model.weights(variables)),
    offset = frame_offset(variables), roles = frame_roles(frame),
    terms = random_terms(frame)
  )
}

keep_columns <- function(design, kept) {
  if (length(kept) == ncol(design)) {
    return(design)
  }
  dropped <- setNames(seq_len(ncol(design)), colnames(design))[setdiff(seq_len(ncol(design)), kept)]
  structure(design[, kept, drop = FALSE], col.dropped = dropped, contrasts = attr(design, "contrasts"))
}

# The columns that lme4's rule for rank deficiency keeps. Cross-products show quickly that most designs lose none.
independent_columns <- function(design) {
  products <- crossprod(design)
  left <- tryCatch(diag(chol(products))^2 / diag(products), error = function(e) 0)
  if (isTRUE(all(left > 1e-3))) {
    return(seq_len(ncol(design)))
  }
  pivoted <- qr(design, tol = 1e-7)
  sort(pivoted$pivot[seq_len(pivoted$rank)])
}

# The frame of a model with one random intercept or none, without Z. glFormula would give the same X, but
# takes most of a small fit's time, and grows faster than the rows.
intercept_frame <- function(formula, fixed, variables, group) {
  design <- model.matrix(fixed, variables)
  rownames(design) <- NULL
  parts <- if (!is.null(group)) {
    list(theta = 1, flist = structure(variables[group], assign = 1L), cnms = setNames(list("(Intercept)"), group))
  }
  list(fr = variables, X = keep_columns(design, independent_columns(design)), reTrms = parts, formula = formula)
}

# The factor's name, if the one random term is its intercept.
intercept_group <- function(bars, variables) {
  if (length(bars) == 1 && identical(bars[[1]][[2]], 1) && is.name(bars[[1]][[3]])) {
    name <- as.character(bars[[1]][[3]])
    if (is.factor(variables[[name]])) name
  }
}

# The frame of a recipe. With `limits` it is checked first, and a `bad` value or `single_level` comes back instead.
checked_frame <- function(recipe, limits = NULL) {
  formula <- recipe_formula(recipe)
  variables <- evaluate_variables(formula)
  fixed <- fixed_formula(formula)
  bars <- formula_tool("findbars")(formula)
  if (!is.null(limits)) {
    bad <- first_bad_value(variables)
    if (!is.null(bad)) {
      return(list(bad = bad))
    }
    widths <- term_widths(fixed, variables)
    if (any(widths == 0)) {
      return(list(single_level = names(widths)[widths == 0][1]))
    }
    check_widths(widths, bars, variables, limits)
  }
  group <- intercept_group(bars, variables)
  if (length(bars) > 0 && is.null(group)) {
    return(recipe_frame(recipe, formula))
  }
  if (!is.null(recipe$weights)) variables[["(weights)"]] <- environment(formula)$trial[[recipe$weights]]
  intercept_frame(formula, terms(fixed), variables, group)
}

# A recipe's arrays. Its frame is held under `key`, for the fit, until `forget`.
open_frame <- function(key, recipe, limits) {
  need_package("lme4")
  frame <- checked_frame(recipe, limits)
  if (is.null(frame$fr)) {
    return(frame)
  }
  frame$recipe <- recipe[c("family", "link", "weights")]
  if (!is.null(recipe$weights)) frame$call <- list(weights = as.name(recipe$weights))
  held_frames[[key]] <- frame
  frame_arrays(frame)
}
