# From a recipe (formula, data, family) or a fitted model to lme4's model frame and matrices.
# A "frame" is what lme4::glFormula returns: fr, X, reTrms, family and formula.

held_frames <- new.env()

forget <- function(key) {
  if (!is.null(held_frames[[key]])) rm(list = key, envir = held_frames)
  NULL
}

# Newer lme4 has moved its formula tools to reformulas, and warns when its own copies are used.
formula_tool <- function(name) {
  getExportedValue(if (isNamespaceLoaded("reformulas")) "reformulas" else "lme4", name)
}

# The data live beside the formula and are called by name, which keeps the stored call short and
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

variable_width <- function(values, full) {
  if (is.numeric(values) || inherits(values, "Date")) {
    return(NCOL(values))
  }
  length(unique(unclass(values))) - !full
}

# The columns that each term of `formula` would add to its matrix, found without building it.
term_widths <- function(formula, variables) {
  coding <- attr(terms(formula), "factors")
  if (length(coding) == 0) {
    return(numeric())
  }
  known <- rownames(attr(terms(variables), "factors"))
  values <- variables[match(rownames(coding), known)]
  vapply(colnames(coding), function(term) {
    used <- coding[, term] > 0
    prod(mapply(variable_width, values[used], coding[used, term] == 2))
  }, 0)
}

check_widths <- function(formula, variables, limits) {
  widths <- term_widths(formula_tool("nobars")(formula), variables)
  if (any(widths == 0)) {
    refuse("The term ", names(widths)[widths == 0][1], " has a factor with a single level in the rows used, ",
           "so it has no effect to estimate. Take it out of the formula.")
  }
  total <- sum(widths) + 1
  if (total > limits$columns || total * nrow(variables) > limits$cells) {
    refuse("The fixed effects would need ", total, " columns for ", nrow(variables), " rows; the limits are ",
           limits$columns, " columns and ", format(limits$cells, big.mark = ",", scientific = FALSE),
           " cells. The term ", names(which.max(widths)), " alone needs ", max(widths),
           ". If it is a subject ID, write it as a random term, as in (1 | subject).")
  }
  for (bar in formula_tool("findbars")(formula)) {
    if (!identical(bar[[2]], 1)) {
      width <- sum(term_widths(eval(call("~", bar[[2]])), variables)) + 1
      if (width > limits$random_columns) {
        refuse("The random term (", deparse1(bar), ") would need ", width, " columns; the limit is ",
               limits$random_columns, ". The grouping column goes after the bar, as in (1 | subject).")
      }
    }
  }
}

# The first value that a transformation made missing or infinite, which lme4 would drop or choke on.
first_bad_value <- function(variables) {
  for (name in names(variables)) {
    values <- variables[[name]]
    bad <- which(if (is.numeric(values)) !is.finite(values) else is.na(values))
    if (length(bad) > 0) {
      return(list(term = c(name, format(values[bad[1]])), row = (bad[1] - 1) %% nrow(variables)))
    }
  }
  NULL
}

