# The parts of Huang's case study that only R can redo exactly: its random numbers and the two
# logistic scores. The order of the draws decides every later digit.

# The fitted probability of a logistic regression.
probability <- function(outcome, predictors) {
  fitted <- unname(glm(outcome ~ ., binomial, cbind(outcome, predictors))$fitted.values)
  # A BLAS may round equal rows differently, and the number of draws depends on which rows tie.
  cell <- do.call(paste, predictors)
  fitted[match(cell, cell)]
}

# Breaks ties with noise, but leaves the lowest and the highest value where they are.
untie <- function(x, factor) {
  inner <- x > min(x) & x < max(x)
  replace(as.numeric(x), inner, jitter(x[inner], factor))
}

# `policies` is all of pg15training, with Bonus as a rank and the factor AgeBand. The results cover
# the rows after the first `dropped`.
scores_and_noise <- function(policies, dropped) {
  set.seed(14)
  # Ten coins for every row, dropped or not. Five lean towards women, then five towards men.
  leaning <- rep(c("Female", "Male"), each = 5)
  coins <- vapply(
    leaning, function(gender) runif(nrow(policies)) < ifelse(policies$Gender == gender, 0.6, 0.4),
    logical(nrow(policies)),
    USE.NAMES = FALSE
  )
  kept <- seq_len(nrow(policies)) > dropped
  policies <- policies[kept, ]
  policies$Score <- probability(
    policies$Indtppd != 0, policies[c("Type", "Category", "Occupation", "Group2", "AgeBand")]
  )
  policies$Proxy <- probability(policies$Gender == "Female", as.data.frame(coins[kept, ]))
  # The paper does not repair the proxy. Its noise comes last, so the paper's draws stay the same.
  factors <- c(Age = 1, Bonus = 1, Value = 1, Density = 1, Group1 = 5, Score = 1, Proxy = 1)
  list(
    scores = policies[c("Score", "Proxy")],
    untied = as.data.frame(Map(untie, policies[names(factors)], factors))
  )
}
