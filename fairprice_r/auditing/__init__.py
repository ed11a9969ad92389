"""The audit: whether and how far a price depends on the protected attribute, as a report."""
