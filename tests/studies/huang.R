# Huang's five GLM premiums in plain R, from the data frame `policies`. It shares no code with the
# product: it has its own remover, counts with an offset in days, and gets MC from coefficients.
set.seed(14)
invisible(runif(10 * nrow(policies)))
d <- policies[-(1:21), ]
d$Bonus <- (d$Bonus + 60) / 10
d$Score <- fitted(glm(
  Indtppd > 0 ~ Type + Category + Occupation + Group2 + cut(Age, c(0, seq(22, 67, 5), Inf)),
  binomial, d
))

fixed <- d
for (name in c("Age", "Bonus", "Value", "Density", "Group1", "Score")) {
  x <- d[[name]]
  inner <- !(signif(x, 12) %in% signif(range(x), 12))
  x[inner] <- jitter(x[inner], if (name == "Group1") 5 else 1)
  target <- rowMeans(sapply(split(x, d$Gender), quantile, 0:100 / 100))
  rank <- ave(x, d$Gender, FUN = function(own) ecdf(own)(own) * 100)
  fixed[[name]] <- target[findInterval(rank, 1:100 - 0.5, left.open = TRUE) + 1]
}
fixed$Bonus <- round(fixed$Bonus)
fixed$Group1 <- pmin(pmax(round(fixed$Group1), 1), 20)

premium <- function(rows, ...) {
  terms <- c("poly(Age, 4)", "log(Age)", "factor(Bonus)", "Density", "Score", ...)
  counts <- glm(
    reformulate(c(terms, "factor(Group1)", "offset(log(Exppdays))"), "Numtppd"), poisson, rows
  )
  costs <- glm(reformulate(terms, "Indtppd / Numtppd"), Gamma("log"), rows[rows$Indtppd > 0, ])
  list(
    price = fitted(counts) / rows$Exppdays * 365 * predict(costs, rows, type = "response"),
    male = c(coef(counts)["GenderMale"], coef(costs)["GenderMale"])
  )
}
full <- premium(d, "Gender")
unaware <- premium(d)$price
level <- function(price) price / sum(price) * sum(unaware)
result <- list(
  Score = d$Score,
  Age_repaired = fixed$Age,
  Bonus_repaired = fixed$Bonus,
  Value_repaired = fixed$Value,
  Density_repaired = fixed$Density,
  Group1_repaired = fixed$Group1,
  Score_repaired = fixed$Score,
  glm_M0 = full$price,
  glm_MU = unaware,
  glm_MDP = level(premium(fixed)$price),
  glm_MCDP = level(premium(transform(d, Score = fixed$Score))$price),
  # Gender is a constant factor, so any mix is the women's price up to the level.
  glm_MC = level(full$price / exp(sum(full$male) * (d$Gender == "Male")))
)
