"""The one step that makes a model's prediction an annual rate, for fits and imports alike.

- A model that reads the exposure, or a copy of it such as its log, is priced at one year.
- An offset that then still grows with the exposure, such as an earlier model's expected claims, is
  divided by each policy's years.
- A rate per day or per month is scaled to a year.
- A severity that reads the number of claims is priced at one claim.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Feature, Number
from fairprice_r.data.portfolio import PER_YEAR, per_year
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.evaluation import numbers
from fairprice_r.expression.factor import Values
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.expression.variables import columns_of
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.model import Model
from fairprice_r.tariff.policies import Policies
from fairprice_r.tariff.spec import IMPORTED, Spec

# How far from 1 the slope of an offset on log(exposure) may be, and its standard error from 0. The
# other factors of an earlier model's expected claims go with the exposure a little.
_SLOPE_TOLERANCE = 0.35
# A copy of the exposure may have been rounded when it was written to a file.
_COPY_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Annual:
    """What turns a model's own prediction into an annual rate."""

    features: tuple[Feature, ...]
    """All the features, with those that hold the exposure or the claims fixed."""
    per_year: Additive | None = None
    """A further factor of the rate."""
    is_annual: bool = True
    """False where the prediction stays one for each row."""

    def applied_to(self, model: Model) -> Model:
        if self.per_year is None:
            return model
        return Model(parts=model.parts | {"per_year": self.per_year})

    def rows(self, rows: Rows, table: pl.DataFrame) -> Rows:
        """The rows as the tariff will read them."""
        added = [f for f in self.features if f.name not in rows.columns]
        read = {feature.name: feature.read(table[feature.source])[0] for feature in added}
        return rows.replace(read | _fixed_columns(self.features, rows.size))


def make_annual(
    spec: Spec,
    features: Sequence[Feature],
    model: Model,
    data: tuple[Policies, Rows] | None,
) -> Annual:
    """Work out how the model becomes annual. Without `data`, only names can show it."""
    features = _at_one_claim(spec, features, model)
    if spec.exposure is None:
        return Annual(tuple(features), is_annual=False)
    main = model.parts[spec.main_part]
    offsets: Sequence[str] = getattr(main, "offsets", ())
    one_year: float = PER_YEAR[spec.exposure_unit]
    values = {f.name: one_year for f in features if _is_same(f.source, spec.exposure)}
    divisor = spec.rate_divisor
    is_per_year = not is_as_written(spec, data)
    must_divide = False

    if data is None:
        _require_plain_offsets(spec, offsets, features, bool(divisor) or is_per_year)
        _warn_of_offset_unit(spec, offsets, features)
    else:
        policies, rows = data
        one_year = per_year(policies.table[spec.exposure], spec.exposure_unit)
        values = dict.fromkeys(values, one_year)
        if policies.outcomes is not None:
            divisor = policies.outcomes.divisor or divisor
        if not is_per_year:
            candidates = [f for f in features if f.name in main.columns and f.name not in values]
            values |= _copies(candidates, policies, one_year, offsets)
        at_one_year = rows.replace(_fixed_columns(held(features, values), rows.size))
        must_divide = is_proportional(offsets, at_one_year, policies.years)

    features = held(features, values)
    if must_divide:
        assert data is not None
        return _divided(features, spec.exposure, data[0], one_year)
    if divisor is not None and not is_per_year:
        _warn_of_rate_unit(spec, data)
        (factor,) = numbers(divisor, {spec.exposure: np.array([float(one_year)])})
        return Annual(tuple(features), None if factor == 1 else _per_year(factor))
    if is_per_year or not main.columns.isdisjoint(values):
        return Annual(tuple(features))
    remedy = f"For an annual rate, fit it with offset(log({spec.exposure}))."
    if spec.params.get("family") in ("gamma", "inverse_gaussian"):
        remedy = "A cost per claim becomes annual beside a frequency model, as its `severity`."
    warn(
        f"The model takes no account of {spec.exposure}, so its prices are for each row as it "
        f"stands, and are not annual. {remedy}"
    )
    return Annual(tuple(features), is_annual=False)


