# A model's variables and matrices for new rows, each put together from the values of fitted rows.

take <- function(values, rows) if (is.matrix(values)) values[rows, , drop = FALSE] else values[rows]

# The values without classes such as haven's, whose methods may or may not be loaded.
bare <- function(values) {
  if (is.factor(values) || is.matrix(values) || inherits(values, c("Date", "POSIXct", "difftime"))) {
    return(values)
  }
  as.vector(unclass(values))
}

# The formula's own environment, backed by the packages that were attached when it was fitted but may not be now.
evaluation_home <- function(frame, calls) {
  home <- new.env(parent = environment(frame$formula))
  wanted <- setdiff(unlist(lapply(calls, all.names)), unlist(lapply(calls, all.vars)))
  for (name in Filter(function(name) !exists(name, home, mode = "function"), wanted)) {
    for (package in c("stats", "splines", "lme4", "haven")) {
      if (requireNamespace(package, quietly = TRUE) && name %in% getNamespaceExports(package)) {
        home[[name]] <- getExportedValue(package, name)
        break
      }
    }
  }
  home
}

# `values`, as a term gave them, in the form of the fitted variable `old`.
conformed <- function(values, old) {
  if (is.factor(old)) {
    return(structure(match(as.character(bare(values)), levels(old)), levels = levels(old), class = class(old),
                     contrasts = attr(old, "contrasts")))
  }
  values <- if (is.factor(values)) suppressWarnings(as.numeric(as.character(values))) else unclass(values)
  if (is.matrix(old)) matrix(values, ncol = ncol(old), dimnames = list(NULL, colnames(old))) else as.vector(values)
}

same_values <- function(new, old) {
  new <- as.double(unclass(new))
  old <- as.double(unclass(old))
  length(new) == length(old) && isTRUE(all(abs(new - old) <= 1e-6 * abs(old) + 1e-9 * max(abs(old))))
}

model_variables <- function(frame) {
  lapply(frame$fr, function(values) if (is.character(values)) factor(bare(values)) else bare(values))
}

# The table beside a formula: that of an exported model, or of a recipe or a file of an earlier release.
stored_rows <- function(formula) {
  home <- environment(formula)
  if (is.null(home$pylme4gm_data)) home$trial else home$pylme4gm_data
}

# The tables that a term may have been computed from. Where the frame holds a column itself, that is the one.
source_tables <- function(frame, calls, tables) {
  is_column <- vapply(calls, is.name, NA) & names(calls) %in% names(frame$fr)
  held <- setNames(lapply(frame$fr[names(calls)[is_column]], bare), vapply(calls[is_column], as.character, ""))
  if (length(tables) == 0) {
    return(list(c(as.list(stored_rows(frame$formula)), held)))
  }
  tables <- lapply(tables, function(table) as.list(r_table(table)))
  c(lapply(tables, function(table) c(held, table)), tables)
}

# Python gives times and durations in days. For any other column this is 1.
units_in_a_day <- function(values) {
  if (inherits(values, "difftime")) {
    return(as.double(as.difftime(1, units = "days"), units = units(values)))
  }
  if (inherits(values, "POSIXct")) 86400 else 1
}

# A column's new values: those of the rows `change$source`, or `change$numbers` where the source is 0.
changed_values <- function(values, change) {
  given <- change$source == 0
  new <- take(values, replace(change$source, given, 1L))
  if (any(given)) {
    if (is.factor(values) || is.character(values)) {
      refuse("'", change$name, "' is given the level ", change$numbers[given][1], ", which no fitted row has.")
    }
    kept <- attributes(new)
    new <- replace(as.double(unclass(new)), given, change$numbers[given] * units_in_a_day(values))
    if (is.logical(values)) new <- as.logical(new)
    attributes(new) <- kept
  }
  new
}

# A call's values on the new rows. It is run on the real rows too: if those then differ from the fitted variable `old`,
# the call depends on the sample, as x - mean(x) does, and is refused.
evaluated <- function(call, old, request, context, name) {
  real <- seq_len(context$count)
  problem <- NULL
  for (table in context$tables) {
    used <- intersect(all.vars(call), names(table))
    both <- lapply(setNames(nm = used), function(column) {
      change <- request$changes[[column]]
      if (is.null(change)) change <- list(source = request$base)
      changed_values(table[[column]],
                     list(name = column, source = c(real, change$source), numbers = c(real, change$numbers)))
    })
    result <- tryCatch(suppressWarnings(eval(call, both, context$home)), error = function(e) e)
    if (inherits(result, "error") || NROW(result) != length(real) + length(request$base)) {
      cause <- if (inherits(result, "error")) conditionMessage(result) else "it needs a column that is not at hand"
      problem <- c(problem, paste0(cause, ". Pass its columns in data=, or compute it as a column and refit."))
      next
    }
    if (!is.null(old)) result <- conformed(result, old)
    if (is.null(old) || same_values(take(result, real), old)) {
      return(take(result, -real))
    }
    problem <- c(paste("it depends on the whole sample, or on other values than those at hand. Write its constants as",
                       "numbers, or use scale() or poly() directly."), problem)
  }
  refuse("Cannot compute the term ", name, " for other rows: ", problem[1])
}

