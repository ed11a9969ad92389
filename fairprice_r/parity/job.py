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
from fairprice_r.data.portfolio import per_year
from fairprice_r.data.storage import plain
from fairprice_r.expression import variables
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import label
from fairprice_r.models.r_job import aliases
from fairprice_r.parity import recipes
from fairprice_r.parity.case import Case
from fairprice_r.parity.r_code import Code, expression, literal
from fairprice_r.resources import resource
from fairprice_r.tariff import selection
from fairprice_r.tariff.contents import Contents

_HEADER = "# The job that parity.R runs. Only the training rows are fitted and priced.\n"


def write(folder: Path, case: Case, variants: Mapping[str, Contents]) -> None:
    spec, raw, names = case.spec, _typed(case), case.names
    features = case.portfolio.features
    columns = aliases(raw.columns)
    extra: dict[str, Any] = {".held_out": _held_out(case)}
    if case.claims is not None and spec.policy_id:
        amount = str(spec.formulas[-1].response)
        paid = cells.pick(case.claims, [spec.policy_id, amount], "the table of claims")
        ours, theirs = amounts.comparable(case.raw[spec.policy_id], paid[spec.policy_id])
        extra[".key"] = ours.cast(pl.String)
        table = {"key": theirs.cast(pl.String), "amount": cells.parse_numbers(paid[amount])[0]}
        pl.DataFrame(table, nan_to_null=True).write_csv(folder / "claims.csv")
    data = pl.DataFrame({columns[column.name]: column for column in raw} | extra)
    data.write_csv(folder / "data.csv")

    joined, (main, *severity) = case.claims is not None, spec.formulas
    job = {
        "columns": [_r_class(dtype) for dtype in data.dtypes],
        "filter": _quoted(expression(spec.filter, columns)) if spec.filter else True,
        "exposure": columns[spec.exposure],
        "per_year": per_year(case.raw[spec.exposure], spec.exposure_unit),
        "response": None if joined and not severity else columns[str(main.response)],
        "amount": columns[str(severity[0].response)] if severity and not joined else None,
        "joined": joined,
        "claim_cap": spec.claim_cap or math.inf,
        "features": {names[f.name]: _steps(f, raw[f.source], columns) for f in features},
        "relativities": [_relativity(name, case) for name in spec.relativities],
        "protected": [names[name] for name in spec.protected],
        "repair": [names[name] for name in spec.repair],
        "lambda": spec.repair_lambda,
        "mix": spec.mix,
        "balance": spec.balance,
        "total": spec.total,
        "power": spec.deviance_power,
        "variants": {
            name: recipes.models(c, names, name == "python") for name, c in variants.items()
        },
    }
    (folder / "job.R").write_text(_HEADER + literal(job) + "\n", encoding="utf-8")
    shutil.copyfile(resource("r_scripts", "parity.R"), folder / "parity.R")
    if spec.repair:
        shutil.copyfile(resource("r_scripts", "repair.R"), folder / "repair.R")
        repaired = case.repaired(next(iter(variants.values())))
        ranks = {
            names[name]: values.codes + 1
            if isinstance(values := repaired[name], Factor)
            else values
            for name in spec.repair
        }
        pl.DataFrame(ranks).write_csv(folder / "repaired_by_python.csv")


def _quoted(code: str) -> Code:
    return Code(f"quote({code})")


def _typed(case: Case) -> pl.DataFrame:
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
    return "numeric" if dtype.is_numeric() else "logical" if dtype == pl.Boolean else "character"


def _held_out(case: Case) -> np.ndarray:
    """R cannot redraw numpy's random split, so it is told which rows are held out."""
    held = np.zeros(len(case.raw), dtype=bool)
    if case.spec.split:
        held[:] = (
            selection.meets(case.spec.filter, case.raw, "filter") if case.spec.filter else True
        )
        held[case.portfolio.training.positions] = False
    return held


def _steps(feature: Feature, raw: pl.Series, columns: Mapping[str, str]) -> dict[str, Any]:
    steps = feature.steps
    found: dict[str, Any] = {
        "source": columns[feature.source],
        "numeric": steps.reads_numbers or not isinstance(feature, Category),
        "floor": -math.inf if steps.floor is None else steps.floor,
        "cap": math.inf if steps.cap is None else steps.cap,
        "log": steps.log,
    }
    if not isinstance(feature, Category):
        return found
    spellings = list(steps.merge)
    if not steps.reads_numbers:
        spellings += [label(value) for value in raw.drop_nulls().unique().sort()]
    codes = feature.lookup.read(pl.Series(spellings, dtype=pl.String))
    recode = {
        old: feature.levels[code]
        for old, code in zip(spellings, codes, strict=True)
        if code >= 0 and old != feature.levels[code]
    }
    return found | {
        "levels": feature.levels,
        "bands": steps.bands,
        "band_labels": steps.band_labels(),
        "right": steps.closed == "right",
        "recode_from": list(recode),
        "recode_to": list(recode.values()),
    }


def _relativity(name: str, case: Case) -> Code:
    rule = case.spec.relativities[name]
    if isinstance(rule, str):
        return _quoted(expression(rule, case.names))
    levels = case.portfolio.training.rows.factor(name).levels
    lines = cells.Levels({level: i for i, level in enumerate(rule)}).read(pl.Series(levels))
    values = [list(rule.values())[line] for line in lines]
    return _quoted(f"{literal(values)}[as.integer({case.names[name]})]")
