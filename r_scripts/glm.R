# Fits a GLM. `data`, `right_side`, `variables` and `family` are as for fit_gam in gam.R.
#
# The iteration begins at the means in `start`, or at `first_coefficients`, or else where R's does.
source("common.R", local = TRUE)

fit_glm <- function(data, right_side, variables, family, tolerance, max_iterations,
                    start = NULL, first_coefficients = NULL) {
  arguments <- list(
    formula = model_formula(right_side, data), data = quote(data), weights = quote(.weights),
    mustart = start, start = unlist(first_coefficients), na.action = stats::na.fail,
    control = stats::glm.control(epsilon = tolerance, maxit = max_iterations)
  )
  is_negative_binomial <- family$name == "negative_binomial"
  if (is_negative_binomial && is.null(family[["shape"]])) {
    arguments$link <- family$link
    arguments$init.theta <- family$first_shape
    fit <- without_count_warnings(do.call(MASS::glm.nb, arguments))
  } else {
    arguments$family <- model_family(family)
    fit <- do.call(stats::glm, arguments)
  }
  summary <- summary_of(stats::summary.glm, fit, dispersion = if (is_negative_binomial) 1)
  c(estimates(fit, summary$cov.scaled), list(
    predictors = as.numeric(fit$linear.predictors - data$.offset),
    deviance = fit$deviance,
    null_deviance = fit$null.deviance,
    scale = summary$dispersion,
    converged = fit$converged,
    theta = fit$theta
  ))
}

# Least squares by lm, which calls a column aliased sooner than glm does.
fit_lm <- function(data, right_side, variables) {
  formula <- model_formula(right_side, data)
  fit <- do.call(stats::lm, list(formula, quote(data), weights = quote(.weights)))
  summary <- summary_of(stats::summary.lm, fit)
  y <- data$.y - data$.offset
  null_fit <- if (attr(fit$terms, "intercept")) stats::weighted.mean(y, data$.weights) else 0
  c(estimates(fit, summary$cov.unscaled * summary$sigma^2), list(
    predictors = as.numeric(fit$fitted.values - data$.offset),
    deviance = stats::deviance(fit),
    null_deviance = sum(data$.weights * (y - null_fit)^2),
    scale = summary$sigma^2,
    converged = TRUE
  ))
}

estimates <- function(fit, covariance) {
  estimable <- !is.na(fit$coefficients)
  list(
    estimable = unname(estimable),
    coefficients = unname(fit$coefficients[estimable]),
    covariance = unname(covariance)
  )
}

# A summary warns of an exact fit, and of rows with no weight. Neither moves a price.
summary_of <- function(summarise, ...) suppressWarnings(summarise(...))
