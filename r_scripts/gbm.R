# Fits gbm's boosting as gbm() does, and predicts from trees that were fitted elsewhere.

source("trees.R", local = TRUE)

# `settings` are arguments of gbm.fit. `checked` are the rows whose predictions are wanted.
fit_gbm <- function(values, level_counts, ordered, y, offset, weights, settings, train_fraction,
                    folds, stratify, one_core, seed, checked) {
  features <- as_features(values, level_counts, ordered)
  arguments <- c(list(x = features, y = y, offset = offset, w = weights), settings)
  training_rows <- floor(train_fraction * length(y))
  set.seed(seed)
  count <- settings$n.trees
  if (folds > 1) {
    count <- quietly(best_count(arguments, training_rows, folds, stratify, one_core))
  }
  arguments$n.trees <- count
  rest <- list(nTrain = training_rows, keep.data = FALSE, verbose = FALSE)
  fit <- quietly(do.call(gbm::gbm.fit, c(arguments, rest)))

  # The columns of pretty.gbm.tree, over all trees. Nodes count from 0 within their tree.
  column <- function(i) unlist(lapply(fit$trees, `[[`, i))
  list(
    base = fit$initF,
    sizes = vapply(fit$trees, function(tree) length(tree[[1]]), 0L),
    input = column(1), value = column(2), left = column(3), right = column(4),
    missing = column(5), gain = column(6),
    is_unordered = fit$var.type > 0,
    list_lengths = as.integer(lengths(fit$c.splits)),
    level_sides = as.integer(unlist(fit$c.splits)),
    predictors = stats::predict(fit, features[checked, , drop = FALSE], n.trees = count)
  )
}

# A constant feature is never split on, as in every other learner.
quietly <- function(fitting) {
  withCallingHandlers(fitting, warning = function(w) {
    if (grepl("has no variation", conditionMessage(w))) invokeRestart("muffleWarning")
  })
}

# The number of trees with the least cross-validated loss, by gbm()'s own folds and draws.
# gbm() seeds each fold. Unless it has one core it does so in other processes, which leaves the
# draws of the final fit as they were. Here no process is started, and the draws are put back.
best_count <- function(arguments, training_rows, folds, stratify, one_core) {
  rows <- seq_len(training_rows)
  fold <- gbm::getCVgroup(arguments$distribution, stratify, arguments$y, rows, folds, NULL)
  seeds <- as.integer(stats::runif(folds, -(2^31 - 1), 2^31))
  draws <- get(".Random.seed", globalenv())
  fits <- lapply(seq_len(folds), function(k) {
    suppressPackageStartupMessages(gbm::gbmDoFold(
      k, rows, arguments$x, arguments$y, arguments$offset, arguments$distribution, arguments[["w"]],
      arguments$var.monotone, arguments$n.trees, arguments$interaction.depth,
      arguments$n.minobsinnode, arguments$shrinkage, arguments$bag.fraction, fold,
      names(arguments$x), "y", NULL, seeds
    ))
  })
  if (!one_core) assign(".Random.seed", draws, globalenv())
  which.min(gbm::gbmCrossValErr(fits, folds, fold, training_rows, arguments$n.trees))
}

# predict.gbm's linear predictor, from a model that is rebuilt from what fit_gbm gives.
predict_gbm <- function(features, levels, base, sizes, input, value, left, right, missing,
                        is_unordered, list_lengths, level_sides) {
  loadNamespace("gbm")
  trees <- lapply(split(seq_along(input), rep(seq_along(sizes), sizes)), function(nodes) {
    list(
      as.integer(input[nodes]), as.double(value[nodes]), as.integer(left[nodes]),
      as.integer(right[nodes]), as.integer(missing[nodes])
    )
  })
  model <- list(
    initF = base, trees = trees, n.trees = length(trees), num.classes = 1,
    c.splits = split(as.integer(level_sides), rep(seq_along(list_lengths), list_lengths)),
    var.levels = levels, var.type = as.integer(is_unordered) * lengths(levels),
    distribution = list(name = "gaussian")
  )
  stats::predict(structure(model, class = "gbm"), features, n.trees = length(trees))
}
