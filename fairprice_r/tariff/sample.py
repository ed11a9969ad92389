"""From a raw table and a spec to checked, prepared training and test rows."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fairprice_r.data import cells, features
from fairprice_r.data.features import Feature, Kind
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import likelier_unit, read_claims, read_years
from fairprice_r.data.problems import Problem, refuse
from fairprice_r.data.rows import Factor
from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.formula import variables
from fairprice_r.formula.formula import kinds, parse_formula
from fairprice_r.models.training import Training
from fairprice_r.scoring.additive import Additive
from fairprice_r.tariff import relativities, selection
from fairprice_r.tariff.spec import Spec


@dataclass(frozen=True)
class Sample:
    features: list[Feature]
    imposed: Additive | None
    train: Training
    test: Training | None
    rows_read: int

    def fingerprint(self) -> str:
        """SHA-256 of the training rows as the model saw them, whatever file they came from."""
        digest = hashlib.sha256()
        for name, values in sorted(self.train.rows.columns.items()):
            if isinstance(values, Factor):
                levels = tuple(sorted(values.levels))
                digest.update(repr((name, levels)).encode())
                digest.update(values.codes_in(levels).astype("<i8").tobytes())
            else:
                digest.update(repr(name).encode() + values.astype("<f8").tobytes())
        digest.update(np.array([self.train.total, self.train.weight], dtype="<f8").tobytes())
        return digest.hexdigest()


def draw(data: Frame, spec: Spec) -> Sample:
    response = str(parse_formula(spec.formula).response)
    needs = _needs(spec, response)
    wanted = [*map(spec.source, needs), response, spec.exposure, *_selectors(spec)]
    frame = pl.DataFrame(cells.pick(data, wanted, "the fit"))
    positions = np.arange(len(frame))
    if spec.filter is not None:
        positions = np.flatnonzero(selection.meets(spec.filter, frame, "filter"))
        frame = frame[positions]
    if frame.is_empty():
        raise InputError(f"There are no rows to fit on{' after the filter' * bool(len(data))}.")

    years, problems = read_years(frame[spec.exposure], spec.exposure_unit)
    claims, more = read_claims(frame[response])
    test = np.zeros(len(frame), dtype=bool)
    if spec.split is not None:
        test = selection.held_out(spec.split, frame, claims)
    # Bad cells are judged on all rows; levels and ranges are then learnt from training rows alone.
    learnt = features.learn(frame, needs, spec.columns)
    rows, found = features.prepare(learnt, frame, "the fit")
    _refuse(problems + more + found, positions)
    if other := likelier_unit(years, spec.exposure_unit):
        warn(
            f"{spec.exposure} is read in {spec.exposure_unit}, but its largest value is "
            f"{frame[spec.exposure].max()!s}. If it is in {other}, give --exposure-unit {other}."
        )
    if test.any():
        learnt = features.learn(frame.filter(~test), needs, spec.columns)
        rows, found = features.prepare(learnt, frame, "the fit")
    priceable = np.ones(len(frame), dtype=bool)
    for problem in found:
        priceable[problem.positions] = False
        warn(f"{problem.within(positions).describe()} Test figures leave these rows out.")

    everything = Training(rows, claims, years, positions)
    train, held = everything.take(~test), everything.take(test & priceable)
    if imposed := relativities.imposed(spec, rows):
        _refuse(imposed.problems(train.rows), train.positions)
        train = replace(train, relativity=imposed.rate(train.rows))
    return Sample(learnt, imposed, train, held if held.rows.size else None, len(data))


def _refuse(problems: list[Problem], positions: np.ndarray) -> None:
    remedy = "Correct these rows, or leave them out with a filter in the spec."
    if any(problem.fault == "is missing" for problem in problems):
        remedy += '\nA word such as "NA" counts as missing unless columns.NAME.levels lists it.'
    refuse([problem.within(positions) for problem in problems], remedy)


def _selectors(spec: Spec) -> list[str]:
    conditions = [spec.filter, spec.split and spec.split.where]
    columns = [c for condition in conditions if condition for c in variables.columns_of(condition)]
    return columns + ([spec.split.group] if spec.split and spec.split.group else [])


def _needs(spec: Spec, response: str) -> dict[str, Kind | None]:
    """The features of a spec, once it is clear that none leaks what it must not."""
    formula = parse_formula(spec.formula)
    fixed = relativities.uses(spec)
    needs = dict(fixed) | {c: k or dict(fixed).get(c) for c, k in kinds([formula]).items()}
    if absent := [name for name in spec.protected if name not in formula.columns]:
        raise InputError(
            f"The formula must include the protected column {absent[0]}: its effect has to be "
            "measured before it can be kept out of the other features' prices. Add it to the "
            f"right side.{suggestion(absent[0], formula.columns)}"
        )
    protected_sources = {spec.source(name) for name in spec.protected}
    for name in needs:
        if spec.source(name) in (response, spec.exposure):
            role = "claims" if spec.source(name) == response else "exposure"
            raise InputError(
                f"{spec.source(name)} is the {role}, so it cannot be a feature too. Take it out."
            )
        if name not in spec.protected and spec.source(name) in protected_sources:
            raise InputError(
                f"{name} and a protected column are both made from {spec.source(name)}, so fair "
                f"prices would read it. List {name} as protected too, or take it out."
            )
    if imposed := [name for name, _ in fixed if name in spec.protected]:
        raise InputError(f"A relativity cannot rest on the protected {imposed[0]}. Remove it.")
    if unused := [name for name in spec.columns if name not in needs]:
        warn(f"The spec prepares columns that nothing uses: {listing(unused)}.")
    return needs | dict.fromkeys(spec.protected, "category")