def is_as_written(spec: Spec, data: tuple[Policies, Rows] | None) -> bool:
    """Whether the main model predicts its left side as R would, and not that per year.

    A fit divides by the exposure only where the left side is a plain total, and nothing else in the
    spec deals with the exposure. An import whose left side is not known is taken for a rate.
    """
    if spec.as_in_r or spec.exposure is None:
        return True
    if spec.model == IMPORTED or data is None:
        return False
    policies, rows = data
    formula = spec.formulas[0]
    return (
        spec.weights is not None
        or spec.params.get("family") in ("binomial", "quasibinomial")
        or not spec.left_sides[0].is_total
        or any(_is_same(column, spec.exposure) for column in formula.columns)
        or carries(formula.offsets, rows, spec.exposure, policies.years)
    )


def carries(offsets: Sequence[str], rows: Rows, column: str, values: Floats) -> bool:
    """Whether offsets hold a column, such as the exposure, whose `values` on these rows are given.

    They do if one reads it, or if their sum is its log, give or take other factors.
    """
    if any(_is_same(name, column) for offset in offsets for name in columns_of(offset)):
        return True
    return is_proportional(offsets, rows, values)


def _is_same(name: str, other: str) -> bool:
    return cells.fold(name) == cells.fold(other)


def is_proportional(offsets: Sequence[str], rows: Rows, values: Floats) -> bool:
    """Whether the least-squares slope of the offsets' sum on log(values) is clearly about 1."""
    if not offsets:
        return False
    with np.errstate(all="ignore"):
        total = np.sum([numbers(offset, rows) for offset in offsets], axis=0)
        logs = np.log(values)
    usable = np.isfinite(total) & np.isfinite(logs)
    if usable.sum() < 3 or np.ptp(logs[usable]) == 0:
        return False
    x = logs[usable] - logs[usable].mean()
    y = total[usable] - total[usable].mean()
    slope = x @ y / (x @ x)
    standard_error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x))
    return bool(abs(slope - 1) < _SLOPE_TOLERANCE and standard_error < _SLOPE_TOLERANCE)


def _copies(
    features: Sequence[Feature], policies: Policies, one_year: float, offsets: Sequence[str]
) -> dict[str, float]:
    """The features that are the exposure in any unit, or its log, with their value at a year."""
    years = policies.years
    does_vary = np.ptp(years) > 0
    in_offsets = {column for offset in offsets for column in columns_of(offset)}
    copies = {}
    for feature in features:
        if not isinstance(feature, Number) or not (does_vary or feature.name in in_offsets):
            continue
        raw = cells.parse_numbers(policies.table[feature.source])[0]
        for unit in (one_year, *PER_YEAR.values(), 365.25, 366):
            if np.allclose(raw, years * unit, rtol=_COPY_TOLERANCE, atol=0):
                copies[feature.name] = float(unit)
            elif np.allclose(raw, np.log(years * unit), rtol=0, atol=_COPY_TOLERANCE):
                copies[feature.name] = float(np.log(unit))
    return copies


def held(features: Sequence[Feature], values: Mapping[str, float]) -> list[Feature]:
    """The features, with those that `values` names fixed at those values."""
    changed = []
    for feature in features:
        if feature.name not in values:
            changed.append(feature)
        elif isinstance(feature, Number):
            (value,) = feature.steps.clip(np.array([float(values[feature.name])]))
            changed.append(feature.replace(fixed=value, low=value, high=value, has_range=True))
        else:
            raise InputError(
                f"The model reads {feature.source} as a category, so it cannot be priced at one "
                "year or for one claim. Fit it as a number, or leave out `exposure`."
            )
    return changed


