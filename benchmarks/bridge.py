"""pg15training into R: the bridge against rpy2's own pandas converter."""

from functools import partial

from benchmarks.harness import Comparison, best_time
from fairprice_r import r
from fairprice_r.files.sources import load_dataset


def run() -> list[Comparison]:
    frame = load_dataset("pg15training")
    pandas_frame = frame.to_pandas()
    r.call("nrow", frame)  # starts R, which neither side should pay for

    from rpy2 import robjects
    from rpy2.robjects import pandas2ri

    def theirs() -> None:
        with (robjects.default_converter + pandas2ri.converter).context() as converter:
            robjects.baseenv["nrow"](converter.py2rpy(pandas_frame))

    their_time = best_time(theirs, repeats=2)
    return [
        Comparison(
            f"pg15training into R, from {kind}",
            "rpy2's pandas converter",
            best_time(partial(r.call, "nrow", data), repeats=7),
            their_time,
            at_least_faster=50,
        )
        for kind, data in (("polars", frame), ("pandas", pandas_frame))
    ]
