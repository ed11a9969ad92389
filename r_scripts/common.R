# What the GAM and the GLM share.

# `family` is a list with these entries, of which only the first two are always there:
#   name, link  The link is R's name for it, or the lambda of mu^lambda.
#   shape       The negative binomial's theta or the Tweedie power. Without it mgcv estimates it,
#               from `first_shape` and within `power_range` if these are given.
#   extended    Whether a given shape goes to mgcv's nb() or tw(), and not negbin() or Tweedie().
#   statmod     The link's power, if the family is to be statmod's tweedie().
#   variance    The quasi family's.
model_family <- function(family) {
  link <- if (is.numeric(family$link)) stats::power(family$link) else family$link
  # R's families read their arguments unevaluated: text must be written out, and an object named.
  as_written <- if (is.character(link)) link else quote(link)
  with_link <- function(make, ...) do.call(make, list(..., link = as_written))
  shape <- family[["shape"]]
  is_extended <- is.null(shape) || isTRUE(family$extended)
  # mgcv holds a positive theta fixed, and starts its search from a negative one.
  theta <- if (is.null(family$first_shape)) shape else -family$first_shape
  range <- if (is.null(family$power_range)) c(1.01, 1.99) else unlist(family$power_range)

  chosen <- switch(family$name,
    quasipoisson = with_link(stats::quasipoisson),
    poisson = with_link(stats::poisson),
    gamma = with_link(stats::Gamma),
    gaussian = with_link(stats::gaussian),
    inverse_gaussian = with_link(stats::inverse.gaussian),
    binomial = with_link(stats::binomial),
    quasibinomial = with_link(stats::quasibinomial),
    quasi = with_link(stats::quasi, variance = family$variance),
    negative_binomial = with_link(if (is_extended) mgcv::nb else mgcv::negbin, theta = theta),
    tweedie = if (!is.null(family$statmod)) {
      statmod::tweedie(shape, family$statmod)
    } else if (is_extended) {
      with_link(mgcv::tw, theta = theta, a = range[1], b = range[2])
    } else {
      with_link(mgcv::Tweedie, shape)
    }
  )
  if (family$name == "poisson") return(for_fractions(chosen))
  power <- switch(family$name, gamma = 2, tweedie = if (!is_extended) shape)
  if (is.null(power)) chosen else with_guarded_aic(chosen, power)
}

# A count that is no whole number has no likelihood, and dpois would warn of each in turn. mgcv's
# REML needs the saturated one, `ls`, though only as a constant, and a rate is no whole number.
for_fractions <- function(family) {
  are_whole <- function(y) all(abs(y - round(y)) <= 1e-7 * pmax(1, y))
  aic <- family$aic
  family$aic <- function(y, n, mu, wt, dev) if (are_whole(y)) aic(y, n, mu, wt, dev) else Inf
  family$ls <- function(y, w, n, scale) {
    # This is dpois(y, y), with the gamma function for the factorial.
    c(sum(w * stats::dgamma(y, y + 1, log = TRUE)), 0, 0)
  }
  family
}

# An exact fit has a scale of 0 and no likelihood. Near it, Tweedie's series all but never ends.
with_guarded_aic <- function(family, power) {
  aic <- family$aic
  family$aic <- function(y, n, mu, wt, dev) {
    negligible_deviance <- 1e-11 * sum(wt * y^(2 - power))
    if (isTRUE(dev > negligible_deviance)) aic(y, n, mu, wt, dev) else NA_real_
  }
  family
}

# The offset goes in the formula: as an argument, mgcv would ignore it at prediction.
model_formula <- function(right_side, data) {
  left_side <- if (is.null(data$.failures)) ".y" else "cbind(.y, .failures)"
  offset <- if (any(data$.offset != 0)) "+ offset(.offset)"
  stats::as.formula(paste(left_side, "~", right_side, offset), env = asNamespace("stats"))
}

# Python gives one warning for all the counts that are no whole numbers.
without_count_warnings <- function(fitting) {
  withCallingHandlers(fitting, warning = function(condition) {
    if (identical(conditionCall(condition)[[1]], quote(dpois))) invokeRestart("muffleWarning")
  })
}
