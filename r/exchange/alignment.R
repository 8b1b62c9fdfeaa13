# Checking a table against the variables of a model that was fitted in R.

# These give each row's value from that row alone, once predvars has fixed the bases.
row_by_row <- c("(", "+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "&", "|", "!", "%in%", "%%", "%/%", ":",
                "::", "c", "list", "I", "offset", "cbind", "factor", "as.factor", "ordered", "relevel", "interaction",
                "ifelse", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "pmin", "pmax", "poly", "ns", "bs")

# Whether `new` rises with `old`, column by column. This is the test for other terms, such as x - mean(x), whose values
# change with the rows that R dropped or with a type's units. Rows in another order would fail it.
rises_with <- function(new, old) {
  new <- as.matrix(unclass(new))
  old <- as.matrix(unclass(old))
  identical(dim(new), dim(old)) && !anyNA(new) && all(vapply(seq_len(ncol(old)), function(k) {
    sorted <- order(new[, k], old[, k])
    steps <- diff(old[sorted, k])
    noise <- 1e-6 * max(abs(old[, k]))
    all(steps >= -noise) && all(steps[diff(new[sorted, k]) == 0] <= noise)
  }, NA))
}

# Whether a term, computed from the table, matches the fitted variable `old`; NA if the term cannot be computed here.
term_matches <- function(call, old, tables, rows, home) {
  loose <- !all(setdiff(all.names(call), all.vars(call)) %in% row_by_row)
  verdict <- NA
  for (table in tables) {
    result <- tryCatch(suppressWarnings(eval(call, table, home)), error = function(e) NULL)
    if (NROW(result) != nrow(table)) next
    new <- take(result, rows)
    dated <- any(vapply(table[intersect(all.vars(call), names(table))], inherits, NA, "Date"))
    verdict <- same_values(conformed(new, old), old) || ((loose || dated) && !is.character(new) && rises_with(new, old))
    if (verdict) break
  }
  verdict
}

# For each candidate set of rows, the terms that differ from the fitted ones and those that could be compared.
compare_terms <- function(serialized, tables, candidates) {
  frame <- origin_variables(list(serialized = serialized))
  calls <- variable_calls(frame)
  variables <- model_variables(frame)
  tables <- lapply(tables, r_table)
  home <- evaluation_home(frame, calls)
  calls <- Filter(function(call) is.call(call) && any(all.vars(call) %in% names(tables[[1]])), calls)
  lapply(candidates, function(rows) {
    judge <- function(name) term_matches(calls[[name]], variables[[name]], tables, rows, home)
    verdicts <- vapply(names(calls), judge, NA)
    judged <- function(verdict) as.character(names(calls)[verdicts %in% verdict])
    list(differing = judged(FALSE), matching = judged(TRUE), unknown = judged(NA))
  })
}
