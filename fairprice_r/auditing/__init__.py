"""The audit: whether and how far a price depends on the protected attribute, as a report.

`audit` runs three steps:

1. `evidence` prepares and prices the policies.
2. `findings` gathers the figures. Two of them are estimates: `direct` for direct use of the group,
   and `proxy`, with `mixing`, for proxies. Both work on a `sample` and give an Effect (`effects`).
3. `summary`, `sources`, `model`, `accuracy`, `fairness` and `redistribution` write the page's
   parts, and `conditions` says whether a pipeline fails.

`diffing` compares two prices. It shares `thresholds`, which reads a pipeline's conditions.
"""
