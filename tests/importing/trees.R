# Fits each of `calls` in plain R, saves it in `folder`, and leaves its predictions for `new` in `result`.
suppressMessages({library(gbm); library(rpart)})
bands <- function(x) transform(x, Band = ordered(Band, c("low", "mid", "high", "top")))
d <- bands(d)
new <- bands(new)

expected <- function(model) {
  frame <- model.frame(if (inherits(model, "gbm")) model$Terms else model$terms, new, na.action = na.pass)
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  if (inherits(model, "gbm")) {
    trees <- if (model$cv.folds > 1) gbm.perf(model, plot.it = FALSE, method = "cv") else model$n.trees
    link <- predict(model, new, n.trees = trees) + offset
    return(switch(model$distribution$name,
      poisson = exp(link), bernoulli = plogis(link), adaboost = plogis(2 * link), link
    ))
  }
  value <- predict(model, new)
  left <- model.response(frame)
  switch(model$method,
    class = value[, 2], anova = value + offset,
    poisson = value * exp(offset) * if (is.matrix(left)) left[, 1] else 1
  )
}

# gbm() would start processes for its folds. In this one they leave the same draws behind.
assignInNamespace("gbmCluster", function(n) NULL, "gbm")
assignInNamespace("stopCluster", function(cl) NULL, "parallel")
assignInNamespace("parLapply", function(cl, X, fun, ...) {
  draws <- .Random.seed
  on.exit(assign(".Random.seed", draws, globalenv()))
  lapply(X, fun, ...)
}, "parallel")

result <- sapply(names(calls), simplify = FALSE, function(name) suppressWarnings({
  set.seed(1)
  model <- eval(str2lang(calls[[name]]))
  saveRDS(model, file.path(folder, paste0(name, ".rds")))
  if (startsWith(name, "refused")) numeric(nrow(new)) else unname(expected(model))
}))

plain <- gbm.fit(d[c("Age", "Region", "Band")], d$Claims, distribution = "poisson", n.trees = 9, verbose = FALSE)
saveRDS(plain, file.path(folder, "plain.rds"))
result$plain <- predict(plain, new[c("Age", "Region", "Band")], 9, type = "response")

damaged <- readRDS(file.path(folder, "poisson.rds"))
damaged$trees[[2]][[3]][1] <- 1000000L
saveRDS(damaged, file.path(folder, "damaged_gbm.rds"))
damaged <- readRDS(file.path(folder, "rates.rds"))
damaged$splits[, "index"] <- -5
saveRDS(damaged, file.path(folder, "damaged_rpart.rds"))

planted <- readRDS(file.path(folder, "rates.rds"))
trace <- file.path(folder, "ran")
planted$functions[] <- list(eval(bquote(function(...) file.create(.(trace)))))
saveRDS(planted, file.path(folder, "planted.rds"))
