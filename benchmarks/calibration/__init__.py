"""A simulation study of the debiased learners and of the audit, against a known truth."""
