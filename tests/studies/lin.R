# Lin's three prices in plain R, from the data frame `policies`. The smoothing parameters are
# given, in mgcv's order. Without `sp`, these two calls find those in lin_summary.json.
policies <- transform(policies,
  w = Exppdays / 365,
  Bonus = cut(Bonus, c(-50, -40, -30, 10, 150), include.lowest = TRUE),
  Gender = relevel(Gender, "Male"),
  Category = relevel(Category, "Medium"),
  Adind = relevel(factor(Adind), "1"),
  Group1 = relevel(factor(Group1), "10")
)
set.seed(2023)
train <- policies[sort(sample(100021, 80016)), ]
to_the_end <- gam.control(epsilon = 1e-10)
aware <- gam(
  Numtppd / w ~ Gender + Type + Category + Occupation + Adind + Group2 + Group1 + Density + Poldur +
    s(Age, bs = "cr") + Bonus + s(Age, bs = "cr", by = Gender, k = 4) + Gender:Category,
  quasipoisson, train, weights = w, sp = aware_smoothing$sp, control = to_the_end
)
blind <- gam(
  Numtppd / w ~ Type + Category + Occupation + Adind + Group2 + Group1 + Density + Poldur +
    s(Age, bs = "cr") + Bonus,
  quasipoisson, train, weights = w, sp = blind_smoothing$sp, control = to_the_end
)
rate <- function(fit, rows) as.numeric(predict(fit, rows, type = "response"))
as <- function(gender) rate(aware, transform(policies, Gender = factor(gender, levels(Gender))))
women <- mean(train$Gender == "Female")
result <- list(
  best_estimate = rate(aware, policies),
  unaware = rate(blind, policies),
  discrimination_free = women * as("Female") + (1 - women) * as("Male")
)
