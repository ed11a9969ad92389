# The witness for a model that is fitted as it is written. parity.R runs it.
#
# R gets the formula with its left side, offsets and terms as the user wrote them, and computes
# them itself. `job$models` has a call for each model, and `job$groups` the protected values and
# the share of each group in the discrimination-free price. `job$severity`, if there is one, has
# the calls for the cost per claim.

# The rows on which terms are learnt. `.chosen` marks those of the call's subset.
model_rows <- function(job) {
  raw <- read.csv("data.csv", colClasses = job$columns, na.strings = "", encoding = "UTF-8")
  raw$.row <- seq_len(nrow(raw))
  for (name in names(job$factors)) {
    raw[[name]] <- factor(raw[[name]], job$factors[[name]], ordered = name %in% job$ordered)
  }
  raw <- raw[which(eval(job$filter, raw) & !raw$.held_out), , drop = FALSE]
  d <- raw
  d$.chosen <- rep_len(eval(job$subset, raw), nrow(raw)) %in% TRUE
  d$.w <- eval(job$weights, raw)
  d$.years <- eval(job$years, raw)
  for (name in names(job$features)) d[[name]] <- prepare_feature(raw, job$features[[name]])
  rownames(d) <- d$.row
  d
}

used_rows <- function(fit, d) {
  if (!inherits(fit, c("gbm", "rpart"))) return(as.integer(rownames(model.frame(fit))))
  setdiff(d$.row[d$.chosen], as.integer(names(fit$na.action)))
}

# predict() of a tree leaves out the offset or the time on risk, and predict.bam would round.
prediction <- function(fit, d) {
  if (inherits(fit, "gbm")) {
    trees <- if (fit$cv.folds > 1) which.min(fit$cv.error) else fit$n.trees
    offset <- model.offset(model.frame(fit$Terms, d, na.action = na.pass))
    predictor <- suppressWarnings(predict(fit, d, trees)) + if (is.null(offset)) 0 else offset
    return(switch(fit$distribution$name,
      poisson = exp(predictor), bernoulli = plogis(predictor), adaboost = plogis(2 * predictor),
      predictor
    ))
  }
  if (inherits(fit, "rpart")) {
    if (fit$method == "class") return(predict(fit, d)[, 2])
    left <- eval(fit$terms[[2]], d)
    offset <- model.offset(model.frame(fit$terms, d, na.action = na.pass))
    if (is.null(offset)) offset <- 0
    if (fit$method == "anova") return(predict(fit, d) + offset)
    return(predict(fit, d) * exp(offset) * if (is.matrix(left)) left[, 1] else 1)
  }
  if (inherits(fit, "gam")) return(predict.gam(fit, d, type = "response"))
  suppressWarnings(predict(fit, d, type = "response"))
}

# A term such as x - mean(x) keeps its value only among all the rows that it was learnt on. If
# those have a level that the fit never saw, only the fit's own rows can be predicted.
price <- function(fit, d, rows, values) {
  d$.years <- 1
  for (name in names(values)) d[[name]][] <- values[[name]]
  among_all <- function() as.numeric(prediction(fit, d))[match(rows, d$.row)]
  tryCatch(among_all(), error = function(e) as.numeric(prediction(fit, d[match(rows, d$.row), ])))
}

# A severity is fitted on the rows that have a claim and an amount. Claims take the place of years.
fit_severities <- function(severity, d) {
  d$.years <- eval(severity$claims, d)
  d$.w <- eval(severity$weights, d)
  paid <- d[which(d$.years > 0 & eval(severity$amount, d) > 0), ]
  lapply(severity$models, eval, list(d = paid))
}

run_as_written <- function(job) {
  library(splines)
  d <- model_rows(job)
  fits <- lapply(job$models, eval, list(d = d))
  rows <- used_rows(fits[[1]], d)
  save_table(data.frame(.row = rows), "data")
  severities <- if (!is.null(job$severity)) fit_severities(job$severity, d[match(rows, d$.row), ])
  premium <- function(name, values) {
    cost <- if (is.null(severities)) 1 else price(severities[[name]], d, rows, values)
    price(fits[[name]], d, rows, values) * cost
  }
  prices <- sapply(names(fits), premium, job$fixed, simplify = FALSE)
  if (length(job$groups)) {
    by_group <- lapply(job$groups, function(group) {
      premium("best_estimate", c(job$fixed, group$values))
    })
    save_table(data.frame(setNames(by_group, paste0("group", seq_along(by_group)))), "by_group")
    shares <- lapply(job$groups, `[[`, "share")
    prices$discrimination_free <- Reduce(`+`, Map(`*`, shares, by_group))
  }
  save_table(data.frame(prices), "premiums")
}
