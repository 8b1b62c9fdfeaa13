# Which columns each part of a model is made from.

# The column that `d$x`, `d[["x"]]` or `d[, "x"]` picks, or NULL for any other call.
picked_column <- function(node) {
  last <- node[[length(node)]]
  is_pick <- identical(node[[1]], quote(`$`)) ||
    (is.name(node[[1]]) && as.character(node[[1]]) %in% c("[[", "[") && !missing(last) && is.character(last))
  if (is_pick && length(last) == 1 && is.name(node[[2]])) as.name(last)
}

# A call with `d$x` written as `x`, so that a model fitted without data= has the same columns as one with it.
plain_names <- function(node) {
  if (!is.call(node)) {
    return(node)
  }
  picked <- picked_column(node)
  if (!is.null(picked)) {
    return(picked)
  }
  for (k in seq_along(node)[-1]) if (is.call(node[[k]])) node[[k]] <- plain_names(node[[k]])
  node
}

# How each variable of the frame is computed, with bases such as poly() and scale() fixed as they were fitted.
variable_calls <- function(frame) {
  layout <- attr(frame$fr, "terms")
  calls <- as.list(attr(layout, if (is.null(attr(layout, "predvars"))) "variables" else "predvars"))[-1]
  names(calls) <- names(frame$fr)[seq_along(calls)]
  for (name in c("offset", "weights")) {
    if (is.language(frame$call[[name]])) calls[[paste0("(", name, ")")]] <- frame$call[[name]]
  }
  lapply(calls, plain_names)
}

called <- function(node, ...) is.call(node) && is.name(node[[1]]) && as.character(node[[1]]) %in% c(...)

# The right side of a formula as its fixed terms, and the left side of each random term.
side_terms <- function(node) {
  if (called(node, "|", "||")) {
    return(list(random = list(node[[2]])))
  }
  if (!called(node, "+", "-", "(", "us", "diag")) {
    return(list(fixed = list(node)))
  }
  parts <- lapply(as.list(node)[-1], side_terms)
  field <- function(name) do.call(c, lapply(parts, function(part) part[[name]]))
  list(fixed = field("fixed"), random = field("random"))
}

# The signed terms of a sum, seen through offset(), I() and brackets.
sum_terms <- function(node, variable, sign = 1) {
  if (called(node, "offset", "I", "(", "stats::offset")) {
    return(sum_terms(node[[2]], variable, sign))
  }
  if (!called(node, "+", "-")) {
    return(list(list(call = node, variable = variable, sign = sign)))
  }
  last <- sum_terms(node[[length(node)]], variable, if (called(node, "-")) -sign else sign)
  if (length(node) == 2) last else c(sum_terms(node[[2]], variable, sign), last)
}

# The offset, from the formula and from offset=, as the terms of one sum.
offset_parts <- function(frame, calls) {
  variables <- c(names(frame$fr)[attr(attr(frame$fr, "terms"), "offset")], intersect("(offset)", names(frame$fr)))
  do.call(c, lapply(variables, function(name) sum_terms(calls[[name]], name)))
}

# The constant c, if `node` is c times a column.
constant_factor <- function(node) {
  if (is.name(node)) {
    return(1)
  }
  if (called(node, "(", "I", "as.numeric")) {
    return(constant_factor(node[[2]]))
  }
  if (called(node, "*", "/") && is.numeric(node[[3]])) {
    return(constant_factor(node[[2]]) * node[[3]]^(if (called(node, "*")) 1 else -1))
  }
  if (called(node, "*") && is.numeric(node[[2]])) node[[2]] * constant_factor(node[[3]]) else NaN
}

names_in <- function(nodes) unique(as.character(unlist(lapply(nodes, function(node) all.vars(plain_names(node))))))

# The columns behind the factors, predictors, groups and response, and a description of each term of the offset.
frame_roles <- function(frame) {
  calls <- variable_calls(frame)
  sides <- side_terms(frame$formula[[3]])
  parts <- offset_parts(frame, calls)
  in_terms <- names_in(c(Filter(function(node) !called(node, "offset"), sides$fixed), sides$random))
  in_offset <- lapply(parts, function(part) all.vars(part$call))
  described <- lapply(seq_along(parts), function(k) {
    node <- parts[[k]]$call
    is_log <- called(node, "log") && length(node) == 2
    list(text = if (is.null(node)) "<numbers>" else substr(deparse1(node), 1, 200), sign = parts[[k]]$sign,
         columns = in_offset[[k]], logged = if (is_log) deparse1(node[[2]]),
         scale = if (is_log) constant_factor(node[[2]]) else NaN,
         elsewhere = intersect(in_offset[[k]], c(in_terms, unlist(in_offset[-k]))))
  })
  groups <- lapply(names(frame$reTrms$cnms), function(name) {
    names_in(list(if (name %in% names(calls)) calls[[name]] else tryCatch(str2lang(name), error = function(e) NULL)))
  })
  is_factor <- vapply(names(calls), function(name) {
    values <- frame$fr[[name]]
    coerced <- is.name(calls[[name]]) ||
      called(calls[[name]], "factor", "as.factor", "ordered", "relevel", "interaction")
    coerced && (is.factor(values) || is.character(values) || is.logical(values))
  }, NA)
  list(factors = names_in(calls[is_factor]),
       predictors = intersect(c(in_terms, unlist(in_offset)), names_in(calls)), groups = groups, offset = described,
       response = names_in(calls[c(names(calls)[1], intersect("(weights)", names(calls)))]))
}

# The variables of the fixed terms and the offset. A factor has its levels' codes, and `within` places the variables
# in which the formula nests it, as a / b nests b in a.
fixed_variables <- function(origin) {
  frame <- origin_variables(origin)
  calls <- variable_calls(frame)
  layout <- terms(fixed_formula(frame$formula))
  spelt <- function(layout) vapply(as.list(attr(layout, "variables"))[-1], deparse1, "")
  positions <- match(spelt(layout), spelt(attr(frame$fr, "terms")))
  coding <- attr(layout, "factors")
  if (length(coding) == 0) coding <- matrix(0, length(positions), 0)
  in_terms <- positions[rowSums(coding) > 0]
  in_offset <- c(positions[attr(layout, "offset")], which(names(frame$fr) == "(offset)"))
  lapply(c(in_terms, in_offset), function(position) {
    values <- bare(frame$fr[[position]])
    name <- names(frame$fr)[position]
    terms_with <- coding[, colSums(coding[positions == position, , drop = FALSE] == 1) > 0, drop = FALSE]
    list(position = position, name = name, columns = all.vars(calls[[name]]),
         in_offset = position %in% in_offset, is_logical = is.logical(values),
         codes = if (is.factor(values) || is.character(values) || is.logical(values)) as.integer(factor(values)),
         within = positions[ncol(terms_with) > 0 & rowSums(terms_with == 2) == ncol(terms_with)])
  })
}