is_plain_number <- function(call, old) is.name(call) && is.numeric(old) && !is.matrix(old)

# A variable's values on new rows that no one fitted row can give.
computed <- function(call, old, request, context, name) {
  changes <- request$changes[intersect(all.vars(call), names(request$changes))]
  values <- if (!are_held(changes)) {
    evaluated_alone(call, old, request, context, name)
  } else if (is_plain_number(call, old) && all(changes[[1]]$source == 0)) {
    changes[[1]]$numbers
  } else {
    evaluated(call, old, request, context, name)
  }
  if (any(vapply(changes, function(change) change$is_given, NA))) check_levels(values, changes, old, name)
  values
}

# A variable's values on the new rows. If all its columns come from one fitted row, it is copied from that row.
new_variable <- function(call, old, request, context, name) {
  sources <- unique(lapply(all.vars(call), function(column) {
    if (is.null(request$changes[[column]])) request$base else request$changes[[column]]$source
  }))
  if (length(sources) == 0) sources <- list(request$base)
  if (request$is_new && !is.null(call)) check_supplied(call, request, context, name)
  copied <- length(sources) == 1 && all(sources[[1]] > 0)
  if (copied) take(old, sources[[1]]) else computed(call, old, request, context, name)
}

design_matrix <- function(layout, variables, contrasts) {
  built <- tryCatch(model.matrix(layout, variables, contrasts), error = function(e) {
    # A contrast function of the fitting session may be absent. Python finds the map between any two codings.
    for (k in which(vapply(variables, is.factor, NA))) attr(variables[[k]], "contrasts") <- NULL
    model.matrix(layout, variables)
  })
  attributes(built) <- list(dim = dim(built))
  built
}

# The real rows as R builds them now, and then those of each request. `exposure` numbers a part of the offset.
rebuild_rows <- function(origin, tables, requests, slopes, exposure) {
  frame <- origin_variables(origin)
  calls <- variable_calls(frame)
  variables <- model_variables(frame)
  context <- list(count = nrow(frame$fr), home = evaluation_home(frame, calls),
                  tables = source_tables(frame, calls, tables))
  fixed <- delete.response(terms(fixed_formula(frame$formula)))
  sides <- lapply(side_terms(frame$formula[[3]])$random, function(side) terms(eval(call("~", side))))
  build <- function(columns, count) {
    columns <- structure(columns, class = "data.frame", row.names = c(NA, -count), terms = attr(frame$fr, "terms"))
    list(X = design_matrix(fixed, columns, attr(frame$X, "contrasts")), offset = frame_offset(columns),
         Z = if (slopes) do.call(cbind, lapply(sides, design_matrix, columns, NULL)))
  }
  predictors <- frame_roles(frame)$predictors
  part <- if (!is.null(exposure)) offset_parts(frame, calls)[[exposure]]
  c(list(build(variables, context$count)), lapply(requests, function(request) {
    names(request$changes) <- vapply(request$changes, function(change) change$name, "")
    request$variables <- setNames(lapply(request$variables, function(variable) variable$source),
                                  names(variables)[vapply(request$variables, function(variable) variable$position, 0)])
    new <- lapply(setNames(nm = names(variables)), function(name) {
      if (name %in% names(request$variables)) {
        return(take(variables[[name]], request$variables[[name]]))
      }
      if (request$is_new && name == "(offset)") check_offset_call(calls[[name]])
      is_predictor <- name != names(variables)[1] && all(all.vars(calls[[name]]) %in% predictors)
      new_variable(if (is_predictor) calls[[name]], variables[[name]], request, context, name)
    })
    rows <- build(new, length(request$base))
    if (!is.null(part) && length(sum_terms(calls[[part$variable]], "")) == 1) {
      rows$exposure <- as.double(new[[part$variable]])
    } else if (!is.null(part)) {
      evaluated(calls[[part$variable]], variables[[part$variable]], request, context, part$variable)
      rows$exposure <- as.double(evaluated(part$call, NULL, request, context, part$variable))
    }
    rows
  }))
}
