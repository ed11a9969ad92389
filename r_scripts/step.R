# Chooses a GLM's terms with R's step or MASS's stepAIC.
#
# `right_side` has all the terms that may be used. `first` and `lower` are positions among them:
# those of the model at which the search starts, and those that must stay. The other arguments are
# those of fit_glm in glm.R, and of step.
source("common.R", local = TRUE)

choose_terms <- function(data, right_side, variables, family, is_lm, tolerance, max_iterations,
                         first, lower, direction, k, steps, is_mass) {
  upper <- model_formula(right_side, data)
  every_term <- stats::terms(upper, keep.order = TRUE)
  # step refits a model by evaluating its call again, where its formula was made.
  home <- list2env(list(rows = data), parent = environment(upper))
  with_terms <- function(positions) {
    labels <- attr(every_term, "term.labels")[unlist(positions)]
    intercept <- if (attr(every_term, "intercept")) "1" else "0"
    formula <- model_formula(paste(c(intercept, labels), collapse = " + "), data)
    environment(formula) <- home
    formula
  }

  call <- bquote(stats::lm(.(with_terms(first)), data = rows, weights = .weights))
  if (!is_lm) {
    call$control <- stats::glm.control(epsilon = tolerance, maxit = max_iterations)
    if (family$name == "negative_binomial" && is.null(family[["shape"]])) {
      call[[1]] <- quote(glm.nb)
      home$glm.nb <- MASS::glm.nb
      call$link <- family$link
      call$init.theta <- family$first_shape
    } else {
      call[[1]] <- quote(stats::glm)
      call$family <- model_family(family)
    }
  }
  home$search <- if (is_mass) MASS::stepAIC else stats::step
  scope <- list(lower = with_terms(lower), upper = upper)
  # The chosen model is fitted once more, and gives its own warnings then.
  chosen <- suppressWarnings({
    home$fit <- eval(call, home)
    eval(bquote(
      search(fit, .(scope), direction = .(direction), k = .(k), steps = .(steps), trace = 0)
    ), home)
  })
  list(kept = as.integer(match(term_keys(stats::terms(chosen)), term_keys(every_term))))
}

# A term is the set of its variables: R may write a:b as b:a once a has been dropped and added.
term_keys <- function(terms) {
  factors <- attr(terms, "factors")
  key <- function(label) paste(sort(rownames(factors)[factors[, label] > 0]), collapse = ":")
  vapply(attr(terms, "term.labels"), key, "")
}
