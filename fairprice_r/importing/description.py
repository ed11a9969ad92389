"""The spec of an imported tariff, which tells later commands how to read a portfolio for it."""

import re
from collections.abc import Mapping
from typing import Any

import polars as pl

from fairprice_r.data import cells
from fairprice_r.errors import InputError, warn
from fairprice_r.expression import variables
from fairprice_r.expression.syntax import Call, Name, deparse, parse
from fairprice_r.formula.left_side import LeftSide
from fairprice_r.importing.imported import Imported
from fairprice_r.tariff import selection
from fairprice_r.tariff.spec import IMPORTED, Spec, make_spec

# A longer call has data written into it, as after do.call().
_LONGEST_CALL = 2000
_NAMED_AS_AVERAGE = re.compile(r"avg|aver|mean|moyen|sev|per.?claim", re.IGNORECASE)
_OF_AMOUNTS = ("gamma", "inverse_gaussian")
_LOGS = ("log", "log10", "log2")


def describe(
    main: Imported, severity: Imported | None, response: str | None, settings: Mapping[str, Any]
) -> Spec:
    """The user's settings, with a formula that lists each model's columns and offsets."""
    left = _left_side(main) if response is None else LeftSide.read(Name(response))
    is_rate = main.response is None
    params = {"family": main.family, "power": main.power, "link": main.link}
    has_gaps = any(feature.may_be_missing for feature in main.features)
    described = {
        "formula": _formula(left.text if left else "", main),
        "model": IMPORTED,
        "params": {name: value for name, value in params.items() if value is not None},
        "weights": _expression(main.weights),
        "as_in_r": not is_rate,
        "na_action": "pass" if has_gaps else "omit",
        "refit": False,
        "r_call": recorded_call(main),
    }
    spec = make_spec(described | dict(settings), "the import's settings")
    if severity is None:
        return spec
    _check_pair(main, severity)
    return spec.replace(severity_formula=_formula(_whole_amount(severity, spec), severity))


def recorded_call(model: Imported) -> str | None:
    return model.call if len(model.call or "") <= _LONGEST_CALL else None


def _expression(text: str | None) -> str | None:
    """The text, unless it is beyond the language of formulas. Only figures would rest on it."""
    try:
        return None if text is None else variables.checked(text)
    except InputError:
        return None


def _left_side(model: Imported) -> LeftSide | None:
    if model.response is None:
        return None
    try:
        left = LeftSide.read(parse(model.response))
    except InputError:
        return None
    is_time_and_events = len(left.variables) == 2 and "binomial" not in (model.family or "")
    return LeftSide.read(parse(left.variables[1])) if is_time_and_events else left


def _formula(left: str, model: Imported) -> str:
    offsets = getattr(model.scorer, "offsets", ())
    in_offsets = {column for offset in offsets for column in variables.columns_of(offset)}
    terms = [deparse(Name(f.name)) for f in model.features if f.name not in in_offsets]
    terms += [f"offset({offset})" for offset in offsets]
    return f"{left} ~ {' + '.join(terms) or '1'}".strip()


def _check_pair(frequency: Imported, severity: Imported) -> None:
    if frequency.family in _OF_AMOUNTS:
        raise InputError(
            f"With `severity`, the first model is of claim counts, but its family is "
            f"{frequency.family}. Give the frequency model first."
        )
    for model in (frequency, severity):
        left = _left_side(model)
        if left is not None and left.is_transformed:
            raise InputError(
                f"Frequency times severity needs each on its own scale, but one model predicts "
                f"{model.response}. Fit it with a log link, or import it alone."
            )


def _whole_amount(severity: Imported, spec: Spec) -> str:
    """A row's whole amount, from a left side that may be an average. Empty if it is not known."""
    left = _left_side(severity)
    if left is None:
        return ""
    if left.ratio is not None:
        return _expression(left.ratio[0]) or ""
    if getattr(severity.scorer, "offsets", ()):
        return left.text
    weights = _expression(severity.weights)
    if weights is not None:
        return f"({left.text}) * ({weights})"
    if not _NAMED_AS_AVERAGE.search(left.text):
        return left.text
    is_count = spec.count_column is not None and spec.rate_divisor is None
    return f"({left.text}) * {deparse(Name(spec.count_column or ''))}" if is_count else ""


def with_its_own_rows(spec: Spec, model: Imported, data: pl.DataFrame) -> Spec:
    """Keep a model of amounts to the rows that have one, if the data is a whole portfolio."""
    if spec.severity_formula is not None:
        return spec
    left = spec.formulas[0].left
    logged = list(spec.formulas[0].offsets)
    needed = []
    if left is not None:
        logged.append(left.text)
        if model.family in _OF_AMOUNTS:
            needed.append(left.ratio[0] if left.ratio else left.text)
    for node in map(parse, logged):
        if isinstance(node, Call) and node.function in _LOGS:
            needed.append(deparse(node.arguments[0]))

    conditions = []
    for expression in dict.fromkeys(needed):
        columns = variables.columns_of(expression)
        is_there = all(cells.has(data, name) for name in columns)
        if is_there and spec.exposure not in columns:
            values, _ = selection.numbers_of(expression, data)
            if (values == 0).any():
                conditions.append(f"{expression} > 0")
    if not conditions:
        return spec
    subset = " & ".join(conditions)
    warn(
        f"The model is only of rows with {subset}, so the figures and the groups' shares leave out "
        "the others."
    )
    return spec.replace(subset=subset)
