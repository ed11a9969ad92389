# What the GAM and the GLM share.

# `shape` is the negative binomial's theta or the Tweedie power; NULL has mgcv estimate it.
log_family <- function(family, shape) {
  chosen <- switch(family,
    quasipoisson = stats::quasipoisson(),
    poisson = stats::poisson(),
    gamma = stats::Gamma(link = "log"),
    negative_binomial = if (is.null(shape)) mgcv::nb() else mgcv::negbin(shape),
    tweedie = if (is.null(shape)) mgcv::tw() else mgcv::Tweedie(shape, link = "log")
  )
  power <- switch(family, gamma = 2, tweedie = shape)
  if (is.null(power)) return(chosen)
  # An exact fit has a scale of 0 and no likelihood. Near it, Tweedie's series all but never ends.
  aic <- chosen$aic
  chosen$aic <- function(y, n, mu, wt, dev) {
    negligible_deviance <- 1e-11 * sum(wt * y^(2 - power))
    if (isTRUE(dev > negligible_deviance)) aic(y, n, mu, wt, dev) else NA_real_
  }
  chosen
}

# The offset goes in the formula: as an argument, mgcv would ignore it at prediction.
model_formula <- function(right_side, data) {
  offset <- if (any(data$.offset != 0)) "+ offset(.offset)"
  stats::as.formula(paste(".y ~", right_side, offset), env = asNamespace("stats"))
}
