# What rebuild_rows needs beyond fitted values, for rows that the user gives.

check_offset_call <- function(call) {
  if (length(all.vars(call)) == 0) {
    refuse("R kept the values of the model's offset but not how they were made, so new rows have none. Refit with ",
           "offset() in the formula.")
  }
}

# Refuses a term with a name that is neither a column of the new rows nor a constant beside the formula.
check_supplied <- function(call, request, context, name) {
  absent <- setdiff(all.vars(call), names(request$changes))
  for (column in absent) {
    value <- get0(column, context$home)
    if (is.null(value) || is.function(value) || NROW(value) >= context$count) {
      refuse("The model's term ", name, " needs '", column, "', which is not a column of the data. Add it.")
    }
  }
  if (length(absent) == length(all.vars(call))) {
    refuse("The model's term ", name, " uses no column of the data, so new rows have no value of it. Compute it as a ",
           "column and refit.")
  }
}

# Whether the model holds each changed column itself, and not only terms that were made from it.
are_held <- function(changes) all(vapply(changes, function(change) is.null(change$column), NA))

# Refuses a factor's new values if one is not among the fitted levels.
check_levels <- function(values, changes, old, name) {
  if (!is.factor(old) || !anyNA(values)) {
    return(NULL)
  }
  row <- which(is.na(values))[1]
  given <- unlist(lapply(changes, function(change) {
    value <- if (is.null(change$column)) change$numbers[row] else r_column(change$column)[row]
    if (length(value) == 1) paste(change$name, "=", value)
  }))
  remedy <- " If they depend on the whole sample, pass the fitted table in data= when reading the model."
  refuse("The term ", name, " has no fitted level for ", if (is.null(given)) "a new row" else toString(given),
         ". Its levels are ", toString(levels(old), width = 200), ".", if (!are_held(changes)) remedy)
}

# A call's values on the new rows, when the model holds the term but not its columns, as with ns(x, 3) from R. It cannot
# be run on the real rows. Other rows are put beside the new ones instead, and must leave their values as they were.
evaluated_alone <- function(call, old, request, context, name) {
  held <- context$tables[[1]]
  used <- intersect(all.vars(call), c(names(request$changes), names(held)))
  columns <- lapply(setNames(nm = used), function(column) {
    change <- request$changes[[column]]
    if (is.null(change)) change <- list(source = request$base)
    values <- if (is.null(change$column)) changed_values(held[[column]], change) else r_column(change$column)
    if (!is.null(change$column) && is.factor(values)) as.character(values) else values
  })
  rows <- seq_along(request$base)
  padded <- function(shifts) {
    lapply(columns, function(values) {
      if (is.numeric(values)) c(values, shifts * (1 + max(abs(values)))) else values[c(rows, rep(1, length(shifts)))]
    })
  }
  results <- lapply(list(numeric(), c(2, 3, 7), -c(2, 3, 7)), function(shifts) {
    result <- tryCatch(suppressWarnings(eval(call, padded(shifts), context$home)), error = function(e) NULL)
    if (NROW(result) == length(rows) + length(shifts)) take(conformed(result, old), rows)
  })
  is_same <- vapply(results, function(result) isTRUE(all.equal(unclass(result), unclass(results[[1]]))), NA)
  if (is.null(results[[1]]) || !all(is_same) || codes_labels(columns, old)) {
    refuse("Cannot compute the term ", name, " for other rows from what the model holds: it may depend on the whole ",
           "sample, or on its columns' types. Pass the fitted table in data= when reading the model.")
  }
  results[[1]]
}

# Whether a numeric term is made from labels, whose order in R is not known here.
codes_labels <- function(columns, old) !is.factor(old) && !is.logical(old) && any(vapply(columns, is.character, NA))
