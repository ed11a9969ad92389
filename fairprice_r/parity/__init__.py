"""Proof that Python and R agree: the same job in a separate Rscript, compared stage by stage."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
