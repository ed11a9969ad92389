"""Values that live in this process's R: the bridge's own, and rpy2's."""

import sys

from fairprice_r.r import bridge, session
from fairprice_r.r.objects import RObject


def is_r_object(value: object) -> bool:
    # Whoever holds one of rpy2's objects has imported rpy2, which starts R.
    sexp = sys.modules.get("rpy2.rinterface_lib.sexp")
    return isinstance(value, RObject) or (sexp is not None and isinstance(value, sexp.Sexp))


def serialised(value: object) -> bytes:
    """The bytes that saveRDS would write, uncompressed. Nothing that the value holds is run."""
    if isinstance(value, RObject):
        return bridge.call("base::serialize", value, None)
    return session.serialise(value)
