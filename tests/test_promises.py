"""What a release promises. `tariff/formats` and `public.txt` are only ever added to."""

import inspect
import tomllib
import warnings
from pathlib import Path
from typing import get_args

import click
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.auditing.alternatives.alternatives import Alternatives
from fairprice_r.auditing.audit import Audit
from fairprice_r.auditing.diffing.diff import Diff
from fairprice_r.auditing.disparity.disparity import Disparity
from fairprice_r.cli import main
from fairprice_r.data.columns import Column
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.repairing import RepairResult
from fairprice_r.fitting.learners import load_spec
from fairprice_r.models import LEARNERS
from fairprice_r.models.learner import Learner
from fairprice_r.scoring.model import AnyScorer
from fairprice_r.scoring.summary import Summary
from fairprice_r.tabulating.tabulation import Tabulation
from fairprice_r.tariff.search_space import Tuning
from fairprice_r.tariff.spec import Spec, Split
from tests.support import worst_gap

SAVED, LISTING = Path(__file__).parent / "tariff/formats", Path(__file__).with_name("public.txt")
TARIFFS = sorted(SAVED.glob("*.tariff"))
MEMBERS = {
    Alternatives: "save table tables to_dict failures candidates chosen specs",
    Audit: "save table tables to_dict failures",
    Diff: "save table tables to_dict failures",
    Disparity: "save table tables to_dict failures",
    Tabulation: "save report relativities cells is_exact",
    RepairResult: "data engine version remover",
    Summary: "engine formula predvars statistics table tables tuned",
    fp.parity.Result: "passed first_difference stages worst_rows",
    fp.Tariff: " ".join(name for name in vars(fp.Tariff) if name[0] != "_"),
    Learner: "fit predict score summary_",
}


@pytest.mark.parametrize("path", TARIFFS, ids=lambda path: path.name)
def test_a_saved_tariff_keeps_its_prices_and_its_spec_opens(path):
    expected, tariff = pl.read_csv(path.with_suffix(".csv")), fp.Tariff.load(path)
    assert tariff.premiums == expected.columns
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model predicts 0 or less|Priced .* beyond")
        prices = tariff.price(pl.read_csv(SAVED / "policies.csv"), tariff.premiums)
    assert worst_gap(prices, expected) < 1e-12
    if tariff.spec.get("model") == "imported":
        return  # It was not made from a spec.
    spec = path.with_suffix(".toml")
    assert load_spec(spec) == load_spec(tariff.spec)
    assert tariff.spec.keys() >= tomllib.loads(spec.read_text()).keys()


def test_saved_resamples_keep_their_intervals():
    expected = pl.read_csv(SAVED / "v1-resampled-intervals.csv")
    tariff = fp.Tariff.load(SAVED / "v1-resampled.tariff")
    policies = pl.read_csv(SAVED / "policies.csv")[: len(expected)]
    assert worst_gap(tariff.price(policies, tariff.premiums, interval=0.95), expected) < 1e-9


def test_every_kind_of_scorer_and_premium_has_a_saved_tariff():
    contents = [fp.Tariff.load(path)._contents for path in TARIFFS]
    parts = {type(p) for c in contents for model in c.models.values() for p in model.parts.values()}
    assert parts == set(get_args(get_args(AnyScorer)[0]))
    assert {premium.name for c in contents for premium in c.premiums} == set(PREMIUMS)


def arguments(name, function):
    """A line for each, with its place if that can be relied on, and its default."""
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(given, 1):
        where = f"{place}: " * (p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
        yield f"{name}({where}{p.replace(annotation=p.empty)})"
    required = [p.name for p in given if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name} needs only: {', '.join(required) or 'nothing'}"


def python_names(module, prefix):
    for name in module.__all__:
        item = getattr(module, name)
        yield (full := f"{prefix}.{name}")
        made = isinstance(item, type) and (item is fp.Portfolio or issubclass(item, Learner))
        if inspect.ismodule(item):
            yield from python_names(item, full)
        elif inspect.isfunction(item) or made:
            yield from arguments(full, item)


def interface():
    yield from python_names(fp, "fp")
    for kind, names in MEMBERS.items():
        for name in names.split():
            fields = getattr(kind, "model_fields", None) or getattr(
                kind, "__dataclass_fields__", ()
            )
            if hasattr(kind, name) or name in fields or f"self.{name}" in inspect.getsource(kind):
                yield f"{kind.__name__}.{name}"
            if callable(member := getattr(kind, name, None)):
                yield from arguments(f"{kind.__name__}.{name}", member)
    for name, command in main.commands.items():
        for option in command.params:
            words = (
                option.opts if isinstance(option, click.Option) else [option.human_readable_name]
            )
            choices = getattr(option.type, "choices", [""])
            yield from (f"fairprice {name} {w} {c}".strip() for w in words for c in choices)
    for section, record in {
        "": Spec,
        "columns.": Column,
        "split.": Split,
        "tuning.": Tuning,
    }.items():
        yield from (f"spec {section}{name}" for name in record.model_fields)
    yield from (f"model {name}" for name in LEARNERS)
    yield from (f"premium {name}" for name in PREMIUMS)


def is_only_relaxed(line, found):
    """Whether the line is gone only because an argument that was needed has gained a default."""
    name, needs, promised = line.partition(" needs only: ")
    if not needs:
        return any(other.startswith(line.removesuffix(")") + "=") for other in found)
    needed = [other.removeprefix(name + needs) for other in found if other.startswith(name + needs)]
    return any(set(now.split(", ")) <= {"nothing", *promised.split(", ")} for now in needed)


def test_no_public_name_disappears_and_new_ones_are_listed():
    listed, found = set(LISTING.read_text().splitlines()), set(interface())
    broken = sorted(line for line in listed - found if not is_only_relaxed(line, found))
    assert not broken, "A release promised these."
    assert not sorted(found - listed), f"Add these to {LISTING.name}. They are then kept for good."
