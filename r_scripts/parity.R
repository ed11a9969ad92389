# A whole pricing job in plain R, as the witness for `fairprice parity`.
#
# In a folder that parity wrote, run:  Rscript parity.R
# It reads job.R and data.csv, and writes every stage of its work to results/. It shares no code
# with the scripts by which the product fits.

# Data --------------------------------------------------------------------------------------------

as_label <- function(x) {
  if (!is.numeric(x)) return(as.character(x))
  ifelse(x == round(x), sprintf("%.0f", x + 0), sprintf("%.15g", x))
}

prepare_feature <- function(raw, steps) {
  x <- raw[[steps$source]]
  if (steps$numeric) x <- pmin(pmax(as.numeric(x), steps$floor), steps$cap)
  if (steps$log) x <- log(x)
  if (is.null(steps$levels)) return(x)
  x <- if (is.null(steps$bands)) as_label(x) else as.character(
    cut(x, steps$bands, steps$band_labels, right = steps$right, include.lowest = TRUE)
  )
  recoded <- match(x, steps$recode_from)
  x[!is.na(recoded)] <- steps$recode_to[na.omit(recoded)]
  factor(x, steps$levels)
}

add_amounts <- function(raw, job) {
  claims <- read.csv("claims.csv", colClasses = c("character", "numeric"), encoding = "UTF-8")
  claims <- claims[which(claims$amount > 0), ]
  by_policy <- function(x) as.numeric(tapply(x, factor(claims$key, raw$.key), sum, default = 0))
  raw$.amount <- by_policy(claims$amount)
  raw$.capped <- by_policy(pmin(claims$amount, job$claim_cap))
  raw$.paid <- by_policy(rep(1, nrow(claims)))
  raw
}

training_rows <- function(job) {
  raw <- read.csv("data.csv", colClasses = job$columns, na.strings = "", encoding = "UTF-8")
  raw$.row <- seq_len(nrow(raw))
  if (job$joined) raw <- add_amounts(raw, job)
  raw <- raw[which(eval(job$filter, raw) & !raw$.held_out), , drop = FALSE]
  d <- data.frame(.row = raw$.row, .years = as.numeric(raw[[job$exposure]]) / job$per_year)
  for (name in names(job$features)) d[[name]] <- prepare_feature(raw, job$features[[name]])
  d$.main <- if (is.null(job$response)) raw$.capped else as.numeric(raw[[job$response]])
  if (job$joined) {
    d[c(".observed", ".capped", ".paid")] <- raw[c(".amount", ".capped", ".paid")]
  } else if (!is.null(job$amount)) {
    d$.observed <- d$.capped <- pmax(as.numeric(raw[[job$amount]]), 0, na.rm = TRUE)
    d$.paid <- d$.main
  } else {
    d$.observed <- d$.capped <- d$.main
  }
  d$.known <- 1
  for (relativity in job$relativities) d$.known <- d$.known * eval(relativity, d)
  d
}

# Without fairmodels the product's repaired features are taken on trust, and the result says so.
repaired_rows <- function(d, job, group) {
  if (nzchar(system.file(package = "fairmodels"))) {
    source("repair.R", local = TRUE)
    ranks <- data.frame(lapply(d[job$repair], as.numeric))
    values <- remove_disparate_impact(ranks, group, job$repair, job$lambda)
    save_table(values, "repaired")
  } else {
    values <- read.csv("repaired_by_python.csv")
  }
  for (name in job$repair) {
    known <- levels(d[[name]])
    x <- values[[name]]
    d[[name]] <- if (is.null(known)) x else factor(known[ceiling(x - 0.5)], known)
  }
  d
}

# R does not estimate a debiased part's offset. It is given one for each row, in every group.
with_offsets <- function(d, parts, group) {
  d$.group <- as.integer(group)
  for (name in parts) {
    d[[paste0(".offsets_", name)]] <- unname(as.matrix(read.csv(paste0(name, "_offset.csv"))))
  }
  d
}

offset_factor <- function(name, d) {
  by_group <- d[[paste0(".offsets_", name)]]
  if (is.null(by_group)) 1 else by_group[cbind(seq_len(nrow(d)), d$.group)]
}

# Models ------------------------------------------------------------------------------------------

