"""R's language as a tree, for formulas, filters and column preparation.

`syntax` turns text into the tree and back. `functions` lists what a tree may call, and
`operations` computes the calls that numpy does not. `variables` checks a tree against that list,
and `evaluation` gives its value on some rows.
"""
