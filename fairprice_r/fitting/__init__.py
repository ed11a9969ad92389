"""From a spec to fitted scorers.

A fit takes three steps, which fit.py joins:

1. `load_spec` (learners.py) checks the spec and the learners that it names.
2. `checked_portfolio` (checks.py) prepares the data, and refuses what would make the fit wrong.
3. `fit_portfolio` (pipeline.py) fits each model, and has `tariff/` assemble the premiums.

A model's rate is a product of parts. The frequency and the severity, or else the pure premium, are
fitted. Imposed relativities and the loading for large claims are fixed.
"""
