# mgcv's smooths as plain numbers, for fitted and imported models alike.
#
# `variables` gives, for each name by which R knows a variable, the user's own.

term_label <- function(smooth, variables) {
  inside <- paste(variables[smooth$term], collapse = ",")
  by <- if (smooth$by != "NA") paste0(":", variables[[smooth$by]])
  paste0(sub("\\(.*", "", smooth$label), "(", inside, ")", by)
}

smooth_label <- function(smooth, variables) paste0(term_label(smooth, variables), smooth$by.level)

# A smooth's columns are the tensor product of its margins' raw bases, times `transform`, which
# gathers mgcv's constraints and reparameterisations.
export_smooth <- function(smooth, variables) {
  tensor <- inherits(smooth, "tensor.smooth")
  margins <- if (inherits(smooth, c("tensor.smooth", "t2.smooth"))) smooth$margin else list(smooth)
  transform <- NULL
  if (inherits(smooth, "fs.interaction")) {
    margins <- margins_by_level(smooth)
    transform <- kronecker(diag(length(smooth$flev)), smooth$P)
  } else if (!inherits(smooth, "random.effect")) {
    maps <- lapply(seq_along(margins), function(i) {
      size <- basis_size(margins[[i]])
      map <- if (tensor && smooth$mc[i]) constraints(margins[[i]], size)$map else diag(size)
      if (i <= length(smooth$XP) && !is.null(smooth$XP[[i]])) map %*% smooth$XP[[i]] else map
    })
    transform <- Reduce(kronecker, maps)
    if (inherits(smooth, "t2.smooth")) transform <- t2_columns(smooth)
    if (inherits(smooth, "mrf.smooth") && !is.null(smooth[["P"]])) transform <- smooth$P
    centring <- constraints(smooth, ncol(transform))
    transform <- transform %*% centring$map
    if (any(centring$shift != 0)) {
      ones <- Reduce(kronecker, lapply(margins, constant_weights))
      transform <- transform + c(ones) %o% centring$shift
    }
  }
  list(
    label = smooth_label(smooth, variables),
    margins = lapply(margins, export_basis, variables),
    by = if (smooth$by != "NA") variables[[smooth$by]],
    level = smooth$by.level,
    transform = transform
  )
}

# A smooth with bs = "fs" repeats one basis for each level of its factor.
margins_by_level <- function(smooth) {
  curve <- smooth
  curve[c("term", "dim", "bs.dim")] <- with(smooth$base, list(term, length(term), bs.dim))
  class(curve) <- smooth$base$bs
  list(structure(list(term = smooth$fterm), class = "random.effect"), curve)
}

# t2 takes its own selection of the products of its margins' columns. mgcv makes it here from one
# row for each product of the raw bases, the last margin changing fastest.
t2_columns <- function(smooth) {
  products <- rev(expand.grid(lapply(rev(smooth$P), function(map) seq_len(nrow(map)))))
  columns <- Map(function(map, rows) map[rows, , drop = FALSE], smooth$P, products)
  ranks <- vapply(smooth$margin, function(margin) as.numeric(margin$rank), numeric(1))
  selected <- asNamespace("mgcv")$t2.model.matrix(columns, ranks, smooth$full, smooth[["ord"]])
  matrix(selected, nrow(selected))
}

# A cyclic spline's two ends share one coefficient.
basis_size <- function(smooth) {
  if (inherits(smooth, "mrf.smooth")) return(nlevels(smooth$knots))
  if (inherits(smooth, "cyclic.smooth")) smooth$bs.dim - 1 else smooth$bs.dim
}

# The matrix by which mgcv takes a basis to its identifiable form. It is found by having mgcv
# apply the smooth's constraints to an identity matrix, which is the basis of a random effect.
# bam centres a smooth by subtracting each column's mean instead, which is the shift.
constraints <- function(smooth, size) {
  smooth[c("term", "dim", "by", "form")] <- list("f", 1, "NA", ~ f - 1)
  class(smooth) <- "random.effect"
  identity <- data.frame(f = factor(seq_len(size)))
  shifted <- matrix(mgcv::PredictMat(smooth, identity), nrow = size)
  if (inherits(attr(smooth, "qrc"), "sweepDrop")) attr(smooth, "qrc")[-1] <- 0
  map <- matrix(mgcv::PredictMat(smooth, identity), nrow = size)
  list(map = map, shift = shifted[1, ] - map[1, ])
}

# The weights with which a basis's functions add up to 1 everywhere.
constant_weights <- function(smooth) {
  if (inherits(smooth, "duchon.spline")) return(c(rep(0, ncol(smooth$UZ)), !rowSums(powers(smooth))))
  if (is.null(smooth$UZ)) return(rep(1, basis_size(smooth)))
  constant <- smooth$UZ[nrow(smooth$Xu) + 1, ]
  constant / sum(constant^2)
}

# The exponent of each variable in each monomial of a Duchon spline.
powers <- function(smooth) asNamespace("mgcv")$poly.pow(smooth$p.order[1], smooth$dim)

export_basis <- function(smooth, variables) {
  basis <- switch(class(smooth)[1],
    cr.smooth = ,
    cs.smooth = list(kind = "natural", knots = as.numeric(smooth$xp)),
    cyclic.smooth = list(kind = "cyclic", knots = as.numeric(smooth$xp)),
    pspline.smooth = list(kind = "b_splines", knots = as.numeric(smooth$knots), order = smooth$m[1]),
    Bspline.smooth = list(
      kind = "b_splines", knots = as.numeric(smooth$knots), order = smooth$m[1] - 1
    ),
    cpspline.smooth = list(
      kind = "cyclic_b_splines", knots = sort(as.numeric(smooth$knots)), order = smooth$m[1]
    ),
    duchon.spline = list(
      kind = "duchon", knots = smooth$knt, shift = as.numeric(smooth$shift), mixing = smooth$UZ,
      order = 2 * sum(smooth$p.order) - smooth$dim, monomials = powers(smooth)
    ),
    mrf.smooth = list(kind = "regions", levels = levels(smooth$knots)),
    random.effect = list(kind = "random"),
    tprs.smooth = ,
    ts.smooth = list(
      kind = "thin_plate", knots = smooth$Xu, shift = as.numeric(smooth$shift), mixing = smooth$UZ,
      order = if (2 * smooth$p.order[1] > smooth$dim) smooth$p.order[1] else (smooth$dim + 3) %/% 2
    ),
    stop("a smooth of class ", class(smooth)[1], " cannot be saved", call. = FALSE)
  )
  c(basis, list(variables = unname(variables[smooth$term])))
}
