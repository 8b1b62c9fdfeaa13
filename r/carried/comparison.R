# Carried by an exported model (see methods.R): whole likelihoods, and whether they compare.

# Two approximations agree if their deviances at one fit differ by less than this.
same_deviance <- 0.05

decline <- function(...) stop("pylme4gm: ", ..., call. = FALSE)

is_mixed <- function(model) isS4(model) && methods::is(model, "glmerMod")

node_count <- function(model) model@devcomp$dims[["nAGQ"]]

has_one_effect <- function(columns) length(unlist(columns)) == 1

# Whether it was fitted by a quadrature that lme4 lacks: over sites or slopes.
is_beyond_lme4 <- function(model) node_count(model) > 1 && !has_one_effect(model@cnms)

decline_quadrature <- function() {
  decline("this model was fitted by quadrature, which lme4 has for one random intercept only, so R cannot refit it ",
          "by the same approximation. Fit each model in Python, or work on the Laplace fit, update(model, nAGQ = 1).")
}

# The deviance of a model with one scalar random effect by adaptive Gauss-Hermite quadrature, with the saturated
# term that lme4 omits before 2.1-0.
quadrature_deviance <- function(model, nodes = node_count(model)) {
  family <- family(model)
  response <- model@resp
  group <- as.integer(model@flist[[1]])
  loading <- model@theta * Matrix::colSums(lme4::getME(model, "Zt"))
  modes <- as.double(lme4::getME(model, "u"))
  information <- response$weights * family$mu.eta(response$eta)^2 / family$variance(response$mu)
  spread <- 1 / sqrt(1 + rowsum(information * loading^2, group)[, 1])
  unit_deviances <- function(mu) family$dev.resids(response$y, mu, response$weights)
  penalized <- function(node) {
    mu <- family$linkinv(response$eta + loading * spread[group] * node)
    rowsum(unit_deviances(mu), group)[, 1] + (modes + spread * node)^2 - node^2
  }
  rule <- lme4::GHrule(nodes)
  at_mode <- penalized(0)
  relative <- exp((at_mode - vapply(rule[, "z"], penalized, at_mode)) / 2) %*% rule[, "w"]
  saturated <- family$aic(response$y, 1, response$mu, response$weights, 0) - sum(unit_deviances(response$mu))
  sum(at_mode - 2 * log(spread * relative)) + saturated
}

# The model, with a stored deviance that includes the saturated term.
with_full_likelihood <- function(model) {
  if (is_mixed(model) && node_count(model) > 1 && has_one_effect(model@cnms)) {
    model@devcomp$cmp[["dev"]] <- quadrature_deviance(model)
  }
  model
}

check_same_rows <- function(models) {
  responses <- lapply(models, function(model) {
    y <- if (is_mixed(model)) model@resp$y else model$y
    trials <- if (is_mixed(model)) model@resp$weights else model$prior.weights
    events <- sort(unname(y * trials))
    # A binomial likelihood is the same whichever outcome is the event.
    if (family(model)$family == "binomial") sort(c(events, unname((1 - y) * trials))) else events
  })
  if (!all(vapply(responses, function(y) isTRUE(all.equal(y, responses[[1]])), NA))) {
    decline("the models have different rows or responses, so their likelihoods do not compare. Fit both to the same ",
            "rows, as update() on the exported model does.")
  }
}

# Stops if a model with fewer nodes than another would have a different deviance with as many.
check_same_approximation <- function(models) {
  nodes <- vapply(models, node_count, 0)
  for (model in models[nodes < max(nodes, 0)]) {
    agrees <- if (has_one_effect(model@cnms)) {
      abs(quadrature_deviance(model, max(nodes)) + 2 * logLik(model)) < same_deviance
    } else {
      node_count(model) > 1
    }
    if (!agrees) {
      decline("the models were fitted with nAGQ = ", toString(nodes), ", and here those approximations differ, so ",
              "their likelihoods do not compare. Use one for all: ",
              if (has_one_effect(model@cnms)) paste0("nAGQ = ", max(nodes), " in glmer(), or "),
              "update(model, nAGQ = 1) on each; or fit each model in Python.")
    }
  }
}

# What anova(), AIC() or BIC() gives once the models are known to compare, with all their likelihoods whole.
compared <- function(method, call, arguments, options) {
  is_model <- vapply(arguments, is.object, NA)
  models <- lapply(arguments[is_model], with_full_likelihood)
  is_checked <- vapply(models, function(model) is_mixed(model) || inherits(model, "glm"), NA)
  check_same_rows(models[is_checked])
  check_same_approximation(Filter(is_mixed, models))
  # lme4 takes models to have the same rows only if their calls spell them alike.
  models[is_checked] <- lapply(models[is_checked], function(model) {
    stored <- getCall(model)
    stored$data <- quote(pylme4gm_data)
    stored$subset <- NULL
    if (is_mixed(model)) model@call <- stored else model$call <- stored
    model
  })
  call <- as.list(call)[-1]
  is_option <- names(call) %in% setdiff(names(formals(method)), "object")
  labels <- vapply(call[!is_option][is_model], function(node) substr(deparse1(node), 1, 100), "")
  names(models) <- make.unique(labels)
  if ("model.names" %in% names(options) && is.null(options$model.names)) options$model.names <- names(models)
  symbols <- lapply(names(models), as.name)
  eval(as.call(c(method, symbols, arguments[!is_model], options)), models)
}