fit_part <- function(d, part, name) {
  d$.debiased <- offset_factor(name, d)
  if (part$severity) {
    d <- d[d$.main > 0 & d$.observed > 0, , drop = FALSE]
    d$.y <- d$.capped / d$.paid
    d$.w <- if (part$equal_weights) 1 else d$.paid
    d$.offset <- log(d$.debiased)
  } else {
    d$.y <- if (part$counts) d$.main else d$.main / d$.years
    d$.w <- if (part$counts) 1 else d$.years
    d$.offset <- log(d$.known * d$.debiased * if (part$counts) d$.years else 1)
  }
  run <- function(call) eval(call, list(d = d))
  fit <- try(run(part$call), silent = TRUE)
  if (has_converged(fit)) fit else run(restarted(part$call, d))
}

has_converged <- function(fit) {
  if (inherits(fit, "try-error")) return(FALSE)
  if (inherits(fit, "bam")) return(fit$iter < fit$control$maxit)
  inherits(fit, "gbm") || fit$converged
}

# R starts at the observed values, from which heavy-tailed amounts can send it astray. A GAM starts
# again from one rate for all. glm never halves a step, so it starts from the optimum, found by gam.
restarted <- function(call, d) {
  if (is.null(call$family)) return(call)
  start <- exp(d$.offset) * sum(d$.w * d$.y) / sum(d$.w * exp(d$.offset))
  family <- eval(call$family)
  if (identical(call[[1]], quote(glm))) {
    x <- qr(model.matrix(eval(call[[2]]), droplevels(d)), tol = 1e-11)
    d$.x <- qr.Q(x)[, seq_len(x$rank), drop = FALSE]
    start <- fitted(gam(.y ~ .x - 1 + offset(.offset), family, d,
      weights = .w, mustart = start, scale = 1, control = gam.control(epsilon = 1e-13)
    ))
    call$epsilon <- 1e-8
  }
  family$initialize <- bquote({
    eval(.(family$initialize))
    if (length(y) == .(nrow(d))) mustart <- .(as.numeric(start))
  })
  call$family <- family
  call
}

rate_of <- function(fit, d) {
  d$.offset <- 0
  # predict.gbm warns that it leaves the offset out, which is what gives an annual rate.
  if (inherits(fit, "gbm")) return(exp(suppressWarnings(predict(fit, d, fit$n.trees))))
  # By default predict.bam rounds each batch's features anew.
  if (inherits(fit, "bam")) return(as.numeric(predict(fit, d, type = "response", discrete = FALSE)))
  # predict.lm warns of every rank-deficient fit; the product has already said which columns.
  as.numeric(suppressWarnings(predict(fit, d, type = "response")))
}

model_rate <- function(fits, d) {
  factors <- c(lapply(fits, rate_of, d), lapply(names(fits), offset_factor, d))
  Reduce(`*`, factors) * d$.known * sum(d$.observed) / sum(d$.capped)
}

# A coefficient is unique unless it takes part in a combination of columns that is zero.
is_unique <- function(fit) {
  size <- length(coef(fit))
  if (!inherits(fit, "gam") || isTRUE(fit$rank == size)) return(rep(TRUE, size))
  scaled <- svd(sweep(fit$R, 2, pmax(sqrt(colSums(fit$R^2)), 1e-300), "/"), nu = 0)
  rowSums(abs(scaled$v[, scaled$d < 1e-9 * scaled$d[1], drop = FALSE])) < 1e-6
}

save_fit <- function(fit, d, name) {
  d <- d[seq(1, nrow(d), by = nrow(d) %/% 2000 + 1), , drop = FALSE]
  d$.offset <- 0
  design <- if (inherits(fit, "gam")) predict.gam(fit, d, type = "lpmatrix") else {
    terms <- delete.response(terms(fit))
    model.matrix(terms, model.frame(terms, d, xlev = fit$xlevels))
  }
  save_table(data.frame(unname(design)), paste0(name, "-design"))
  save_table(
    data.frame(
      name = names(coef(fit)), estimate = unname(coef(fit)), unique = is_unique(fit),
      std_error = sqrt(pmax(diag(vcov(fit)), 0)),
      score = if (inherits(fit, "gam")) as.numeric(fit$gcv.ubre) else NA
    ),
    paste0(name, "-coefficients")
  )
}

# Premiums ----------------------------------------------------------------------------------------

balanced <- function(price, d, how) {
  missing <- sum(d$.observed) - sum(price * d$.years)
  switch(how,
    none = price,
    uniform = price + missing / sum(d$.years),
    price * sum(d$.observed) / sum(price * d$.years)
  )
}

