"""A user's own function or fitted estimator as a price, and what changing its input shows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.arguments import is_reordered
from fairprice_r.data.frames import Frame, column_names, to_polars
from fairprice_r.data.problems import refuse, rows_of
from fairprice_r.errors import FairpriceError, InputError, counted, listing
from fairprice_r.metrics import inputs
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff.tariff import Tariff

# A smaller relative gap between two prices is rounding error.
LEAST_GAP = 1e-12
# With fewer rows in a group, a column could be constant within the groups by chance.
_LEAST_ROWS_PER_GROUP = 10


def is_predictor(value: object) -> bool:
    """A column may be named "predict", so a frame's attribute of that name does not count."""
    return callable(value) or callable(getattr(value, "predict", None))


@dataclass(frozen=True)
class Predictor:
    """Prices a frame of the kind that the user gave, with its own types and index."""

    name: str
    function: Callable[[Any], Any]
    columns: Sequence[str] | None = None
    """Those that it was fitted on, in their order, if it says."""
    prepare: Callable[[Frame], Frame] | None = None
    """A step that every frame takes first."""

    @classmethod
    def of(cls, model: Any, name: str | None = None) -> Self:
        if isinstance(model, cls):
            return model
        if isinstance(model, type):
            raise InputError(f"{model.__name__} is a class. Make one, fit it, and pass that.")
        if not hasattr(model, "predict"):
            own_name = getattr(model, "__name__", "")
            return cls(name or (own_name if own_name.isidentifier() else "model"), model)
        return cls(name or type(model).__name__, _method_of(model), _fitted_columns(model))

    @classmethod
    def of_premium(cls, tariff: Tariff, premium: str) -> Self:
        """One premium of a tariff, to be probed through its raw columns like any other model."""
        pricer = tariff._pricer(premium)

        def price(frame: Frame) -> Floats:
            batch = pricer.price(frame)
            refuse(batch.problems, inputs.REMEDY)
            return batch.prices[premium]

        return cls(premium, price)

    def __call__(self, frame: Frame) -> Floats:
        """Each row's price."""
        given = self._as_it_reads(frame)
        try:
            result = self.function(given)
        except (FairpriceError, MemoryError):
            raise
        except Exception as error:
            kind = "polars" if isinstance(frame, pl.DataFrame) else "pandas"
            raise InputError(
                f"{self.name} could not price the policies. It raised {type(error).__name__}: "
                f"{error}\nIt is given a {kind} frame like yours. If it needs another input, pass "
                "a function that prepares the frame and then calls it."
            ) from error
        return self._as_prices(result, frame)

    def _as_it_reads(self, frame: Frame) -> Frame:
        """A copy, so that a function which changes its input harms nothing."""
        if self.prepare is not None:
            frame = self.prepare(frame)
        names = column_names(frame)
        if self.columns is not None and set(self.columns) <= set(names):
            frame = frame[list(self.columns)]
        return frame.clone() if isinstance(frame, pl.DataFrame) else frame.copy()

    def _as_prices(self, result: Any, frame: Frame) -> Floats:
        if is_reordered(result, frame):
            raise InputError(
                f"{self.name} gave its prices in another order than the policies, to judge by "
                "their index. Have it keep the order of the rows."
            )
        values = np.asarray(result)
        if values.shape not in ((len(frame),), (len(frame), 1)):
            raise InputError(
                f"{self.name} must give one price for each of the {counted(len(frame))}, but gave "
                f"a {type(result).__name__} of the shape {values.shape}. Have it return one column."
            )
        with rows_of(frame):
            return inputs.numbers(self.name, values.ravel())

    def columns_read(self, frame: Frame) -> list[str]:
        """The columns that move some price when they are shuffled among the policies."""
        price = self.repeatable_prices(frame)
        names = column_names(frame)
        if self.columns is not None and set(self.columns) <= set(names):
            return list(self.columns)
        # Each row takes from the next in a random order, so that none keeps its own value.
        order = np.random.default_rng(0).permutation(len(frame))
        donors = np.roll(order, 1)[np.argsort(order)]
        read = [name for name in names if self._moves(price, copied(frame, [name], donors))]
        if not read and np.ptp(price) > 0:
            raise InputError(
                f"{self.name} gives the same prices whichever column is changed, so it does not "
                "price the frame that it is given. Pass stored prices as a column."
            )
        return read

    def _moves(self, price: Floats, changed: Frame) -> bool:
        try:
            return not _are_same(self(changed), price)
        except InputError:
            return True  # It has read the column, to refuse it.

    def repeatable_prices(self, frame: Frame) -> Floats:
        """Each row's price, if a second call gives the same."""
        price = self(frame)
        if not _are_same(self(frame), price):
            raise InputError(
                f"{self.name} gave two prices for the same policy, so a change of price cannot be "
                "put down to a change of input. Fix its random seed."
            )
        return price

    def gaps(self, frame: Frame, protected: Sequence[str]) -> Floats:
        """Each policy's highest price in any group over its lowest, less 1.

        Each call moves every policy on by one group. So every frame holds all the groups, as a
        function needs that makes its dummies or codes from the frame at hand.
        """
        lowest = highest = self.repeatable_prices(frame)
        attributes = pl.DataFrame(cells.pick(frame, protected, "`protected`"))
        group = inputs.categories("groups", attributes, len(frame))
        count = len(group.levels)
        if count < 2:
            raise InputError(f'This needs two different groups, but all are "{group.levels[0]}".')
        typical = np.array([_typical_row(attributes, group.codes == code) for code in range(count)])
        changed = [*protected, *recodings(frame, protected)]
        for step in range(1, count):
            price = self(copied(frame, changed, typical[(group.codes + step) % count]))
            lowest = np.minimum(lowest, price)
            highest = np.maximum(highest, price)
        inputs.require(self.name, "is a price and must be above 0 in every group", lowest > 0)
        return highest / lowest - 1


