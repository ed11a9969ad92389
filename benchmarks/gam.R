# Prints the seconds that plain R takes to fit Lin's two GAMs on train.csv, to predict for both
# genders on a number of rows, and to predict one row. Starting R and reading are not counted.
suppressMessages(library(mgcv))
train <- transform(read.csv("train.csv", stringsAsFactors = TRUE),
  w = Exppdays / 365,
  Bonus = cut(Bonus, c(-50, -40, -30, 10, 150), include.lowest = TRUE),
  Gender = relevel(Gender, "Male"),
  Category = relevel(Category, "Medium"),
  Adind = relevel(factor(Adind), "1"),
  Group1 = relevel(factor(Group1), "10")
)
blind <- Numtppd / w ~ Type + Category + Occupation + Adind + Group2 + Group1 + Density + Poldur +
  s(Age, bs = "cr") + Bonus
aware <- Numtppd / w ~ Gender + Type + Category + Occupation + Adind + Group2 + Group1 + Density +
  Poldur + s(Age, bs = "cr") + Bonus + s(Age, bs = "cr", by = Gender, k = 4) + Gender:Category

best_time <- function(work, repeats) {
  min(replicate(repeats, {
    start <- Sys.time()
    work()
    as.numeric(Sys.time() - start, units = "secs")
  }))
}
fitting <- best_time(function() {
  gam(blind, quasipoisson, train, weights = w)
  fit <<- gam(aware, quasipoisson, train, weights = w)
}, 2)

policies <- train[sample(nrow(train), as.numeric(commandArgs(TRUE)), replace = TRUE), ]
rownames(policies) <- NULL
predicting <- best_time(function() {
  for (gender in levels(train$Gender)) {
    policies$Gender[] <- gender
    predict(fit, policies, type = "response")
  }
}, 1)
policy <- policies[1, ]
cat(fitting, predicting, best_time(function() predict(fit, policy, type = "response"), 200))
