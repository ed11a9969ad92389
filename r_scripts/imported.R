# R's own predictions from a model that was fitted elsewhere, against which an import is checked.
#
# R never reads the model's file. Python sends numbers, names and calls that the formula grammar has
# accepted, and the model is rebuilt from those.
source("smooths.R", local = TRUE)

# Variables ---------------------------------------------------------------------------------------

rebuilt_call <- function(tree) {
  switch(tree$kind,
    name = as.name(tree$name),
    ordered = bquote(ordered(.(as.name(tree$name)), levels(.(as.name(tree$name))))),
    value = tree$value,
    `NA` = NA,
    `NULL` = NULL,
    EMPTY = quote(expr = ),
    call = {
      arguments <- lapply(tree$arguments, rebuilt_call)
      names(arguments) <- unlist(tree$names)
      as.call(c(as.name(tree$name), arguments))
    }
  )
}

# Made-up rows may lie beyond a spline's knots or a logarithm's domain, of which R warns.
evaluated <- function(tree, data) {
  suppressWarnings(eval(rebuilt_call(tree), data, asNamespace("splines")))
}

plain_values <- function(trees, data) {
  lapply(trees, function(tree) {
    values <- evaluated(tree, data)
    if (is.numeric(values)) as.numeric(values) else as.character(values)
  })
}

# Additive models ---------------------------------------------------------------------------------

# As predict.glm and predict.gam: the model matrix times the coefficients, plus the offsets, through
# the inverse link. A row on which a variable is undefined gets NA.
predict_additive <- function(data, variables, offsets, order, products, intercept, smooths,
                             coefficients, link) {
  frame <- data[0]
  for (name in names(variables)) {
    values <- evaluated(variables[[name]]$tree, data)
    levels <- variables[[name]]$levels
    frame[[name]] <- if (is.null(levels)) values else factor(as.character(values), levels)
  }
  defined <- rep(TRUE, nrow(data))
  for (values in frame) defined <- defined & is.finite(rowSums(cbind(unclass(values))))
  frame <- frame[defined, , drop = FALSE]

  eta <- rep(NA_real_, nrow(data))
  if (any(defined)) {
    contrasts <- Filter(Negate(is.null), lapply(variables, `[[`, "contrast"))
    blocks <- c(
      list(parametric_matrix(frame, order, products, intercept, contrasts)),
      lapply(smooths, function(smooth) mgcv::PredictMat(rebuilt_smooth(smooth), frame))
    )
    eta[defined] <- do.call(cbind, blocks) %*% coefficients
  }
  for (offset in offsets) eta <- eta + as.numeric(evaluated(offset, data))
  eta[!is.finite(eta)] <- NA
  if (is.numeric(link)) eta^(1 / link) else stats::make.link(link)$linkinv(eta)
}

# `order` and `products` hold only Python's aliases. R orders an interaction's columns by where its
# variables first appear, so the formula begins by adding and removing them all.
parametric_matrix <- function(frame, order, products, intercept, contrasts) {
  all_of_them <- paste0("(", paste(order, collapse = " + "), ")")
  opening <- if (length(order)) paste(all_of_them, "-", all_of_them)
  right_side <- paste(c(opening, unlist(products), as.integer(intercept)), collapse = " + ")
  terms <- stats::terms(stats::as.formula(paste("~", right_side)), keep.order = TRUE)
  stats::model.matrix(terms, frame, contrasts.arg = if (length(contrasts)) contrasts)
}

deviance_of <- function(family, y, means, weights) {
  sum(getExportedValue("stats", family)()$dev.resids(y, means, weights))
}

# Smooths -----------------------------------------------------------------------------------------

exported_smooths <- function(smooths, variables) {
  lapply(smooths, function(smooth) export_smooth(rebuilt_smooth(smooth), unlist(variables)))
}

rebuilt_smooth <- function(plain) {
  smooth <- c(
    plain$numbers, plain$extras,
    list(term = plain$term, dim = length(plain$term), by = plain$by, label = plain$label)
  )
  smooth$by.level <- plain$level
  if (length(plain$margins)) smooth$margin <- lapply(plain$margins, rebuilt_smooth)
  switch(plain$class,
    tensor.smooth = smooth[c("mc", "XP")] <- list(smooth$mc != 0, as.list(plain$maps)),
    t2.smooth = smooth[c("full", "P")] <- list(smooth$full != 0, plain$maps),
    fs.interaction = smooth$dim <- length(smooth$base$term),
    mrf.smooth = smooth$knots <- factor(smooth$knots, smooth$knots),
    random.effect = {
      smooth$form <- stats::reformulate(paste(plain$term, collapse = ":"), intercept = FALSE)
    }
  )
  class(smooth) <- c(plain$class, "mgcv.smooth")
  for (name in names(plain$attributes)) attr(smooth, name) <- plain$attributes[[name]]
  attr(smooth, "qrc") <- rebuilt_constraint(plain$constraint)
  check_sizes(smooth)
  smooth
}

rebuilt_constraint <- function(plain) {
  if (is.null(plain$qr)) {
    return(if (is.null(plain$sweep)) plain$drop else structure(plain$sweep, class = "sweepDrop"))
  }
  stopifnot(plain$rank <= min(dim(plain$qr)), length(plain$qraux) == ncol(plain$qr))
  plain$rank <- as.integer(plain$rank)
  structure(plain, class = "qr")
}

# mgcv's compiled code trusts these sizes, and would read beyond the numbers of a damaged file.
check_sizes <- function(smooth) {
  if (inherits(smooth, "fs.interaction")) smooth <- margins_by_level(smooth)[[2]]
  k <- smooth$bs.dim
  if (inherits(smooth, c("cr.smooth", "cs.smooth"))) {
    stopifnot(isTRUE(k >= 3), length(smooth$xp) == k, length(smooth$F) == k^2, all(diff(smooth$xp) > 0))
  }
  if (inherits(smooth, c("tprs.smooth", "ts.smooth"))) {
    polynomials <- mgcv::null.space.dimension(smooth$dim, smooth$p.order[1])
    stopifnot(
      is.matrix(smooth$Xu), is.matrix(smooth$UZ), ncol(smooth$Xu) == smooth$dim, length(k) == 1,
      dim(smooth$UZ) == c(nrow(smooth$Xu) + polynomials, k)
    )
  }
}
