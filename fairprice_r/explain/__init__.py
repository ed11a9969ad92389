"""What drives a tariff's prices, as polars tables. `fairprice_r.charts` draws each.

A category's value is in the column `level`, and a number's in `number`, as it arrives in the data.
`weights` is optional, and usually the exposure.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
