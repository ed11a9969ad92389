# fairmodels' disparate impact remover.

# Repairs the numeric columns `features` of the data frame `data`, and gives just those columns.
# `group` has each row's protected group; `lambda` runs from 0 (none) to 1 (full repair).
remove_disparate_impact <- function(data, group, features, lambda) {
  repaired <- fairmodels::disparate_impact_remover(
    data = as.data.frame(data)[features],
    protected = factor(group),
    features_to_transform = features,
    lambda = lambda
  )
  repaired[features]
}
