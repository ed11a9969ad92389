# Fits a GAM with mgcv's gam or, if `large`, its bam, and exports as plain numbers all that
# pricing needs.
#
# `data` holds the response (.y), the prior weights (.weights), the offset (.offset) and the
# variables that `right_side` names. `variables` gives, for each of these names, the user's own.
# `family` is described in common.R. `start` has the means from which to iterate. A `saturated`
# model leaves nothing from which to estimate a scale, so it comes with 1, which moves no rate.
source("common.R", local = TRUE)
source("smooths.R", local = TRUE)

fit_gam <- function(data, right_side, variables, family, method, sp, scale, optimizer, select,
                    gamma, knots, tolerance, max_iterations, large = FALSE, discrete = FALSE,
                    saturated = FALSE, start = NULL, ordered = NULL) {
  variables <- unlist(variables)
  # In `by`, the first level of an ordered factor gets no smooth.
  for (alias in names(variables)[variables %in% ordered]) data[[alias]] <- as.ordered(data[[alias]])
  formula <- model_formula(right_side, data)
  if (length(knots)) {
    aliases <- names(variables)[match(names(knots), variables)]
    knots <- stats::setNames(lapply(knots, unlist), aliases)
  }
  engine <- if (large) mgcv::bam else mgcv::gam
  distribution <- model_family(family)
  # Unlike gam, bam takes no starting means, but both ask the family for them.
  if (!is.null(start)) {
    distribution$initialize <- bquote({
      eval(.(distribution$initialize))
      if (length(y) == .(length(start))) mustart <- .(start)
    })
  }
  run <- function(...) {
    engine(formula,
      family = distribution, data = data, weights = .weights, method = method,
      select = select, gamma = gamma, knots = if (length(knots)) knots, na.action = stats::na.fail,
      control = mgcv::gam.control(epsilon = tolerance, maxit = max_iterations),
      discrete = discrete, scale = scale, ...
    )
  }
  # An exact fit leaves residuals and tests undefined, of which R warns. Convergence is checked.
  quietly <- if (saturated) suppressWarnings else identity
  if (length(names(sp))) sp <- quietly(fixed_smoothing(run(fit = FALSE), sp, variables))
  given <- Filter(length, list(sp = unlist(sp), optimizer = unlist(optimizer)))
  fit <- quietly(without_count_warnings(do.call(run, given)))
  # bam calls every fit converged, even one that ran out of iterations.
  if (large) fit$converged <- all(fit$iter < max_iterations, is.finite(fit$coefficients))
  summary <- quietly(mgcv::summary.gam(fit))
  list(
    coefficients = unname(fit$coefficients),
    covariance = unname(fit$Vp),
    predictors = as.numeric(fit$linear.predictors - data$.offset),
    unrounded = if (discrete) unrounded_rates(fit, data),
    smooths = lapply(fit$smooth, export_smooth, variables),
    statistics = gam_statistics(fit, summary, family$name, family[["shape"]]),
    tables = gam_tables(fit, summary, variables)
  )
}

# A discrete fit's own rates are those of rounded features, and by default predict.bam rounds each
# batch anew. What is saved is the same coefficients on the features as they are.
unrounded_rates <- function(fit, data) {
  most_rows <- 2000
  rows <- seq(1, nrow(data), by = nrow(data) %/% most_rows + 1)
  link <- mgcv::predict.bam(fit, data[rows, , drop = FALSE], discrete = FALSE)
  list(rows = rows - 1, predictors = as.numeric(link) - data$.offset[rows])
}

# Names -------------------------------------------------------------------------------------------

penalty_labels <- function(smooths, variables) {
  as.character(unlist(lapply(smooths, function(smooth) {
    count <- length(smooth$S)
    if (count) paste0(smooth_label(smooth, variables), if (count > 1) seq_len(count))
  })))
}

# mgcv estimates the smoothing parameters that are given as negative.
fixed_smoothing <- function(setup, sp, variables) {
  labels <- penalty_labels(setup$smooth, variables)
  unknown <- setdiff(names(sp), labels)
  if (length(unknown)) {
    stop("sp names ", unknown[1], ", but the penalties are: ", toString(labels), call. = FALSE)
  }
  if (length(setup$sp) != length(labels)) {
    stop("give sp either in the formula's smooths or as a parameter, not both", call. = FALSE)
  }
  given_or_estimated <- function(label) if (label %in% names(sp)) sp[[label]] else -1
  vapply(labels, given_or_estimated, numeric(1), USE.NAMES = FALSE)
}

# The summary -------------------------------------------------------------------------------------

gam_statistics <- function(fit, summary, family, shape) {
  search <- fit$outer.info$conv
  if (is.null(shape) && !is.null(fit$family$getTheta)) shape <- fit$family$getTheta(TRUE)
  statistics <- list(
    family = family,
    rows = length(fit$y),
    coefficients = length(fit$coefficients),
    rank = if (length(fit$rank)) as.integer(fit$rank),
    edf = sum(fit$edf),
    deviance = fit$deviance,
    null_deviance = fit$null.deviance,
    deviance_explained = summary$dev.expl,
    adjusted_r_squared = summary$r.sq,
    scale = fit$sig2, # Of bam, and of a linear model by GCV, `scale` is only a flag.
    criterion = fit$method,
    score = as.numeric(fit$gcv.ubre),
    aic = as.numeric(stats::AIC(fit)), # Unlike fit$aic, it allows for estimated smoothness.
    converged = isTRUE(fit$converged) && !identical(search, "iteration limit reached"),
    search = search,
    theta = if (family == "negative_binomial") shape,
    power = if (family == "tweedie") shape
  )
  Filter(Negate(is.null), statistics)
}

as_table <- function(keys, numbers, columns) {
  numbers <- matrix(as.numeric(numbers), ncol = length(columns), dimnames = list(NULL, columns))
  data.frame(keys, numbers, row.names = NULL)
}

gam_tables <- function(fit, summary, variables) {
  sp <- if (is.null(fit$full.sp)) fit$sp else fit$full.sp
  list(
    coefficients = as_table(
      list(name = as.character(rownames(summary$p.table))), summary$p.table,
      c("estimate", "std_error", "statistic", "p_value")
    ),
    terms = as_table(
      list(term = as.character(rownames(summary$pTerms.table))), summary$pTerms.table,
      c("df", "statistic", "p_value")
    ),
    smooths = as_table(
      list(
        name = vapply(fit$smooth, smooth_label, "", variables),
        term = vapply(fit$smooth, term_label, "", variables)
      ),
      summary$s.table, c("edf", "reference_df", "statistic", "p_value")
    ),
    smoothing = as_table(list(name = penalty_labels(fit$smooth, variables)), sp, "sp")
  )
}
