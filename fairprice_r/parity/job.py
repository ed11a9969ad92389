"""Writes a fit as a folder that plain R can run: parity.R, job.R and the raw data."""

import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import amounts, cells
from fairprice_r.data.features import Category, Feature
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import per_year
from fairprice_r.data.storage import plain
from fairprice_r.expression import variables
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import label
from fairprice_r.models.r_job import aliases
from fairprice_r.parity import recipes
from fairprice_r.parity.case import Case
from fairprice_r.parity.r_code import Code, expression, literal, quoted
from fairprice_r.resources import resource
from fairprice_r.tariff.contents import Contents

_HEADER = "# The job that parity.R runs. Only the training rows are fitted and priced.\n"


def write(folder: Path, case: Case, variants: Mapping[str, Contents]) -> None:
    """`variants` are the tariffs for R to match, as usual ("r") and pinned ("python")."""
    raw = typed(case)
    columns = aliases(raw.columns)
    data = raw.rename(columns).with_columns(pl.Series(".held_out", held_out(case)))
    if case.claims is not None:
        policy_keys, claims = _claims(case, case.claims)
        data = data.with_columns(policy_keys.alias(".key"))
        claims.write_csv(folder / "claims.csv")
    write_job(folder, data, _settings(case, raw, columns, variants))
    first_tariff = next(iter(variants.values()))
    rows = case.rows(first_tariff)
    for part, offset in first_tariff.models["best_estimate"].offsets.items():
        by_group = offset.rates(rows, first_tariff.groups.variants(rows.size))
        pl.DataFrame(by_group.T, orient="row").write_csv(folder / f"{part}_offset.csv")
    if case.spec.repair:
        shutil.copyfile(resource("r_scripts", "repair.R"), folder / "repair.R")
        _repaired(case, first_tariff).write_csv(folder / "repaired_by_python.csv")


def write_job(folder: Path, data: pl.DataFrame, settings: Mapping[str, Any]) -> None:
    data.write_csv(folder / "data.csv")
    job = {"columns": [_r_class(dtype) for dtype in data.dtypes], **settings}
    (folder / "job.R").write_text(_HEADER + literal(job) + "\n", encoding="utf-8")
    shutil.copyfile(resource("r_scripts", "parity.R"), folder / "parity.R")


def _settings(
    case: Case, raw: pl.DataFrame, columns: Mapping[str, str], variants: Mapping[str, Contents]
) -> dict[str, Any]:
    """The spec as parity.R reads it. `columns` has each raw column's name in R."""
    spec = case.spec
    names = case.names
    features = case.portfolio.features
    assert spec.exposure is not None
    joined = case.claims is not None
    # With a table of claims, the last response is there and not among the policies' columns.
    own_responses = spec.responses[:-1] if joined else spec.responses
    responses = [columns[name] for name in own_responses]
    return {
        "filter": quoted(expression(spec.filter, columns)) if spec.filter else True,
        "exposure": columns[spec.exposure],
        "per_year": per_year(case.raw[spec.exposure], spec.exposure_unit),
        "response": responses[0] if responses else None,
        "amount": responses[1] if len(responses) > 1 else None,
        "joined": joined,
        "claim_cap": spec.claim_cap or math.inf,
        "features": {names[f.name]: steps(f, raw[f.source], columns) for f in features},
        "relativities": [_relativity(name, case) for name in spec.relativities],
        "protected": [names[name] for name in spec.protected],
        "repair": [names[name] for name in spec.repair],
        "lambda": spec.repair_lambda,
        "debiased": list(next(iter(variants.values())).models["best_estimate"].offsets),
        "mix": spec.mix,
        "balance": spec.balance,
        "total": spec.total,
        "power": spec.deviance_power,
        "variants": {
            variant: recipes.models(contents, names, pinned=variant == "python")
            for variant, contents in variants.items()
        },
    }


def _claims(case: Case, claims: Frame) -> tuple[pl.Series, pl.DataFrame]:
    """The policies' keys, and the claims with keys spelt the same way, for R to join."""
    key = case.spec.policy_id
    assert key is not None
    amount = case.spec.responses[-1]
    raw = cells.pick(claims, [key, amount], "the table of claims")
    policy_keys, claim_keys = amounts.comparable(case.raw[key], raw[key])
    paid, _ = cells.parse_numbers(raw[amount])
    table = pl.DataFrame({"key": claim_keys.cast(pl.String), "amount": paid}, nan_to_null=True)
    return policy_keys.cast(pl.String), table


def _repaired(case: Case, contents: Contents) -> pl.DataFrame:
    """The repaired features, with levels as their ranks from 1."""
    rows = case.repaired(contents)
    columns = {}
    for name in case.spec.repair:
        values = rows[name]
        columns[case.names[name]] = values.codes + 1 if isinstance(values, Factor) else values
    return pl.DataFrame(columns)


def typed(case: Case) -> pl.DataFrame:
    """The raw columns as R's read.csv can take them back: numbers, logicals and trimmed text."""
    compared = dict(variables.uses(case.spec.filter)) if case.spec.filter else {}
    columns = []
    for column in map(plain, case.raw):
        if column.dtype.is_float() or compared.get(column.name) == "number":
            columns.append(pl.Series(column.name, cells.parse_numbers(column)[0], nan_to_null=True))
        elif column.dtype.is_numeric() or column.dtype == pl.Boolean:
            columns.append(column)
        else:
            columns.append(column.cast(pl.String).str.strip_chars())
    return pl.DataFrame(columns)


def _r_class(dtype: Any) -> str:
    if dtype.is_numeric():
        return "numeric"
    return "logical" if dtype == pl.Boolean else "character"


def held_out(case: Case) -> np.ndarray:
    """R cannot redraw numpy's random split, so it is told which rows are held out."""
    portfolio = case.portfolio
    is_held_out = np.zeros(portfolio.rows_read, dtype=bool)
    is_held_out[portfolio.positions] = portfolio.held_out
    return is_held_out


def steps(feature: Feature, raw: pl.Series, columns: Mapping[str, str]) -> dict[str, Any]:
    """How R is to prepare a feature from its raw column."""
    column = feature.steps
    found: dict[str, Any] = {
        "source": columns[feature.source],
        "numeric": column.reads_numbers or not isinstance(feature, Category),
        "floor": -math.inf if column.floor is None else column.floor,
        "cap": math.inf if column.cap is None else column.cap,
        "log": column.log,
    }
    if not isinstance(feature, Category):
        return found
    spellings = list(column.merge)
    if not column.reads_numbers:
        spellings += [label(value) for value in raw.drop_nulls().unique().sort()]
    codes = feature.lookup.read(pl.Series(spellings, dtype=pl.String))
    recode = {
        old: feature.levels[code]
        for old, code in zip(spellings, codes, strict=True)
        if code >= 0 and old != feature.levels[code]
    }
    return found | {
        "levels": feature.levels,
        "bands": column.bands,
        "band_labels": column.band_labels(),
        "right": column.closed == "right",
        "recode_from": list(recode),
        "recode_to": list(recode.values()),
    }


def _relativity(name: str, case: Case) -> Code:
    rule = case.spec.relativities[name]
    if isinstance(rule, str):
        return quoted(expression(rule, case.names))
    levels = case.portfolio.training.rows.factor(name).levels
    listed = cells.Levels({level: i for i, level in enumerate(rule)})
    relativities = list(rule.values())
    values = [relativities[position] for position in listed.read(pl.Series(levels))]
    return quoted(f"{literal(values)}[as.integer({case.names[name]})]")
