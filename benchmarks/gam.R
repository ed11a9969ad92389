# Prints the seconds that plain R takes to fit Lin's two GAMs on train.csv, to predict for both
# genders on a number of rows, and to predict one row. Starting R and reading are not counted.
source(commandArgs(TRUE)[1])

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

policies <- train[sample(nrow(train), as.numeric(commandArgs(TRUE)[2]), replace = TRUE), ]
rownames(policies) <- NULL
predicting <- best_time(function() {
  for (gender in levels(train$Gender)) {
    policies$Gender[] <- gender
    predict(fit, policies, type = "response")
  }
}, 1)
policy <- policies[1, ]
cat(fitting, predicting, best_time(function() predict(fit, policy, type = "response"), 200))
