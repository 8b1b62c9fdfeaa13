# Changing a formula's terms, for update() and anova(). Nothing in a formula is evaluated here.

# `change` with each dot replaced by that side of `old`, and whether its right side had a dot.
fill_dots <- function(old, change, max_depth) {
  old <- parse_text(old)
  change <- parse_text(change)
  syntax_tree(change, 0, max_depth)
  if (!called(change, "~")) {
    refuse("The formula needs a '~', as in ~ . - x, where the dot stands for the model's terms.", kind = "formula")
  }
  filled <- function(side, value) do.call(substitute, list(side, list(. = value)))
  right <- change[[length(change)]]
  response <- if (length(change) == 3) filled(change[[2]], old[[2]]) else old[[2]]
  list(text = formula_text(call("~", response, filled(right, call("(", old[[3]])))), has_dot = "." %in% all.vars(right))
}

right_terms <- function(side) terms.formula(as.formula(call("~", side), emptyenv()), simplify = TRUE)

# A right side's offsets, less those that it subtracts, which terms() would keep.
kept_offsets <- function(node) {
  if (called(node, "offset")) {
    return(formula_text(node))
  }
  if (!called(node, "+", "-", "(", "*", ":", "^", "/")) {
    return(character())
  }
  parts <- lapply(if (called(node, "+")) sum_parts(node) else as.list(node)[-1], kept_offsets)
  if (called(node, "-")) setdiff(parts[[1]], parts[[length(parts)]]) else unique(unlist(parts))
}

# A right side's terms as text: the fixed ones, the offsets and the random ones, after a 0 if it has no intercept.
term_texts <- function(side) {
  layout <- right_terms(side)
  labels <- attr(layout, "term.labels")
  is_bar <- vapply(as.list(attr(layout, "variables"))[-1], called, NA, "|", "||")
  is_random <- if (length(labels) > 0) colSums(attr(layout, "factors")[is_bar, , drop = FALSE]) > 0 else logical()
  if (any(is_random & attr(layout, "order") > 1)) {
    refuse("The formula puts a random term in an interaction, since the dot stands for the random terms too. ",
           "Write the interaction out, as in ~ . + arm:x.", kind = "formula")
  }
  c(if (!attr(layout, "intercept")) "0", labels[!is_random], kept_offsets(side), sprintf("(%s)", labels[is_random]))
}

# The formula with its terms written out. Taking out a term that is not there is refused: it is a slip as a rule.
expand_formula <- function(text) {
  formula <- parse_text(text)
  node <- formula[[3]]
  while (called(node, "+", "-") && length(node) == 3) {
    if (called(node, "-") && !is.numeric(node[[3]]) && setequal(term_texts(node), term_texts(node[[2]]))) {
      refuse("The formula takes out ", formula_text(node[[3]]), ", which is not a term of the model. Its terms are: ",
             toString(term_texts(node[[2]])), ".", kind = "formula")
    }
    node <- node[[2]]
  }
  texts <- term_texts(formula[[3]])
  right <- if (length(texts) > 0) str2lang(paste(texts, collapse = " + ")) else 1
  formula_text(call("~", formula[[2]], right))
}

# The call of a model that was fitted in R: its formula with offset= moved in, its weights= and its subset=.
call_arguments <- function(text) {
  call <- parse_text(text)
  formula <- call$formula
  if (!is.null(call$offset)) formula[[3]] <- call("+", formula[[3]], call("offset", call$offset))
  weights <- call$weights
  list(formula = formula_text(formula), weights = if (is.name(weights)) as.character(weights),
       computed_weights = if (!is.null(weights) && !is.name(weights)) deparse1(weights),
       subset = if (!is.null(call$subset)) deparse1(call$subset))
}

# The fixed effects' design, and its like without each term that no other contains. Where a smaller design is some of
# the whole one's columns, as it is unless a factor is then coded anew, only their positions are given.
droppable_terms <- function(origin) {
  frame <- origin_variables(origin)
  variables <- frame$fr
  layout <- right_terms(fixed_formula(frame$formula)[[3]])
  whole <- model.matrix(layout, variables)
  smaller <- lapply(drop.scope(layout), function(label) {
    design <- model.matrix(right_terms(call("-", call("(", layout[[2]]), str2lang(label))), variables)
    kept <- which(attr(whole, "assign") != match(label, attr(layout, "term.labels")))
    independent <- if (ncol(design) > 0) independent_columns(design) else integer()
    if (ncol(design) == length(kept) && all(design == whole[, kept])) {
      return(list(label = label, columns = as.double(kept[independent])))
    }
    list(label = label, X = design[, independent, drop = FALSE])
  })
  list(X = whole, terms = smaller)
}
