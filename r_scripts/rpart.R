# Fits an rpart tree, and predicts from one that was fitted elsewhere.

source("trees.R", local = TRUE)

# `control` holds arguments of rpart.control. `checked` are the rows whose predictions are wanted.
fit_rpart <- function(values, level_counts, ordered, y, offset, weights, method, parms, control,
                      cost, prune_cp, checked) {
  data <- as_features(values, level_counts, ordered)
  features <- names(data)
  data$.y <- y
  data$.offset <- offset
  data$.weights <- weights
  arguments <- list(
    stats::reformulate(c(features, if (!is.null(offset)) "offset(.offset)"), ".y"),
    data = quote(data), method = method, y = FALSE,
    # Cross-validation only fills in the table of cp, and leaves the tree as it is.
    control = do.call(rpart::rpart.control, c(control, list(xval = 0)))
  )
  if (!is.null(weights)) arguments$weights <- quote(.weights)
  if (length(parms)) arguments$parms <- parms
  arguments$cost <- cost
  fit <- do.call(rpart::rpart, arguments)
  if (!is.null(prune_cp)) fit <- rpart::prune(fit, prune_cp)

  frame <- fit$frame
  predictions <- stats::predict(fit, data[checked, , drop = FALSE])
  is_class <- method == "class"
  list(
    number = as.integer(row.names(frame)), is_leaf = frame$var == "<leaf>", rows = frame$n,
    deviance = frame$dev, prediction = if (is_class) unname(frame$yval2[, 5]) else frame$yval,
    competitors = as.integer(frame$ncompete), surrogates = as.integer(frame$nsurrogate),
    split_input = match(rownames(fit$splits), features) - 1L,
    split_kind = as.integer(fit$splits[, "ncat"]), split_at = as.double(fit$splits[, "index"]),
    level_sides = if (is.null(fit$csplit)) integer() else fit$csplit,
    predictions = unname(if (is_class) predictions[, 2] else predictions)
  )
}

# predict.rpart's values, from a tree that is rebuilt from what fit_rpart gives.
predict_rpart <- function(features, levels, use_surrogates, number, is_leaf, rows, prediction,
                          competitors, surrogates, split_input, split_kind, split_at, level_sides) {
  if (is_leaf[1]) return(rep(prediction[1], nrow(features)))
  loadNamespace("rpart")
  names(levels) <- names(features)
  splits <- cbind(count = 0, ncat = split_kind, improve = 0, index = split_at, adj = 0)
  rownames(splits) <- names(features)[split_input + 1]
  tree <- list(
    frame = data.frame(
      row.names = as.integer(number), var = ifelse(is_leaf, "<leaf>", "split"), n = rows,
      yval = prediction, ncompete = competitors, nsurrogate = surrogates
    ),
    terms = stats::terms(stats::reformulate(names(features))),
    splits = splits, control = list(usesurrogate = use_surrogates)
  )
  if (length(level_sides)) tree$csplit <- level_sides
  tree <- structure(tree, xlevels = Filter(length, levels), class = "rpart")
  unname(stats::predict(tree, features))
}
