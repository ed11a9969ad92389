"""Scorers: plain data that turns prepared rows into annual rates, with numpy alone.

A row's rate must not depend on its neighbours, to the last bit. So scorers use element-wise
operations and row-wise sums, never a BLAS product, whose rounding changes with the batch's shape.
"""
