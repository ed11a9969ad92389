"""Any premium as a multiplicative rating table.

`exact` reads the tables off a premium that is a product of them already. Otherwise `fit` chooses
and estimates them, from the `edges` that a band may have and the `bandings` of each size. `loss`
reports what changed, and `tabulate` joins the steps.
"""
