"""Learners whose log rate is a sum of a formula's terms: the GLM and the GAM."""
