# The R half of the bridge. Python calls `guarded` and nothing else.
# All files here but group_means.R and carried/*.R are loaded into one private environment.

# Text crosses as NUL-terminated UTF-8 bytes, so that no locale can change it.
decode <- function(value) {
  if (!is.list(value) || is.object(value)) {
    return(value)
  }
  if (!identical(names(value), ".text")) {
    return(lapply(value, decode))
  }
  bytes <- value[[1]]
  text <- readBin(bytes, "character", sum(bytes == as.raw(0)))
  Encoding(text) <- "UTF-8"
  text
}

encode <- function(value) {
  if (is.character(value)) {
    return(list(.text = writeBin(enc2utf8(as.vector(value)), raw(), useBytes = TRUE)))
  }
  if (is.list(value)) lapply(value[!vapply(value, is.null, NA)], encode) else value
}

# R grows its heap a fifth at a time, each after a full collection, and those were half of R's time on a million rows.
# So a large request grows it once. readBin asks for the room without writing to it, and a refusal does no harm.
reserve_heap <- function(request) {
  bytes <- as.double(utils::object.size(request))
  if (bytes > 1e7) tryCatch(readBin(raw(), "double", 5 * bytes / 8), error = function(e) NULL)
}

# A list that is to reach Python as an R object, and not as a dict of its parts.
as_it_is <- function(value) list2env(list(as_it_is = value))

# Stops with a message for the user. `kind` selects the Python exception.
refuse <- function(..., kind = "data") {
  stop(structure(class = c("refusal", "error", "condition"), list(message = paste0(...), kind = kind)))
}

need_package <- function(name) {
  if (!isNamespaceLoaded(name) && !requireNamespace(name, quietly = TRUE)) refuse(name, kind = "package")
}

# A host program that shares this R may have set options that would change a fit. Warnings are collected by a
# handler; with warn = -1, R does not keep those that no handler hears, as a finalizer's, to print them at exit.
fixed_options <- list(
  contrasts = c("contr.treatment", "contr.treatment"), na.action = "na.omit", OutDec = ".", scipen = 0,
  warn = -1, glmerControl = NULL, useFancyQuotes = FALSE, keep.source = FALSE,
  lme4.doublevert.default = "split", lme4.singular.tolerance = NULL
)

# Runs the function that Python names. Returns its value or its error, with R's warnings and messages as `notes`.
guarded <- function(request) {
  saved <- options(fixed_options)
  # Compiling these short functions would take longer than the first several fits do.
  compiling <- compiler::enableJIT(0)
  on.exit({
    options(saved)
    compiler::enableJIT(compiling)
  })
  captured <- new.env()
  collect <- function(restart) {
    function(condition) {
      captured$notes <- c(captured$notes, conditionMessage(condition))
      tryInvokeRestart(restart)
    }
  }
  run <- function() {
    reserve_heap(request)
    request <- decode(request)
    if (!is.null(request$locale)) Sys.setlocale("LC_CTYPE", request$locale)
    list(value = do.call(request$name, request$arguments, envir = environment(guarded)))
  }
  reply <- tryCatch(
    withCallingHandlers(run(), warning = collect("muffleWarning"), message = collect("muffleMessage")),
    refusal = function(e) list(error = c(e$kind, conditionMessage(e))),
    error = function(e) list(error = c("fit", paste("R stopped:", conditionMessage(e)))),
    interrupt = function(e) list(error = c("fit", "R was interrupted."))
  )
  encode(c(reply, list(notes = unique(as.character(captured$notes)))))
}

versions <- function() {
  need_package("lme4")
  list(R = as.character(getRversion()), lme4 = utils::packageDescription("lme4", fields = "Version"))
}
