"""The outcome of a comparison."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from fairprice_r.data import display
from fairprice_r.expression.labels import label

_WORST = 5
_SCHEMA: dict[str, Any] = {"row": pl.Int64, "what": pl.String, "python": pl.String, "r": pl.String}


@dataclass(frozen=True)
class Pairs:
    """Values that should be equal. A number's gap is taken over `scale`; text differs by 1."""

    what: str | Sequence[str]
    python: np.ndarray
    r: np.ndarray
    scale: Any = None
    """By default the size of R's value."""
    rows: np.ndarray | None = None
    """The values' rows in the user's table, from 1."""

    def gaps(self) -> np.ndarray:
        """|python - r| / scale. A missing number is infinitely far from anything."""
        if self.python.dtype.kind in "OU":
            return (self.python != self.r).astype(float)
        scale = np.abs(self.r) if self.scale is None else self.scale
        with np.errstate(all="ignore"):
            gaps = np.where(self.python == self.r, 0, np.abs(self.python - self.r) / scale)
        return np.nan_to_num(gaps, nan=np.inf, posinf=np.inf)

    def line(self, i: int) -> tuple[int | None, str, str, str]:
        what = self.what if isinstance(self.what, str) else self.what[i]
        row = None if self.rows is None else int(self.rows[i])
        return row, what, label(self.python[i]), label(self.r[i])


@dataclass(frozen=True)
class Stage:
    name: str
    status: Literal["passed", "differs", "not checked"]
    note: str = ""
    tolerance: float | None = None
    gap: float | None = None
    compared: int = 0
    worst: tuple[tuple[Any, ...], ...] = ()


def compare(name: str, pairs: Iterable[Pairs], tolerance: float, note: str = "") -> Stage:
    """A stage passes if no gap exceeds the tolerance. It keeps the worst of those that do."""
    largest_gap = 0.0
    count = 0
    differences = []
    for pair in pairs:
        gaps = pair.gaps()
        largest_gap = max(largest_gap, gaps.max(initial=0))
        count += len(gaps)
        beyond = np.flatnonzero(gaps > tolerance)
        largest_first = beyond[np.argsort(-gaps[beyond], kind="stable")]
        differences += [(*pair.line(i), float(gaps[i])) for i in largest_first[:_WORST]]
    if not count:
        return Stage(name, "not checked", "There was nothing to compare.")
    differences.sort(key=lambda line: -line[-1])
    status: Any = "differs" if differences else "passed"
    worst = tuple(differences[:_WORST])
    return Stage(name, status, note, tolerance, float(largest_gap), count, worst)


class Result:
    """What a parity check found. It is true if the check passed.

    Attributes:
        witness: What Python was compared with, such as the versions of R and its packages.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> mine = data.with_columns(Mine=pl.Series([1.5, 1.5, 4.5, 4.5] * 49 + [1.5, 1.5, 4.5, 5]))
    >>> result = fp.parity.check_prices(tariff, mine, "Mine", premium="unaware")
    >>> result.passed, result.first_difference, result.worst_rows["row"].to_list()
    (False, 'premiums', [200])
    """

    def __init__(self, stages: Sequence[Stage], witness: str) -> None:
        self._stages = list(stages)
        self._first = next((stage for stage in stages if stage.status == "differs"), None)
        self.witness = witness

    @property
    def passed(self) -> bool:
        """Whether no stage differs. `stages` shows any that could not be checked."""
        return self._first is None

    @property
    def first_difference(self) -> str | None:
        """The name of the first stage that differs, if any does."""
        return self._first.name if self._first else None

    @property
    def stages(self) -> pl.DataFrame:
        """Each stage's status, largest gap, tolerance, number of values compared, and a note."""
        lines = [(s.name, s.status, s.gap, s.tolerance, s.compared, s.note) for s in self._stages]
        schema: dict[str, Any] = {"stage": str, "status": str, "gap": float, "tolerance": float}
        return pl.DataFrame(lines, schema | {"compared": int, "note": str}, orient="row")

    @property
    def worst_rows(self) -> pl.DataFrame:
        """The largest differences of the first stage that differs. Rows count from 1."""
        lines = list(self._first.worst) if self._first else []
        return pl.DataFrame(lines, _SCHEMA | {"gap": pl.Float64}, orient="row")

    def __bool__(self) -> bool:
        return self.passed

    def _repr_html_(self) -> str:
        tables = {"Stages": self.stages, "The worst rows": self.worst_rows}
        return display.html(repr(self).strip("<>"), [f"Against {self.witness}"], tables)

    def __repr__(self) -> str:
        unchecked = [stage.name for stage in self._stages if stage.status == "not checked"]
        verdict = "passed" if self.passed else f"first differs at {self.first_difference}"
        if unchecked:
            verdict += f"; not checked: {', '.join(unchecked)}"
        return f"<Parity: {verdict}>"
