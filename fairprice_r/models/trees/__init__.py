"""Learners that grow trees: single ones, forests, boosters and the EBM."""
