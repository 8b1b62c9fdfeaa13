# A fitted model's frame and estimates, from lme4 or from glm().

# Whether it is a glmer fit. `class` alone is used: inherits() on an S4 object would attach its package.
is_mixed_model <- function(object) isS4(object) && class(object)[1] == "glmerMod"

is_plain_model <- function(object) !isS4(object) && class(object)[1] %in% c("glm", "negbin")

# Under lme4's autoscale, X and beta are those of centred and scaled columns: X = scaled X times this matrix.
unscaling <- function(design) {
  scale <- attr(design, "scaled:scale")
  back <- diag(ncol(design))
  if (!is.null(scale)) {
    scaled <- match(names(scale), colnames(design))
    if (anyNA(scaled) || !"(Intercept)" %in% colnames(design)) {
      refuse("The model has autoscale = TRUE and no intercept, so centring changed it. Refit it without autoscale.")
    }
    back[cbind(scaled, scaled)] <- scale
    back[match("(Intercept)", colnames(design)), scaled] <- attr(design, "scaled:center")
  }
  back
}

# Refuses a structured covariance, such as cs(): lme4 2.x takes its Hessian in that structure's own parameters.
check_unstructured <- function(model) {
  kinds <- sub("^Covariance[.]", "", vapply(attr(model, "reCovs"), function(term) class(term)[1], ""))
  structured <- which(kinds != "us" & (kinds != "diag" | lengths(model@cnms) > 1))
  if (length(structured) > 0) {
    refuse("The model has a structured random-effect covariance, ", kinds[structured[1]], "(), for ",
           names(model@cnms)[structured[1]], ", which is not supported. Refit it with plain (terms | group) terms, or ",
           "with (terms || group) under options(lme4.doublevert.default = \"split\").")
  }
}

mixed_frame <- function(model) {
  check_unstructured(model)
  parts <- lme4::getME(model, c("Zt", "theta", "Lambdat", "Lind", "flist", "cnms", "Gp", "lower"))
  parts$reCovs <- attr(model, "reCovs") # nolint: object_name_linter.
  design <- lme4::getME(model, "X")
  if (!is.null(attr(design, "scaled:scale"))) design[] <- design %*% unscaling(design)
  list(fr = model@frame, X = design, reTrms = parts, family = family(model), formula = formula(model),
       call = model@call)
}

plain_frame <- function(model) {
  if (is.null(model$model)) refuse("The model was fitted with model = FALSE, so it lacks its rows. Refit it without.")
  design <- model.matrix(model$terms, model$model, model$contrasts)
  list(fr = model$model, X = keep_columns(design, which(!is.na(model$coefficients))), family = model$family,
       formula = formula(model$terms), call = model$call)
}

fitted_frame <- function(model) if (isS4(model)) mixed_frame(model) else plain_frame(model)

# The negative binomial size of a family; Inf for any other.
family_size <- function(family) {
  if (startsWith(family$family, "Negative Binomial")) environment(family$variance)$.Theta else Inf
}

plain_estimates <- function(model) {
  list(theta = numeric(), beta = unname(model$coefficients[!is.na(model$coefficients)]), modes = numeric(),
       size = if (is.null(model$theta)) family_size(model$family) else model$theta,
       deviance = -2 * as.double(logLik(model)), evaluations = as.double(model$iter),
       code = as.double(!model$converged))
}

