"""The diff: who pays more and who less when one price replaces another.

`diff` runs three steps:

1. `sides` prices the policies under each side, and `pair` lines the prices up with the exposure,
   the groups, the features and the claims.
2. `changes` gives the figures, and says whether a pipeline fails.
3. `page` writes the page's parts.
"""
