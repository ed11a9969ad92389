"""A GAM in numpy and scipy, after Wood, Generalized Additive Models (2017), chapters 5 and 6."""
