"""Plain statistics on arrays, which the measures and the audit share. It knows no tariff.

- `means`: weighted means, overall and by level, with their standard errors
- `regression`: weighted least squares, sandwich errors, and the partially linear model
- `least_squares`: the groups' coefficients among many controls, with HC3 and clustered errors
- `equivalence`, `two_samples`: a gap against a tolerance; plain comparisons of two groups
- `projection`: the nearest mix of some vectors, with shares that are not negative
- `intervals`, `bootstrap`: normal and percentile intervals
- `cross_fitting`: predictions for rows that a fit has not seen
- `deviance`: the Tweedie deviance

A weight is an exposure, not a count of repeated rows: every standard error takes a row as one
independent observation, and stays the same if all weights are doubled.
"""
