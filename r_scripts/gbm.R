# Fits gbm's Poisson boosting to claim counts, with the log of the exposure as an offset.

fit_gbm <- function(features, claims, offset, checked, trees, splits, least_rows, shrinkage,
                    bag_fraction, seed) {
  features <- as.data.frame(features)
  set.seed(seed)
  fit <- withCallingHandlers(
    gbm::gbm.fit(features, claims,
      offset = offset, distribution = "poisson", w = rep(1, length(claims)),
      n.trees = trees, interaction.depth = splits,
      n.minobsinnode = least_rows, shrinkage = shrinkage, bag.fraction = bag_fraction,
      keep.data = FALSE, verbose = FALSE
    ),
    # A constant feature is never split on, as in every other learner.
    warning = function(w) {
      if (grepl("has no variation", conditionMessage(w))) invokeRestart("muffleWarning")
    }
  )
  # The columns of pretty.gbm.tree, over all trees. Nodes count from 0 within their tree.
  column <- function(i) unlist(lapply(fit$trees, `[[`, i))
  list(
    base = fit$initF,
    sizes = vapply(fit$trees, function(tree) length(tree[[1]]), 0L),
    input = column(1), value = column(2), left = column(3), right = column(4),
    missing = column(5), gain = column(6),
    level_counts = as.integer(lengths(fit$c.splits)),
    level_sides = as.integer(unlist(fit$c.splits)),
    log_rates = stats::predict(fit, features[checked, , drop = FALSE], n.trees = trees)
  )
}
