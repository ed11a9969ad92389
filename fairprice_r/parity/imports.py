"""Parity for imported models. The witness is R's own fit of the call that each model recorded."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from fairprice_r.data.features import prepare
from fairprice_r.data.frames import Frame, to_polars
from fairprice_r.errors import InputError
from fairprice_r.fitting.learners import load_spec
from fairprice_r.parity.result import Pairs, Stage, compare
from fairprice_r.parity.stages import CONVERGED, price_scale
from fairprice_r.parity.written import INSTEAD, Witness
from fairprice_r.tariff import selection
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.spec import Spec

_CHECKED = "The import has compared it with its source's own predictions."


def specs_to_refit(contents: Contents, data: Frame) -> dict[str, Spec]:
    """By part, the spec of the call which R recorded in that model."""
    return {
        part: _spec_of(part, contents, data) for part in contents.summaries[contents.main_model]
    }


def _spec_of(part: str, contents: Contents, data: Frame) -> Spec:
    summary = contents.summaries[contents.main_model][part]
    call = summary.statistics.get("call") if part == "severity" else contents.spec.r_call
    model = f"the {part} model" if contents.spec.severity_formula else "this model"

    def refusal(reason: str) -> InputError:
        return InputError(
            f"R cannot fit {model} ({summary.engine}) again. {reason} {_CHECKED} {INSTEAD}"
        )

    if call is None:
        raise refusal("The tariff records no R call for it.")
    if "pruned_at_cp" in summary.statistics:
        call = f"prune({call}, cp = {summary.statistics['pruned_at_cp']!r})"
    try:
        spec = load_spec({"r_call": call}, data=data)
    except InputError as reason:
        raise refusal(f"Its call does not run on this data. {reason}") from None
    if spec.params.get("subsample", 1) < 1 or spec.params.get("cv_folds", 0) > 1:
        raise refusal("Its fit drew random numbers, and a model does not record their seed.")
    return _on_paid_rows(spec, to_polars(data)) if part == "severity" else spec


def _on_paid_rows(spec: Spec, table: pl.DataFrame) -> Spec:
    """Keep a severity to the rows with an amount, unless its call does that itself.

    A call such as glm(Amount ~ Age, Gamma, paid) only names the table that held those rows.
    """
    amount = spec.left_sides[0].text
    is_chosen = np.ones(len(table), dtype=bool)
    for condition in filter(None, (spec.filter, spec.subset)):
        is_chosen &= selection.meets(condition, table, "subset", as_in_r=True)
    amounts, _ = selection.numbers_of(amount, table)
    if (amounts[is_chosen] > 0).all():
        return spec
    paid = f"!is.na({amount}) & ({amount}) > 0"
    return spec.replace(filter=f"({spec.filter}) & {paid}" if spec.filter else paid)


def stages_of_pair(witnesses: Mapping[str, Witness], folder: Path) -> list[Stage]:
    """Compare each model on its own rows, and then the premiums on the rows that both have."""
    results = {part: folder / part / "results" for part in witnesses}
    rows = {part: pl.read_csv(results[part] / "data.csv")[".row"].to_numpy() for part in results}
    stages = [replace(witnesses[part].data(rows[part]), name=f"{part} data") for part in rows]
    if any(stage.status == "differs" for stage in stages):
        return [*stages, Stage("later stages", "not checked", "They need the same data.")]
    for part, witness in witnesses.items():
        stages.append(_part(part, witness, pl.read_csv(results[part] / "premiums.csv"), rows[part]))

    shared, *positions = np.intersect1d(rows["frequency"], rows["severity"], return_indices=True)

    def product(name: str) -> pl.DataFrame:
        frequency, severity = (
            pl.read_csv(results[part] / name, infer_schema_length=None).cast(pl.Float64)[at]
            for part, at in zip(("frequency", "severity"), positions, strict=True)
        )
        return frequency * severity

    witness = witnesses["frequency"]
    in_r = product("premiums.csv")
    if witness.shares:  # The mix of the products, which is not the product of the mixes.
        mixed = product("by_group.csv").to_numpy() @ witness.shares
        in_r = in_r.with_columns(discrimination_free=mixed)
    premiums = witness.premiums(in_r, shared)
    note = f"On the rows that both models were fitted on. {premiums.note}"
    return [*stages, replace(premiums, note=note)]


def _part(part: str, witness: Witness, in_r: pl.DataFrame, rows: np.ndarray) -> Stage:
    contents = witness.contents
    scorer = contents.models[contents.main_model].parts[part]
    read = [feature for feature in contents.features if feature.name in scorer.columns]
    ours = scorer.rate(prepare(read, witness.case.data_at(rows - 1), "this tariff")[0])
    theirs = in_r[contents.main_model].cast(pl.Float64).to_numpy()
    note = "R fitted the model's own call again. That differs if this is not its training data."
    return compare(part, [Pairs(part, ours, theirs, price_scale(theirs), rows)], CONVERGED, note)
