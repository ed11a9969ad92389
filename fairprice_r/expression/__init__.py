"""R's language as a tree, for formulas, filters and column preparation."""
