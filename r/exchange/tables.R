# Data frames to and from the plain columns that cross the bridge.

# The values with NaN, which is how Python marks a missing number, as NA.
with_na <- function(values) if (anyNA(values)) replace(values, is.na(values), NA) else values

r_column <- function(column) {
  switch(column$kind,
    factor = structure(column$values, levels = as.character(unlist(column$levels)), class = "factor"),
    text = as.character(unlist(column$levels))[column$values],
    logical = as.logical(column$values),
    date = structure(with_na(column$values), class = "Date"),
    with_na(column$values)
  )
}

r_table <- function(columns) {
  table <- lapply(columns, r_column)
  names(table) <- vapply(columns, function(column) column$name, "")
  list2DF(table)
}

column_kind <- function(values) {
  kinds <- c(
    unsupported = is.list(values) || !is.null(dim(values)) || is.complex(values), text = is.character(values),
    ordered = is.ordered(values), factor = is.factor(values), integer64 = inherits(values, "integer64"),
    date = inherits(values, "Date"), time = inherits(values, "POSIXct"), duration = inherits(values, "difftime"),
    logical = is.logical(values), integer = is.integer(values), number = TRUE
  )
  names(which(kinds))[1]
}

# SPSS's user-missing codes and range, which haven keeps as values.
user_missing <- function(values) {
  codes <- as.vector(unclass(values))
  range <- attr(values, "na_range", exact = TRUE)
  declared <- codes %in% attr(values, "na_values", exact = TRUE)
  !is.na(codes) & (declared | (if (length(range) == 2) codes >= range[1] & codes <= range[2] else FALSE))
}

column_content <- function(values, kind) {
  if (kind == "text") values <- factor(as.vector(unclass(values)), unique(as.vector(unclass(values))))
  if (is.factor(values)) {
    # A level that is itself NA, as addNA() makes, is missing.
    known <- which(!is.na(levels(values)))
    return(list(values = match(as.integer(values), known), levels = levels(values)[known]))
  }
  if (kind != "unsupported") list(values = as.double(unclass(values)))
}

# A column as Python takes it: its name, kind, values, and any levels, labels, units and time zone.
plain_column <- function(values, name) {
  if (is.matrix(values) && ncol(values) == 1) values <- values[, 1]
  if (inherits(values, "POSIXlt")) values <- as.POSIXct(values)
  kind <- column_kind(values)
  text_attribute <- function(which) {
    text <- attr(values, which, exact = TRUE)
    if (is.character(text) && length(text) > 0 && !is.na(text[1])) text[1]
  }
  labels <- attr(values, "labels", exact = TRUE)
  labelled <- if (!is.null(names(labels))) list(label_values = unname(labels), label_names = names(labels))
  declared <- if (inherits(values, "haven_labelled_spss")) list(user_missing = user_missing(values))
  c(list(name = name, kind = kind, label = text_attribute("label"), units = text_attribute("units"),
         zone = text_attribute("tzone")), column_content(values, kind), labelled, declared)
}

plain_table <- function(table) unname(Map(plain_column, as.list(table), names(table)))

read_object <- function(path) {
  fail <- function(e) {
    refuse("Cannot read '", path, "' as an RDS file (", conditionMessage(e), "). It is damaged, or was ",
           "not written by saveRDS(). Save it again with saveRDS().")
  }
  tryCatch(readRDS(path), error = fail, warning = fail)
}

as_table <- function(object, source) {
  if (is_mixed_model(object) || is_plain_model(object)) {
    refuse("'", source, "' holds a fitted model, not data. Open it with read_rds().")
  }
  if (isS4(object) || !is.data.frame(object)) {
    refuse("'", source, "' holds an R object of class ", class(object)[1], ". Give a data frame, or a model ",
           "from glmer() or glmer.nb().")
  }
  plain_table(object)
}

read_table <- function(path) as_table(read_object(path), path)

read_workspace <- function(path) {
  workspace <- new.env()
  fail <- function(e) refuse("Cannot read '", path, "' as an R workspace (", conditionMessage(e), "). It is damaged.")
  names <- tryCatch(load(path, workspace), error = fail, warning = fail)
  tables <- Filter(function(name) !isS4(workspace[[name]]) && is.data.frame(workspace[[name]]), names)
  if (length(tables) != 1) {
    held <- if (length(tables) == 0) "no data frame" else paste("the data frames", toString(tables))
    refuse("'", path, "' holds ", held, ". Save the one table alone, with saveRDS() or save().")
  }
  list(columns = plain_table(workspace[[tables]]))
}

# The columns of a package's data set or, if there is none of that name, the names that it has.
package_table <- function(package, name) {
  if (!nzchar(system.file(package = package))) refuse(package, kind = "package")
  loaded <- new.env()
  suppressWarnings(utils::data(list = name, package = package, envir = loaded))
  if (is.null(loaded[[name]])) {
    return(list(known = sub(" .*", "", utils::data(package = package)$results[, "Item"])))
  }
  list(columns = as_table(loaded[[name]], paste0(package, "::", name)))
}
