# The model matrices with one column set to another value, for standardization.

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
  data <- if (is.null(data)) environment(frame$formula)$trial else r_table(data)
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
