# What the GAM and the GLM share.

# `shape` is the negative binomial's theta or the Tweedie power; NULL has mgcv estimate it.
log_family <- function(family, shape) {
  switch(family,
    quasipoisson = stats::quasipoisson(),
    poisson = stats::poisson(),
    gamma = stats::Gamma(link = "log"),
    negative_binomial = if (is.null(shape)) mgcv::nb() else mgcv::negbin(shape),
    tweedie = if (is.null(shape)) mgcv::tw() else mgcv::Tweedie(shape, link = "log")
  )
}

# The offset goes in the formula: as an argument, mgcv would ignore it at prediction.
model_formula <- function(right_side, data) {
  offset <- if (any(data$.offset != 0)) "+ offset(.offset)"
  stats::as.formula(paste(".y ~", right_side, offset), env = asNamespace("stats"))
}
