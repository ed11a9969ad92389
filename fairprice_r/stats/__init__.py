"""Plain statistics: regression, standard errors, intervals, cross-fitting."""
