# Fits bam(discrete = TRUE) to book.csv, and prints the processor's seconds, the clock's, the peak
# memory in GB and the deviance. Starting R and reading are not timed.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
formula <- as.formula(paste(arguments[1], "+ offset(log(Exposure))"))
book <- read.csv("book.csv", stringsAsFactors = TRUE)
taken <- system.time(
  fit <- bam(formula, poisson, book, discrete = TRUE, nthreads = as.integer(arguments[2]))
)
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(
  taken[["user.self"]] + taken[["sys.self"]], taken[["elapsed"]],
  as.numeric(gsub("\\D", "", peak)) / 2^20, format(deviance(fit), digits = 15)
)
