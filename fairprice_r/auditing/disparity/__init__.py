"""The test of disparity: how much more a group pays than the reference, after the controls.

`disparity` runs three steps:

1. `quotes` reads the prices, groups and controls, and `controls` makes the model matrix.
2. `gaps` estimates the figures in each cell of `by`, and gathers them as `findings`.
3. `page` writes the page's parts, and `conditions` says whether a pipeline fails.
"""
