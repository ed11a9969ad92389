"""A chart for each table of `explain` and `metrics`, under the same name.

Each takes the table and returns a matplotlib Figure, which a notebook shows and `savefig` saves.
Where a table holds several features, premiums or terms, a keyword picks one; by default the first.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
