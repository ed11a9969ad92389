"""Policies in memory: the portfolio, and its columns prepared for a model."""
