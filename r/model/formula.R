# Parsing a formula without evaluating any of it. Python checks the tree.

# The terms of a + b + c as one list. R nests a sum once for each term, which would count against the limit on depth.
sum_parts <- function(node) {
  parts <- list()
  while (is.call(node) && identical(node[[1]], quote(`+`)) && length(node) == 3) {
    parts <- c(list(node[[3]]), parts)
    node <- node[[2]]
  }
  c(list(node), parts)
}

syntax_tree <- function(node, depth, max_depth) {
  if (depth > max_depth) {
    refuse("The formula is nested over ", max_depth, " levels deep. Compute that term as a column.",
           kind = "formula")
  }
  if (!is.call(node)) {
    kind <- if (is.name(node)) "name" else if (is.numeric(node)) "number" else "constant"
    return(list(label = c(kind, if (is.name(node)) as.character(node) else deparse1(node))))
  }
  head <- node[[1]]
  is_sum <- identical(head, quote(`+`)) && length(node) == 3
  parts <- if (is_sum) sum_parts(node) else as.list(node)[-1]
  list(
    label = c("call", if (is.name(head)) as.character(head) else deparse1(head)),
    keywords = names(parts),
    arguments = lapply(unname(parts), syntax_tree, depth + 1, max_depth)
  )
}

parse_text <- function(text) {
  tryCatch(str2lang(text), error = function(e) {
    refuse("R cannot parse the formula: ", conditionMessage(e), "\nWrite it as in y ~ arm + (1 | subject), ",
           "with backticks around a name that has spaces or starts with a digit.", kind = "formula")
  })
}

formula_text <- function(node) paste(trimws(deparse(node, 500L, control = "digits17")), collapse = " ")

parse_formula <- function(text, max_depth) {
  parsed <- parse_text(text)
  list(tree = syntax_tree(parsed, 0, max_depth), text = formula_text(parsed))
}

# 1 where a checked condition is true, 0 where it is false and -1 where it is missing.
evaluate_condition <- function(text, data, count, argument) {
  is_met <- tryCatch(eval(str2lang(text), r_table(data), asNamespace("stats")), error = function(e) {
    refuse("R cannot evaluate ", argument, ": ", conditionMessage(e), ". Check its columns' types.", kind = "formula")
  })
  if (!is.logical(is_met) || length(is_met) != count) {
    refuse(argument, " ", text, " is not true or false for each row. Compare a column, as in EFFFL == \"Y\".",
           kind = "formula")
  }
  replace(as.double(is_met), is.na(is_met), -1)
}