def _fixed_columns(features: Sequence[Feature], size: int) -> dict[str, Values]:
    return {f.name: f.constant(size) for f in features if isinstance(f, Number) and f.is_fixed}


def _at_one_claim(spec: Spec, features: Sequence[Feature], model: Model) -> list[Feature]:
    count = spec.count_column
    if "severity" not in model.parts or count is None:
        return list(features)
    return held(features, {f.name: 1 for f in features if _is_same(f.source, count)})


def _per_year(factor: float, offsets: tuple[str, ...] = ()) -> Additive:
    return Additive(
        terms=(Term(label="to one year"),),
        coefficients=np.log([factor]),
        covariance=np.zeros((1, 1)),
        offsets=offsets,
    )


def _divided(
    features: Sequence[Feature], exposure: str, policies: Policies, one_year: float
) -> Annual:
    """Divide by each policy's own years, which pricing then reads beside any fixed exposure."""
    is_taken = any(feature.name == exposure for feature in features)
    name = f"{exposure} of the policy" if is_taken else exposure
    own = Number(
        name=name,
        steps=Column(source=exposure),
        low=policies.years.min() * one_year,
        high=policies.years.max() * one_year,
        has_range=False,
    )
    return Annual((*features, own), _per_year(one_year, (f"-log({deparse(Name(name))})",)))


def _require_plain_offsets(
    spec: Spec, offsets: Sequence[str], features: Sequence[Feature], is_rate: bool
) -> None:
    """With no data, an offset's meaning is known only if the offsets double with the exposure."""
    assert spec.exposure is not None
    names = [f.name for f in features if _is_same(f.source, spec.exposure)]
    reading = [offset for offset in offsets if not set(names).isdisjoint(columns_of(offset))]
    if not offsets or (is_rate and not reading):
        return
    if reading:
        sample = Rows({feature.name: feature.example(3) for feature in features}, 3)
        years = np.array([0.25, 0.5, 1])
        if is_proportional(reading, sample.replace(dict.fromkeys(names, years)), years):
            return
    raise InputError(
        f"Only data can show how the model's offset, {listing(offsets)}, goes with "
        f"{spec.exposure}. Give `data`, or leave out `exposure` for the model's own prediction."
    )


def _warn_of_rate_unit(spec: Spec, data: tuple[Policies, Rows] | None) -> None:
    """Warn if neither the formula nor whole numbers of claims show a rate to be per year."""
    outcomes = None if data is None else data[0].outcomes
    has_counts = outcomes is not None and (outcomes.response % 1 == 0).all()
    is_stated = spec.written_divisor is not None or spec.weights == spec.rate_divisor
    if spec.exposure_unit == "years" or is_stated or has_counts:
        return
    warn(
        f"{spec.formulas[0].response} is taken for a rate per year, though its weights are in "
        f"{spec.exposure_unit}. If it is a total over {spec.exposure}, these prices are "
        f"{PER_YEAR[spec.exposure_unit]} times too low: write that quotient on the model's left."
    )


def _warn_of_offset_unit(spec: Spec, offsets: Sequence[str], features: Sequence[Feature]) -> None:
    """With no data, an offset such as log(Days / 365) is the one sign of the exposure's unit."""
    assert spec.exposure is not None
    names = [f.name for f in features if _is_same(f.source, spec.exposure)]
    for offset in offsets:
        if spec.exposure_unit != "years" or columns_of(offset) != names:
            continue
        for unit in ("days", "months"):
            (at_a_year,) = numbers(offset, {names[0]: np.array([float(PER_YEAR[unit])])})
            (at_one,) = numbers(offset, {names[0]: np.ones(1)})
            if abs(at_a_year) < 0.02 < abs(at_one):
                warn(
                    f"{spec.exposure} is read in years, but the model's offset is {offset}. If it "
                    f'is in {unit}, give `exposure_unit="{unit}"`.'
                )