# theta, beta, the modes, the size, the deviance and the optimiser's record, on the data's own scale.
model_estimates <- function(model) {
  if (!isS4(model)) {
    return(plain_estimates(model))
  }
  is_negative_binomial <- startsWith(family(model)$family, "Negative Binomial")
  derivatives <- model@optinfo$derivs
  design <- lme4::getME(model, "X")
  beta <- model@beta + 0
  if (!is.null(attr(design, "scaled:scale"))) {
    beta <- solve(unscaling(design), beta, tol = 0)
    both <- block_diagonal(diag(length(model@theta)), unscaling(design))
    derivatives <- if (length(derivatives$gradient) == nrow(both)) {
      list(gradient = drop(derivatives$gradient %*% both), Hessian = crossprod(both, derivatives$Hessian %*% both))
    }
  }
  list(
    theta = model@theta + 0, beta = beta, modes = as.double(lme4::getME(model, "b")),
    size = if (is_negative_binomial) lme4::getME(model, "glmer.nb.theta") else Inf,
    deviance = -2 * as.double(logLik(model)), evaluations = as.double(model@optinfo$feval),
    code = as.double(model@optinfo$conv$opt), gradient = derivatives$gradient, hessian = derivatives$Hessian
  )
}

# The model's call, reading its data from a frame called `trial`. do.call() leaves values where names would be.
portable_call <- function(model, frame) {
  call <- frame$call
  call[[1]] <- if (isS4(model)) quote(lme4::glmer) else if (is.null(model$theta)) quote(glm) else quote(MASS::glm.nb)
  call$formula <- plain_names(as.call(as.list(frame$formula)))
  call$data <- quote(trial)
  # The call of an exported model, and of its updates, has no family if the size was estimated.
  if (if (is.null(call$family)) isS4(model) else !is.language(call$family)) {
    call$family <- family_call(frame$family$family, frame$family$link, family_size(frame$family))
  }
  if (!is.null(call$control) && !is.language(call$control)) call$control <- NULL
  for (name in intersect(c("offset", "weights", "subset"), names(call))) call[[name]] <- plain_names(call[[name]])
  call
}

model_facts <- function(model) {
  if (!isS4(model)) {
    return(list(nagq = 1, size_estimated = !is.null(model$theta), messages = as.character(model$th.warn)))
  }
  list(nagq = as.double(model@devcomp$dims[["nAGQ"]]), size_estimated = !is.null(attr(model, "nevals")),
       messages = as.character(c(unlist(model@optinfo$conv$lme4$messages), unlist(model@optinfo$warnings))))
}

# Everything that Python needs from a fitted model.
import_model <- function(path = NULL, model = NULL) {
  need_package("lme4")
  if (!is.null(path)) model <- read_object(path)
  if (!is_mixed_model(model) && !is_plain_model(model)) {
    refuse(if (is.null(path)) "The object" else paste0("'", path, "'"), " is of R class ", class(model)[1],
           ". Give a model from glmer(), glmer.nb(), glm() or glm.nb()",
           if (!isS4(model) && is.data.frame(model)) "; read_data() opens a data frame", ".")
  }
  frame <- fitted_frame(model)
  calls <- variable_calls(frame)
  held <- names(calls)[vapply(calls, is.name, NA) & names(calls) %in% names(frame$fr)]
  columns <- setNames(frame$fr[held], vapply(calls[held], as.character, ""))
  record <- attr(model, "pylme4gm", exact = TRUE)
  row_numbers <- function(names) if (all(grepl("^[0-9]+$", head(names, 1e4)))) suppressWarnings(as.double(names))
  omitted <- attr(frame$fr, "na.action")
  c(model_facts(model), list(
    arrays = frame_arrays(frame), estimates = model_estimates(model), formula = deparse1(frame$formula),
    family = c(sub("\\(.*", "", frame$family$family), frame$family$link),
    columns = plain_table(columns[!duplicated(names(columns))]), names = names_in(calls),
    rows = row_numbers(attr(frame$fr, "row.names")), omitted = as.double(omitted),
    omitted_rows = row_numbers(names(omitted)),
    own_table = if (is.data.frame(frame$call$data)) plain_table(frame$call$data),
    call = deparse1(portable_call(model, frame)), record = record$json, recorded_numbers = record$numbers,
    recorded_data = if (!is.null(record)) plain_table(record$data),
    serialized = serialize(model, NULL)
  ))
}
