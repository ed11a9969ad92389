# What gbm and rpart share.

# A frame of the features x1, x2, ... from a matrix in which a level is its position, from 0.
as_features <- function(values, level_counts, ordered = FALSE) {
  values[is.nan(values)] <- NA
  ordered <- rep_len(ordered, ncol(values))
  columns <- lapply(seq_len(ncol(values)), function(i) {
    if (level_counts[i] == 0) return(values[, i])
    factor(values[, i], seq_len(level_counts[i]) - 1, ordered = ordered[i])
  })
  as.data.frame(columns, col.names = paste0("x", seq_along(columns)))
}