discrimination_free <- function(fits, d, job, group) {
  rates <- sapply(levels(group), function(level) {
    for (name in job$protected) d[[name]] <- d[[name]][match(level, group)]
    d$.group <- match(level, levels(group))
    model_rate(fits, d)
  })
  sizes <- switch(job$mix, exposure = tapply(d$.years, group, sum), rows = table(group), equal = 1)
  shares <- proportions(rep_len(as.numeric(sizes), nlevels(group)))
  if (job$balance != "tilt") return(balanced(drop(rates %*% shares), d, job$balance))
  excess <- drop(d$.years %*% rates) / sum(d$.observed) - 1
  tilted <- function(b) proportions(shares * exp(b * excess - max(b * excess)))
  gap <- function(b) sum(tilted(b) * excess)
  b <- if (abs(gap(0)) < 1e-12) 0 else uniroot(gap, c(-1, 1), extendInt = "upX", tol = 1e-13)$root
  drop(rates %*% tilted(b))
}

# Metrics -----------------------------------------------------------------------------------------

# Rounding restores the ties that a matrix product can break in the last bit.
concentration <- function(actual, price, w) {
  sums <- rowsum(cbind(w, w * actual), signif(price, 12))
  curve <- c(0, cumsum(sums[, 2])) / sum(sums[, 2])
  0.5 - sum(sums[, 1] * (head(curve, -1) + curve[-1]) / 2) / sum(w)
}

measure <- function(price, d, power, group) {
  y <- d$.observed / d$.years
  w <- d$.years
  family <- if (power == 1) poisson() else if (power == 2) Gamma() else mgcv::Tweedie(power)
  means <- tapply(price * w, group, sum) / tapply(w, group, sum)
  data.frame(
    deviance = sum(family$dev.resids(y, price, w)) / sum(w),
    rmse = sqrt(weighted.mean((y - price)^2, w)),
    mae = weighted.mean(abs(y - price), w),
    gini = concentration(y, price, w) / concentration(y, y, w),
    balance = sum(price * w) / sum(y * w),
    ratio = means[[2]] / means[[1]]
  )
}

# The job -----------------------------------------------------------------------------------------

as_text <- function(table) {
  table[] <- lapply(table, function(x) {
    if (is.double(x)) ifelse(is.na(x), NA, sprintf("%.17g", x)) else as.character(x)
  })
  table
}

save_table <- function(table, name) {
  write.csv(as_text(table), file.path("results", paste0(name, ".csv")), row.names = FALSE, na = "")
}

run_variant <- function(models, variant, rows, job, group) {
  d <- rows$best_estimate
  fits <- Map(function(parts, model) {
    Map(function(part, name) {
      fit <- fit_part(rows[[model]], part, name)
      if (!inherits(fit, "gbm")) save_fit(fit, rows[[model]], paste(variant, model, name, sep = "-"))
      fit
    }, parts, names(parts))
  }, models, names(models))
  prices <- data.frame(Map(model_rate, fits, rows[names(fits)]))
  if (!is.null(prices$repaired)) prices$repaired <- balanced(prices$repaired, d, job$balance)
  prices$discrimination_free <- discrimination_free(fits$best_estimate, d, job, group)
  if (!is.null(job$total)) prices[] <- lapply(prices, function(p) p * job$total / sum(p * d$.years))
  save_table(prices, paste0(variant, "-premiums"))
  measures <- do.call(rbind, lapply(prices, measure, d, job$power, group))
  save_table(data.frame(premium = names(prices), measures), paste0(variant, "-metrics"))
}

run_in_stages <- function(job) {
  d <- training_rows(job)
  save_table(d, "data")
  codes <- lapply(d[job$protected], as.integer)
  group <- interaction(codes, drop = TRUE, lex.order = TRUE)
  rows <- list(best_estimate = with_offsets(d, job$debiased, group), unaware = d)
  if (length(job$repair)) rows$repaired <- repaired_rows(d, job, group)
  for (variant in names(job$variants)) run_variant(job$variants[[variant]], variant, rows, job, group)
}

main <- function() {
  suppressMessages(library(mgcv))
  if (!l10n_info()$`UTF-8`) Sys.setlocale("LC_CTYPE", "C.UTF-8")
  job <- eval(parse("job.R", encoding = "UTF-8"))
  unlink(Sys.glob("results/*.csv"))
  dir.create("results", showWarnings = FALSE)
  if (isTRUE(job$as_written)) {
    source("parity_written.R")
    run_as_written(job)
  } else {
    run_in_stages(job)
  }
  used <- intersect(c("mgcv", "gbm", "rpart"), loadedNamespaces())
  versions <- vapply(used, function(name) packageDescription(name)$Version, "")
  cat(R.version.string, "with", paste(used, versions, collapse = " and "), "\n")
}

if (sys.nframe() == 0L) main()