evaluate_variables <- function(formula) {
  tryCatch(
    suppressWarnings(
      model.frame(formula_tool("subbars")(formula), environment(formula)$trial, na.action = na.pass)
    ),
    error = function(e) {
      where <- if (!is.null(conditionCall(e))) paste0(" in ", substr(deparse1(conditionCall(e)), 1, 80))
      refuse("R cannot evaluate the formula", where, ": ", conditionMessage(e),
             ". Check that term and the types of its columns.", kind = "formula")
    }
  )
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

fitted_frame <- function(model) {
  parts <- lme4::getME(model, c("Zt", "theta", "Lambdat", "Lind", "flist", "cnms", "Gp", "lower"))
  list(fr = model@frame, X = lme4::getME(model, "X"), reTrms = parts, family = family(model),
       formula = formula(model))
}

origin_frame <- function(origin) {
  need_package("lme4")
  if (is.null(origin$serialized)) recipe_frame(origin) else fitted_frame(unserialize(origin$serialized))
}

# Each random term's own model matrix, in lme4's order of the terms.
random_matrices <- function(frame, variables = frame$fr) {
  columns <- frame$reTrms$cnms
  if (all(unlist(columns) == "(Intercept)")) {
    return(lapply(columns, function(names) matrix(1, nrow(variables), 1)))
  }
  built <- lapply(formula_tool("findbars")(frame$formula), function(bar) {
    model.matrix(eval(call("~", bar[[2]])), variables)
  })
  lapply(columns, function(names) Find(function(matrix) identical(colnames(matrix), names), built))
}

random_terms <- function(frame) {
  parts <- frame$reTrms
  factors <- parts$flist[attr(parts$flist, "assign")]
  lapply(seq_along(factors), function(k) {
    name <- names(parts$cnms)[k]
    width <- length(parts$cnms[[k]])
    rows <- parts$Zt[(parts$Gp[k] + 1):parts$Gp[k + 1], , drop = FALSE]
    # A row of the data has one level, so folding the levels together leaves the term's own columns.
    entries <- Matrix::summary(rows)
    values <- matrix(0, ncol(rows), width)
    values[cbind(entries$j, (entries$i - 1) %% width + 1)] <- entries$x
    list(name = name, columns = parts$cnms[[k]], codes = as.integer(factors[[k]]),
         levels = levels(factors[[k]]), values = values)
  })
}

frame_offset <- function(variables) {
  offset <- model.offset(variables)
  if (is.null(offset)) numeric(nrow(variables)) else as.double(offset)
}

frame_arrays <- function(frame) {
  variables <- frame$fr
  response <- variables[[1]]
  list(
    X = matrix(as.double(frame$X), nrow(variables)), names = as.character(colnames(frame$X)),
    dropped = names(attr(frame$X, "col.dropped")),
    response = matrix(as.double(unclass(response)), nrow(variables)), response_levels = levels(response),
    response_name = names(variables)[1],
    weights = if (!is.null(model.weights(variables))) as.double(model.weights(variables)),
    offset = frame_offset(variables), offset_terms = names(variables)[attr(terms(variables), "offset")],
    terms = random_terms(frame)
  )
}

open_frame <- function(key, recipe, limits) {
  need_package("lme4")
  formula <- recipe_formula(recipe)
  variables <- evaluate_variables(formula)
  bad <- first_bad_value(variables)
  if (!is.null(bad)) {
    return(list(bad = bad))
  }
  check_widths(formula, variables, limits)
  frame <- recipe_frame(recipe, formula)
  frame$recipe <- recipe[c("family", "link", "weights")]
  held_frames[[key]] <- frame
  frame_arrays(frame)
}

# The model's variables with one column set to `value` in every row. Each variable that uses the
# column is evaluated on the real and the altered rows together: if the real rows then change, the
# variable depends on the sample (as x - mean(x) does) and has no value to predict at.
altered_variables <- function(frame, data, column, value) {
  variables <- frame$fr
  calls <- as.list(attr(terms(variables), "predvars"))[-1]
  real <- seq_len(nrow(variables))
  for (k in seq_along(calls)[-1]) {
    used <- all.vars(calls[[k]])
    if (!column %in% used) next
    both <- lapply(data[intersect(used, names(data))], function(values) values[c(real, real)])
    both[[column]][-real] <- data[[column]][value]
    result <- tryCatch(eval(calls[[k]], both, environment(frame$formula)), error = function(e) {
      refuse("Cannot rebuild ", names(variables)[k], ": ", conditionMessage(e), ". Pass its columns in data=.")
    })
    old <- variables[[k]]
    if (is.character(old)) old <- factor(old)
    if (is.factor(old)) result <- factor(as.character(result), levels(old))
    half <- function(rows) if (is.matrix(result)) result[rows, , drop = FALSE] else result[rows]
    if (!isTRUE(all.equal(as.double(unclass(half(real))), as.double(unclass(old))))) {
      refuse("Cannot standardize over ", column, ": the term ", names(variables)[k], " depends on the whole ",
             "sample. Write its constants as numbers, or use scale() or poly() directly.")
    }
    new <- half(-real)
    if (is.factor(old)) attributes(new) <- attributes(old)
    variables[[k]] <- new
  }
  variables
}

# X before any column is dropped, under the real data and under each row's value in `rows`.
counterfactual_arrays <- function(origin, data, column, rows) {
  frame <- origin_frame(origin)
  data <- r_table(data)
  if (!column %in% all.vars(frame$formula[[3]])) {
    refuse("standardize='", column, "' is not among the model's terms, so every level would get the same ",
           "mean. Add it to the formula.")
  }
  fixed <- delete.response(terms(formula_tool("nobars")(frame$formula)))
  build <- function(variables) {
    full <- model.matrix(fixed, variables, attr(frame$X, "contrasts"))
    list(X = matrix(full, nrow(full)), offset = frame_offset(variables),
         random = unname(lapply(random_matrices(frame, variables), function(m) matrix(m, nrow(m)))),
         kept = match(colnames(frame$X), colnames(full)))
  }
  list(real = build(frame$fr),
       altered = lapply(rows + 1, function(row) build(altered_variables(frame, data, column, row))))
}
