"""What can be done to a feature, as a change to the settings of a fit."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fairprice_r.auditing.alternatives.candidate import Settings
from fairprice_r.data.bands import Bands
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Feature
from fairprice_r.errors import listing
from fairprice_r.expression.labels import label
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.expression.variables import columns_of
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.formula.terms import FOR_CATEGORIES, Product, Term
from fairprice_r.record import Floats
from fairprice_r.stats.means import means_by_level
from fairprice_r.tariff import selection
from fairprice_r.tariff.prepared import PreparedPortfolio

# A feature is coarsened to each of these numbers of levels, if it has more.
_COARSE_LEVELS = (4, 2)
_MOST_DECIMALS = 12


@dataclass(frozen=True)
class Change:
    kind: str
    feature: str
    name: str
    description: str
    apply: Callable[[Settings], Settings]


def changeable(portfolio: PreparedPortfolio) -> list[Feature]:
    """The rating features, less those that an offset or an imposed relativity would still read."""
    spec = portfolio.spec
    fixed = {*spec.protected, spec.exposure}
    for formula in spec.formulas:
        fixed.update(formula.offset_columns)
    for name, rule in spec.relativities.items():
        fixed.update(columns_of(rule) if isinstance(rule, str) else [name])
    rated = {column for formula in spec.formulas for column in formula.columns}
    return [feature for feature in portfolio.features if feature.name in rated - fixed]


def dropping(feature: Feature, as_in_r: bool) -> Change:
    name = feature.name
    return Change("drop", name, f"drop-{name}", f"drop {name}", partial(_dropped, name, as_in_r))


def coarsenings(feature: Feature, training: PreparedPortfolio, price: Floats) -> Iterator[Change]:
    """The feature in a few levels of about equal exposure. `price` is that of the training rows."""
    name = feature.name
    counts_given = set()
    for most in _COARSE_LEVELS:
        if isinstance(feature, Category) and not feature.steps.reads_numbers:
            coarse = _merged(feature, training, price, most)
        else:
            coarse = _banded(feature, training, most)
        if coarse is None or coarse.count in counts_given:
            continue
        counts_given.add(coarse.count)
        apply = partial(_coarsened, feature, coarse.steps)
        description = f"coarsen {name} to {coarse.count} {coarse.description}"
        yield Change("coarsen", name, f"coarsen-{name}-{coarse.count}", description, apply)


@dataclass(frozen=True)
class _Coarse:
    steps: Column
    count: int
    description: str


def _banded(feature: Feature, training: PreparedPortfolio, most: int) -> _Coarse | None:
    """Bands with open ends. Those of a feature that has bands already are joined whole."""
    steps = feature.steps
    raw, _ = selection.numbers_of(deparse(Name(feature.source)), training.table)
    is_known = np.isfinite(raw)
    values = steps.clip(raw[is_known])
    if steps.bands:
        values = np.array(steps.bands)[steps.band_codes(values) + 1]  # Each band's upper edge.
    cuts = Bands.learn(values, training.years[is_known], most).cuts.tolist()
    if not cuts or len(np.unique(values)) <= most:
        return None
    if not steps.bands:
        cuts = [_shortest(cut, values[values > cut].min()) for cut in cuts]
    coarse = Column(
        source=steps.source,
        floor=steps.floor,
        cap=steps.cap,
        bands=(-math.inf, *cuts, math.inf),
        closed=steps.closed if steps.bands else "right",
    )
    return _Coarse(coarse, len(cuts) + 1, f"bands, cut at {listing(map(label, cuts))}")


def _shortest(low: float, high: float) -> float:
    """The number with the fewest decimals from `low` to below `high`.

    >>> _shortest(0.23395806, 0.2351), _shortest(32.0, 33.0)
    (0.234, 32.0)
    """
    roundings = (math.ceil(low * 10**digits) / 10**digits for digits in range(_MOST_DECIMALS))
    return next((cut for cut in roundings if low <= cut < high), low)


def _merged(
    feature: Category, training: PreparedPortfolio, price: Floats, most: int
) -> _Coarse | None:
    """Levels joined to those that are nearest in their mean price."""
    factor = training.rows.factor(feature.name).observed()
    if len(factor.levels) <= most or (factor.codes < 0).any():
        return None
    means = means_by_level(factor, price, training.years)
    bands = Bands.learn(means, factor.counts(training.years), most)
    count = len(bands.labels)
    if count < 2:
        return None
    tiers = [f"tier {code + 1}" for code in bands.codes(means)]
    tier_of = dict(zip(factor.levels, tiers, strict=True))
    steps = feature.steps
    earlier = {old: tier_of.get(new, new) for old, new in steps.merge.items()}
    # A level that an earlier merge made up is not in the data, and may not be named.
    spellings = {label(value).strip() for value in training.table[feature.source].unique()}
    made_up = set(steps.merge.values()) - spellings
    merge = {level: tier for level, tier in tier_of.items() if level not in made_up} | earlier
    coarse = Column(source=steps.source, missing=steps.missing, merge=merge)
    return _Coarse(coarse, count, "tiers of levels")


def _dropped(name: str, as_in_r: bool, settings: Settings) -> Settings:
    def rewritten(formula: Formula) -> str:
        # After a minus sign, R still leaves out the rows that lack it, so the split is the same.
        removed = [*formula.removed, *([deparse(Name(name))] if as_in_r else [])]
        return " - ".join([_without(formula, name).text, *removed])

    changed = _with_feature(settings, name, None, rewritten)
    if name in changed.get("repair", ()):
        changed["repair"] = [other for other in changed["repair"] if other != name]
        if not changed["repair"]:
            del changed["repair"]
            changed.pop("repair_lambda", None)
    return changed


def _coarsened(feature: Feature, steps: Column, settings: Settings) -> Settings:
    def rewritten(formula: Formula) -> str:
        return " - ".join([_as_category(formula, feature).text, *formula.removed])

    return _with_feature(settings, feature.name, steps, rewritten)


def _without(formula: Formula, name: str) -> Formula:
    """The formula without one feature. Another that it had only beside that one stays."""
    rest = formula.without([name])
    lost = set(formula.columns) - {name, *rest.columns}
    added = []
    for term in formula.terms:
        if not any(_reads(term.variables, column) for column in lost):
            continue
        if isinstance(term, Product):
            parts = _other_parts(term, name)
            added += [":".join(parts)] if parts else []
        else:
            # A random effect's variables are categories, of which there is no plain smooth.
            is_curve = set(term.option("bs")).isdisjoint(FOR_CATEGORIES)
            others = _others(term.variables, name)
            added += [f"s({v})" if is_curve and v != term.by else v for v in others]
    return parse_formula(" + ".join([rest.text, *added])) if added else rest


def _as_category(formula: Formula, feature: Feature) -> Formula:
    """The formula with the feature as a plain factor, in place of any curve or function of it.

    The factor interacts with whatever the feature did.
    """
    name = feature.name
    plain = deparse(Name(name))

    def suits_a_factor(term: Term) -> bool:
        if isinstance(term, Product):
            parts = [part for part in term.parts if _reads(part.variables, name)]
            return all(part.label in (plain, f"factor({plain})") for part in parts)
        return term.by == plain and not _reads(term.arguments, name)

    reading = [term for term in formula.terms if _reads(term.variables, name)]
    is_category = isinstance(feature, Category)
    if all(suits_a_factor(term) and (is_category or isinstance(term, Product)) for term in reading):
        return formula
    added = [plain]
    for term in reading:
        added += [term.text] if suits_a_factor(term) else _crossed(term, name)
    rest = replace(formula, terms=tuple(term for term in formula.terms if term not in reading))
    return parse_formula(" + ".join([rest.text, *dict.fromkeys(added)]))


def _crossed(term: Term, name: str) -> list[str]:
    """The terms in which a factor has the interactions that this term gave the feature."""
    plain = deparse(Name(name))
    if isinstance(term, Product):
        return [":".join([plain, *_other_parts(term, name)])]
    bases = term.option("bs")
    # Of a factor smooth's variables, only the last is a category.
    smoothed = () if "re" in bases else term.arguments[:-1] if "fs" in bases else term.arguments
    curves = _others(smoothed, name)
    factors = [other for other in _others(term.variables, name) if other not in curves]
    return [":".join([plain, *factors]), *(f"s({curve}, by = {plain})" for curve in curves)]


def _other_parts(term: Product, name: str) -> list[str]:
    parts = []
    for part in term.parts:
        parts += _others(part.variables, name) if _reads(part.variables, name) else [part.text]
    return parts


def _others(variables: Collection[str], name: str) -> list[str]:
    """The variables less a feature. One such as I(Age * Power) leaves its other columns."""
    others = []
    for variable in variables:
        if _reads([variable], name):
            others += [deparse(Name(column)) for column in columns_of(variable) if column != name]
        else:
            others.append(variable)
    return list(dict.fromkeys(others))


def _reads(variables: Collection[str], column: str) -> bool:
    return any(column in columns_of(variable) for variable in variables)


def _with_feature(
    settings: Settings, name: str, steps: Column | None, rewritten: Callable[[Formula], str]
) -> Settings:
    """The settings with a feature's terms rewritten, and its preparation replaced or removed."""
    changed = dict(settings)
    for key in ("formula", "severity_formula"):
        if key in settings and name in (formula := parse_formula(settings[key])).columns:
            changed[key] = rewritten(formula)
    for key in ("params", "severity_params"):
        if key in settings:
            changed[key] = _without_feature(settings[key], name)
    columns = {other: c for other, c in changed.pop("columns", {}).items() if other != name}
    if steps is not None:
        columns[name] = steps.model_dump(exclude_defaults=True)
    return changed | ({"columns": columns} if columns else {})


def _without_feature(params: Settings, name: str) -> Settings:
    """Knots, monotone constraints and the like were set for the feature as it was."""
    kept = {}
    for key, value in params.items():
        if not (isinstance(value, Mapping) and name in value):
            kept[key] = value
        elif len(value) > 1:
            kept[key] = {other: entry for other, entry in value.items() if other != name}
    return kept
