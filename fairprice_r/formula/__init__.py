"""A model formula's terms, and their columns in the model matrix."""
