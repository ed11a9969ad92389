"""Measures of prices, as polars tables.

`prices` is a frame or dict with a column per premium, or one column. `groups` is a column, or a
frame of several. `weights` is optional, and usually the exposure. `low` and `high` bound a
bootstrap interval at `level`, from `resamples` draws of the policies; 0 leaves them empty.

`probability` stands in for `groups` where they are known only as probabilities. It is a dict with a
column for each group. These must sum to 1 in each row and vary among the rows, or they are refused.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