def named_predictors(models: Any) -> list[Predictor]:
    """One function or estimator, or a dict of them by name."""
    if isinstance(models, Mapping):
        return [Predictor.of(model, str(name)) for name, model in models.items()]
    return [Predictor.of(models)]


def are_predictors(models: object) -> bool:
    if isinstance(models, Mapping):
        return bool(models) and all(map(is_predictor, models.values()))
    return is_predictor(models)


def _method_of(model: Any) -> Callable[[Any], Any]:
    """A classifier's price is its probability of the second class, and not the likelier class."""
    classes = getattr(model, "classes_", None)
    if classes is None or not hasattr(model, "predict_proba"):
        return model.predict
    if len(classes) != 2:
        raise InputError(
            f"A classifier's price is the probability of one class of two, but this one has: "
            f"{listing(classes)}. Pass a function that turns its probabilities into a price."
        )
    return lambda frame: np.asarray(model.predict_proba(frame))[:, 1]


def _fitted_columns(model: Any) -> list[str] | None:
    """As scikit-learn's estimators record them, or else a LightGBM booster."""
    names = getattr(model, "feature_names_in_", None)
    if names is None and callable(getattr(model, "feature_name", None)):
        names = model.feature_name()
    return None if names is None else [str(name) for name in names]


def _are_same(one: Floats, other: Floats) -> bool:
    return np.allclose(one, other, rtol=LEAST_GAP, atol=0)


def _typical_row(attributes: pl.DataFrame, members: np.ndarray) -> int:
    """A member of a group. In a band of a number, it is the middle one."""
    positions = np.flatnonzero(members)
    order = attributes[positions].select(pl.arg_sort_by(attributes.columns)).to_series()
    return int(positions[order[len(order) // 2]])


def recodings(frame: Frame, protected: Sequence[str]) -> list[str]:
    """The other columns that only restate the group, such as a dummy `Male` beside `Gender`."""
    attributes = pl.DataFrame(cells.pick(frame, protected, "`protected`"))
    _, first_rows, group = np.unique(
        attributes.hash_rows().to_numpy(), return_index=True, return_inverse=True
    )
    if len(frame) < _LEAST_ROWS_PER_GROUP * len(first_rows):
        return []
    found = []
    for name in column_names(frame):
        column = to_polars(frame, [name]).to_series()
        if cells.is_among(name, protected) or cells.showable(column) is None:
            continue
        by_group = column[first_rows]
        if by_group.n_unique() > 1 and column.equals(by_group[group]):
            found.append(name)
    return found


def copied(frame: Frame, columns: Sequence[str], donors: Integers) -> Frame:
    """The frame, with each row's values in these columns taken from its donor row."""
    names = column_names(frame)
    places = [place for place, name in enumerate(names) if cells.is_among(name, columns)]
    if isinstance(frame, pl.DataFrame):
        return frame.with_columns(frame.to_series(place)[donors] for place in places)
    changed = frame.copy()
    for place in places:
        changed.isetitem(place, frame.iloc[donors, place].set_axis(frame.index))
    return changed


def taken(frame: Frame, positions: Integers) -> Frame:
    """Some rows of a frame, in its own kind."""
    return frame[positions] if isinstance(frame, pl.DataFrame) else frame.iloc[positions]
