# Evaluating a formula's variables, and refusing those that would make a bad or huge model.

variable_width <- function(values, full) {
  if (is.numeric(values) || inherits(values, c("Date", "difftime"))) {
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

check_widths <- function(widths, bars, variables, limits) {
  total <- sum(widths) + 1
  if (total > limits$columns || total * nrow(variables) > limits$cells) {
    refuse("The fixed effects would need ", total, " columns for ", nrow(variables), " rows; the limits are ",
           limits$columns, " columns and ", format(limits$cells, big.mark = ",", scientific = FALSE),
           " cells. The term ", names(which.max(widths)), " alone needs ", max(widths),
           ". If it is a subject ID, write it as a random term, as in (1 | subject).")
  }
  for (bar in bars) {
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
  variables <- tryCatch(
    suppressWarnings(
      model.frame(formula_tool("subbars")(formula), environment(formula)$trial, na.action = na.pass)
    ),
    error = function(e) {
      where <- if (!is.null(conditionCall(e))) paste0(" in ", substr(deparse1(conditionCall(e)), 1, 80))
      remedy <- if (grepl("difftime|\\bDate\\b", conditionMessage(e))) {
        "Put a date, or a difference of dates, in as.numeric() to get its days, as in log(as.numeric(end - start) + 1)."
      } else {
        "Check that term and the types of its columns."
      }
      refuse("R cannot evaluate the formula", where, ": ", conditionMessage(e), ". ", remedy, kind = "formula")
    }
  )
  # As model.frame's drop.unused.levels, which is slow for a factor of very many subjects.
  for (k in which(vapply(variables, is.factor, NA))) {
    if (any(tabulate(variables[[k]], nlevels(variables[[k]])) == 0)) variables[[k]] <- droplevels(variables[[k]])
  }
  variables
}
