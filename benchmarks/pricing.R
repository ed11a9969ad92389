# Prints the seconds that R takes to read a CSV file, add Lin's unaware and discrimination-free
# prices, and write it. The fits are on few rows, as their size does not change that time.
source(commandArgs(TRUE)[1])
library(data.table)
unaware <- gam(blind, quasipoisson, train, weights = w)
best <- gam(aware, quasipoisson, train, weights = w)
shares <- proportions(table(train$Gender))

cat(system.time({
  raw <- fread(commandArgs(TRUE)[2], stringsAsFactors = TRUE)
  policies <- prepare(as.data.frame(raw))
  raw$unaware <- as.numeric(predict(unaware, policies, type = "response"))
  raw$discrimination_free <- 0
  for (gender in names(shares)) {
    policies$Gender[] <- gender
    rates <- as.numeric(predict(best, policies, type = "response"))
    raw$discrimination_free <- raw$discrimination_free + shares[[gender]] * rates
  }
  fwrite(raw, "out.csv")
})[["elapsed"]])
