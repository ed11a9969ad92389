"""The figures of Huang's case study, for one method's five premiums."""

from functools import partial
from typing import Literal

import polars as pl
from matplotlib.figure import Figure

import fairprice_r as fp
from fairprice_r.studies.study import Section

_GENDERS = {"women": "Female", "men": "Male"}
_LOSSES: dict[Literal["rmse", "gini"], str] = {"rmse": "RMSE", "gini": "Gini index"}


def trade_off(policies: pl.DataFrame, premiums: pl.DataFrame) -> pl.DataFrame:
    """The paper weights only the Gini index by exposure."""
    cost = _cost(policies)
    table = fp.metrics.trade_off(
        cost, premiums, policies["Gender"], numerator="Male", denominator="Female"
    )
    gini = fp.metrics.accuracy(cost, premiums, weights=policies["Exppdays"])["gini"]
    return table.drop("deviance").with_columns(gini)


def sections(method: str, policies: pl.DataFrame, premiums: pl.DataFrame) -> list[Section]:
    return [
        *_trade_off_sections(method, policies, premiums),
        *_shift_sections(method, policies, premiums),
        *_lift_sections(method, policies, premiums),
    ]


def _trade_off_sections(
    method: str, policies: pl.DataFrame, premiums: pl.DataFrame
) -> list[Section]:
    table = trade_off(policies, premiums)
    note = "The grey band runs from 0.8 to 1.25: a rule of thumb, and no legal test of prices."
    return [
        Section(
            f"{method.lower()}_trade_off_{loss}",
            f"{method}: fairness against the {name}",
            table,
            note if loss == "rmse" else "",
            partial(fp.charts.trade_off, loss=loss),
        )
        for loss, name in _LOSSES.items()
    ]


def _shift_sections(method: str, policies: pl.DataFrame, premiums: pl.DataFrame) -> list[Section]:
    shifts = {
        who: _shifts(policies.filter(members), premiums.filter(members))
        for who, members in _members(policies).items()
    }
    note = (
        "The change in the mean premium per policy, by age. The paper draws this for the GLMs "
        "only, and by single years of age."
    )
    return [
        Section(
            f"{method.lower()}_shifts_{who}{suffix}",
            f"{method}: {who} against MU, in {unit}",
            table,
            note if who == "women" and unit == "per cent" else "",
            partial(fp.charts.premium_shifts, money=unit == "money"),
            {"relative": "+.1%", "pay_more": ".0%", "pay_less": ".0%"},
        )
        for unit, suffix in (("per cent", ""), ("money", "_money"))
        for who, table in shifts.items()
    ]


def _lift_sections(method: str, policies: pl.DataFrame, premiums: pl.DataFrame) -> list[Section]:
    groups = _members(policies) | {"all": policies["Gender"].is_not_null()}
    note = (
        "Eight groups of about equal exposure. The better premium is nearer to the actual cost in "
        "the outer groups. The paper draws this for the GLMs only."
    )
    return [
        Section(
            f"{method.lower()}_lift_{who}",
            f"{method}: double lift of MU and MDP, {who}",
            _lift(policies.filter(members), premiums.filter(members)),
            note if who == "women" else "",
            _draw_lift,
        )
        for who, members in groups.items()
    ]


def _members(policies: pl.DataFrame) -> dict[str, pl.Series]:
    """Which policies are women's, and which men's."""
    return {who: policies["Gender"] == gender for who, gender in _GENDERS.items()}


def _cost(policies: pl.DataFrame) -> pl.Series:
    """The observed cost per year of exposure."""
    return policies["Indtppd"] / policies["Exppdays"] * 365


def _shifts(policies: pl.DataFrame, premiums: pl.DataFrame) -> pl.DataFrame:
    start = (pl.col("Age") - 18) // 5 * 5 + 18
    band = pl.when(start < 68).then(pl.format("{} to {}", start, start + 4))
    ages = policies.select(Age=band.otherwise(pl.lit("68 and over")))
    # MU stays in, as no change, so that each premium keeps its colour from the other charts.
    return fp.metrics.premium_shifts(premiums["MU"], premiums, ages)


def _lift(policies: pl.DataFrame, premiums: pl.DataFrame) -> pl.DataFrame:
    years = policies["Exppdays"] / 365
    return fp.metrics.double_lift(_cost(policies), premiums["MU", "MDP"], bands=8, weights=years)


def _draw_lift(table: pl.DataFrame) -> Figure:
    figure = fp.charts.double_lift(table)
    figure.axes[0].set(xlabel="Mean cost per year", ylabel="MU over MDP")
    return figure
