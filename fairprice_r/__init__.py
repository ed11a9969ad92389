"""Fair insurance pricing with R's own models. `__init__.pyi` lists the public names.

Each loads on first use, so that pricing imports no modelling library.
"""

import lazy_loader

import fairprice_r.data.forks  # noqa: F401  (It has to see every fork.)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
