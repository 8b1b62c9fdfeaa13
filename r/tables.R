# Data frames to and from the plain columns that cross the bridge.

with_na <- function(values) if (anyNA(values)) replace(values, is.na(values), NA) else values

r_column <- function(column) {
  switch(column$kind,
    factor = structure(column$values, levels = as.character(unlist(column$levels)), class = "factor"),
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
    date = inherits(values, "Date"), time = inherits(values, "POSIXct"), logical = is.logical(values),
    integer = is.integer(values), number = TRUE
  )
  names(which(kinds))[1]
}

plain_column <- function(values, name) {
  if (is.matrix(values) && ncol(values) == 1) values <- values[, 1]
  if (inherits(values, "POSIXlt")) values <- as.POSIXct(values)
  kind <- column_kind(values)
  labels <- attr(values, "labels", exact = TRUE)
  labelled <- if (!is.null(names(labels))) list(label_values = unname(labels), label_names = names(labels))
  if (kind == "text") values <- factor(as.vector(unclass(values)), unique(as.vector(unclass(values))))
  content <- if (is.factor(values)) {
    list(values = as.integer(values), levels = levels(values))
  } else if (kind != "unsupported") {
    list(values = as.double(unclass(values)))
  }
  c(list(name = name, kind = kind), content, labelled)
}

plain_table <- function(table) unname(Map(plain_column, as.list(table), names(table)))

read_object <- function(path) {
  fail <- function(e) {
    refuse("Cannot read '", path, "' as an RDS file (", conditionMessage(e), "). It is damaged, or was ",
           "not written by saveRDS(). Save it again with saveRDS().")
  }
  tryCatch(readRDS(path), error = fail, warning = fail)
}

# `class` alone is used: inherits() on an S4 object would attach its package.
is_mixed_model <- function(object) isS4(object) && class(object)[1] == "glmerMod"

as_table <- function(object, source) {
  if (is_mixed_model(object)) refuse("'", source, "' holds a fitted model, not data. Open it with read_rds().")
  if (isS4(object) || !is.data.frame(object)) {
    refuse("'", source, "' holds an R object of class ", class(object)[1], ". Give a data frame, or a model ",
           "from glmer() or glmer.nb().")
  }
  plain_table(object)
}

read_table <- function(path) as_table(read_object(path), path)

package_table <- function(package, name) {
  if (!nzchar(system.file(package = package))) refuse(package, kind = "package")
  found <- new.env()
  suppressWarnings(utils::data(list = name, package = package, envir = found))
  if (is.null(found[[name]])) {
    return(list(known = sub(" .*", "", utils::data(package = package)$results[, "Item"])))
  }
  list(columns = as_table(found[[name]], paste0(package, "::", name)))
}
