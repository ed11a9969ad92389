# The training rows of the Lin study. The thesis gives no seed; this one was fixed before any
# result was seen.
training_rows <- function(size) {
  set.seed(2023)
  sample(size, 80016)
}
