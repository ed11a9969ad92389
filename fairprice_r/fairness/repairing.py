"""Repairing a whole table, with fairmodels' remover or with ours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import polars as pl

from fairprice_r import progress
from fairprice_r.data import cells, ordered
from fairprice_r.data import features as preparation
from fairprice_r.data.columns import Column
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.problems import refuse, rows_of
from fairprice_r.data.protected import kind_of, without_unknowns
from fairprice_r.data.rows import Rows
from fairprice_r.data.storage import as_duration
from fairprice_r.errors import InputError, RError, counted, listing, warn
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import twin_codes
from fairprice_r.expression.variables import Kind
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.remover import grid_size, sorted_by_group, warn_of_collapse
from fairprice_r.fairness.repairs import Method, learn_repair
from fairprice_r.fairness.scale import Scale
from fairprice_r.r import bridge
from fairprice_r.record import Floats, Integers
from fairprice_r.version import __version__

_ENGINES = ("auto", "fairmodels", "python")
_HOW_TO_ORDER = "Number them from low to high, or in pandas make the column an ordered Categorical."


@dataclass(frozen=True, eq=False, repr=False)
class RepairResult:
    """A repaired table, and which remover made it."""

    data: Any
    """The kind of frame that came in."""
    engine: Literal["fairmodels", "python"]
    version: str
    """Of fairmodels, or of fairprice-r."""

    def __repr__(self) -> str:
        return f"<{counted(len(self.data))} in .data, repaired by {self.remover}>"

    @property
    def remover(self) -> str:
        """The engine and its version, in words."""
        if self.engine == "fairmodels":
            return f"fairmodels {self.version}, in R"
        return f"fairprice-r {self.version}, in Python"


@guarded
def repair(
    data: Frame,
    *,
    protected: str | Sequence[str],
    features: str | Sequence[str],
    lambda_: float = 1.0,
    method: Method = "disparate_impact",
    engine: Literal["auto", "fairmodels", "python"] = "auto",
) -> RepairResult:
    """Give features the same distribution in every protected group, keeping ranks within each.

    This learns from the rows that it repairs, and keeps nothing. To repair later policies alike,
    fit a tariff with the setting `repair`.

    Args:
        data: A polars or pandas frame. It is left unchanged.
        protected: One column or several. The groups are the combinations that occur.
        features: Numbers, or categories with an order. Other columns are passed through.
        lambda_: fairmodels' lambda: from 0, each group's own quantiles, to 1, the shared ones.
        method: "disparate_impact", the only one that fairmodels has; "weighted"; "conditional";
            or "correlation", which evens out only the means.
        engine: "auto" is R's fairmodels where it is installed, else "python". Both give the same
            values, and the result says which ran.

    Returns:
        A result whose `data` is the repaired table, in the kind of frame that came in. Its
        `engine` and `version` say which remover ran.

    Raises:
        InputError: A setting is not valid; a column is absent or has missing values; a protected
            column has one group; a category has no clear order; or a group has only one distinct
            value of a feature that is to be ranked.
        RError: `engine` is "fairmodels" and it cannot be loaded, or fairmodels fails.

    >>> table = pl.DataFrame({"Sex": list("FFFFMMMM"), "Power": [50, 60, 60, 70, 70, 90, 90, 110]})
    >>> repair(table, protected="Sex", features="Power", engine="python").data["Power"].to_list()
    [60.0, 75.0, 75.0, 90.0, 60.0, 75.0, 75.0, 90.0]
    """
    _check_settings(lambda_, method, engine)
    if method != "disparate_impact":
        engine = "python"
    protected = _named(data, protected, "protected")
    features = _named(data, features, "feature")
    for name in features:
        if name in protected:
            raise InputError(f"{name} is protected, so it cannot be repaired too. Name it once.")
    with rows_of(data):
        rows, scales = _read(data, protected, features)
    groups = Groups.learn(rows, protected)
    group = groups.of(rows)
    labels = groups.labels
    if method != "correlation":
        # Refuse a feature that cannot be ranked before R sees it: fairmodels' own error names
        # neither the feature nor the group.
        for scale in scales:
            samples = sorted_by_group(scale.numbers(rows), group, len(labels))
            grid_size(scale.feature, samples, labels)

    fairmodels_version = _fairmodels_version(engine)
    repaired: dict[str, Values] = {}
    with progress.step(f"Repairing {listing(features)} in {counted(rows.size)}"):
        for scale in scales:
            if fairmodels_version:
                numbers = _in_r(scale.numbers(rows), group, float(lambda_))
                repaired[scale.feature] = scale.values(numbers, rows)
            else:
                remover = learn_repair(method, scale, rows, group, labels, float(lambda_))
                repaired |= remover.apply(rows, group)
    for scale in scales:
        before = scale.numbers(rows)
        after = scale.numbers(rows.replace(repaired))
        warn_of_collapse(scale.feature, before, after, group, labels)
    table = _with_columns(data, rows, repaired)
    if fairmodels_version:
        return RepairResult(table, "fairmodels", fairmodels_version)
    return RepairResult(table, "python", __version__)


def _check_settings(lambda_: float, method: str, engine: str) -> None:
    if engine not in _ENGINES:
        raise InputError(f"engine must be one of {listing(_ENGINES)}, not {engine!r}.")
    if not (isinstance(lambda_, Real) and 0 <= lambda_ <= 1):
        raise InputError(f"lambda must be a number from 0 to 1, not {lambda_!r}.")
    if method not in get_args(Method):
        raise InputError(f"method must be one of {listing(get_args(Method))}, not {method!r}.")
    if engine == "fairmodels" and method != "disparate_impact":
        raise InputError(f'fairmodels has no {method} remover. Use `engine="python"`.')


def _named(data: Frame, names: str | Sequence[str], role: str) -> list[str]:
    """The columns as the data spells them."""
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if not names:
        raise InputError(f"A repair needs a {role} column, but none is named. Name one.")
    columns = cells.pick(data, names, "the repair").values()
    return list(dict.fromkeys(column.name for column in columns))


def _read(data: Frame, protected: list[str], features: list[str]) -> tuple[Rows, list[Scale]]:
    if not len(data):
        raise InputError("There are no rows to repair. Check the data.")
    kinds: dict[str, Kind | None] = dict.fromkeys(features)
    steps = _declared_orders(data, features)
    for name, series in cells.pick(data, features, "the repair").items():
        if name not in steps and cells.is_text(series):
            _refuse_twin_codes(name, series)
    for name, series in cells.pick(data, protected, "the repair").items():
        kinds[name] = kind_of(series, None)
        steps[name] = without_unknowns(Column(), series)
    learnt = preparation.learn(data, kinds, steps)
    rows, problems = preparation.prepare(learnt, data, "the repair")
    refuse(problems, "Correct these rows, or leave them out.")
    return rows, [Scale.of(feature, _HOW_TO_ORDER) for feature in learnt[: len(features)]]


def _refuse_twin_codes(name: str, text: pl.Series) -> None:
    """Read as numbers, the codes 1.1 and 1.10 would be merged and come back as other numbers."""
    spellings = text.unique().drop_nulls().cast(pl.String).str.strip_chars().unique().sort()
    if twins := twin_codes(spellings):
        first, second = twins[0][:2]
        raise InputError(
            f'A repair needs the order of {name}\'s values, but "{first}" and "{second}" may be '
            f"codes, of which either could be the lower. {_HOW_TO_ORDER} If they are one number, "
            "convert the column to numbers."
        )


def _declared_orders(data: Frame, features: list[str]) -> dict[str, Column]:
    # A polars Enum declares none: every factor read from R is one, whether ordered or not.
    if isinstance(data, pl.DataFrame):
        return {}
    return {
        name: Column(levels=tuple(column.dtype.categories))
        for name, column in cells.pick(data, features, "the repair").items()
        if isinstance(column.dtype, pl.Enum) and ordered.is_ordered(column)
    }


def _fairmodels_version(engine: str) -> str | None:
    """The version of fairmodels if it is to run."""
    if engine == "python":
        return None
    if engine == "auto" and not bridge.package_version("fairmodels"):
        return None
    try:
        return bridge.versions("fairmodels")["fairmodels"]
    except RError as error:
        if engine == "fairmodels":
            remedy = 'Or use `engine="python"`, which gives the same values.'
            raise RError(f"{error}\n{remedy}") from None
        warn(f"fairmodels is installed but cannot be used, so our own remover ran. {error}")
        return None


def _in_r(values: Floats, group: Integers, lambda_: float) -> Floats:
    arguments = {"data": pl.DataFrame({"x": values}), "group": group, "lambda": lambda_}
    repaired = bridge.run("repair.R", "remove_disparate_impact", features="x", **arguments)
    return repaired["x"].to_numpy()


def _with_columns(data: Frame, rows: Rows, repaired: Mapping[str, Values]) -> Any:
    """A copy of the frame, with the repaired columns in their places."""
    result = data.clone() if isinstance(data, pl.DataFrame) else data.copy()
    for name, values in repaired.items():
        position = column_names(data).index(name)
        column: Any = values
        if isinstance(values, Factor):
            # Each level is copied from a row that has it, so the column keeps its type.
            row_of_level = np.zeros(len(values.levels), dtype=np.intp)
            row_of_level[rows.factor(name).codes] = np.arange(rows.size)
            sources = row_of_level[values.codes]
            if isinstance(data, pl.DataFrame):
                column = data[name][sources]
            else:
                column = data.iloc[:, position].array[sources]
        elif cells.pick(data, [name], "the repair")[name].dtype == pl.Duration:
            column = as_duration(values)
        if isinstance(result, pl.DataFrame):
            result.replace_column(position, pl.Series(name, column))
        else:
            result.isetitem(position, column)
    return result
