# Fits a GLM with a log link. The arguments are those of fit_gam in gam.R.
source("common.R", local = TRUE)

fit_glm <- function(data, right_side, variables, family, shape, tolerance, max_iterations,
                    start = NULL) {
  fit <- do.call(stats::glm, list(
    model_formula(right_side, data), log_family(family, shape), quote(data),
    weights = quote(.weights), mustart = start, na.action = stats::na.fail,
    control = stats::glm.control(epsilon = tolerance, maxit = max_iterations)
  ))
  summary <- stats::summary.glm(fit, dispersion = if (family == "negative_binomial") 1)
  estimable <- !is.na(fit$coefficients)
  list(
    estimable = unname(estimable),
    coefficients = unname(fit$coefficients[estimable]),
    covariance = unname(summary$cov.scaled),
    log_rates = as.numeric(fit$linear.predictors - data$.offset),
    deviance = fit$deviance,
    null_deviance = fit$null.deviance,
    scale = summary$dispersion,
    converged = fit$converged
  )
}
