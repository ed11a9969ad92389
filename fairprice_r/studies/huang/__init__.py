"""Fei Huang (2026), Case Study 1: Fair models, which follows Xin and Huang (2024)."""

from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

import fairprice_r as fp
from fairprice_r.studies.huang import charts as huang_charts
from fairprice_r.studies.huang import glm as huang_glm
from fairprice_r.studies.huang import xgboost as huang_xgboost
from fairprice_r.studies.huang.data import Prepared, prepare
from fairprice_r.studies.study import CUT, QUICK_COMMAND, Figure, Section, Study, beside

_MODELS = ("M0", "MU", "MDP", "MCDP", "MC")
_PUBLISHED = {
    "GLM": {
        "Male": ("130.47", "114.03", "118.00", "115.25", "113.95"),
        "Female": ("95.66", "124.05", "117.16", "121.92", "124.18"),
    },
    "XGBoost": {
        "Male": ("131.01", "114.40", "118.19", "116.62", "114.21"),
        "Female": ("94.58", "123.41", "116.82", "119.54", "123.73"),
    },
}
# XGBoost draws rows and columns at random, and the paper's draws cannot be repeated.
_TOLERANCE = {"XGBoost": 0.005}
_NOTES = {
    "XGBoost": "The paper's settings and numbers of trees, unless cut by "
    f"{QUICK_COMMAND}. MC averages M0's premium over the genders, and all five are "
    "rescaled to the total of the GLM MU. Unlike the "
    "paper's, these models start from the mean, draw other random numbers, and sample a category "
    "as one column rather than as its dummies."
}
_CHAPTERS = {
    "glm_means": "GLM",
    "xgboost_means": "XGBoost",
    "glm_proxy": "A proxy",
    "engines": "R and Python",
}


@dataclass(frozen=True)
class HuangStudy(Study):
    policies: pl.DataFrame = field(default_factory=pl.DataFrame)
    """Each policy's scores, repaired features and premiums."""

    def save(self, folder: Path) -> None:
        super().save(folder)
        fp.write_table(self.policies, folder / "policies.parquet")


def run(quick: bool = False, proxy: bool = False) -> HuangStudy:
    data = prepare()
    glm = huang_glm.premiums(data)
    sections = _chapter("GLM", data, glm)
    per_policy = [
        data.policies.select("row", "Gender", "Score", "Proxy"),
        data.repaired.select(pl.all().name.suffix("_repaired")),
        glm.select(pl.all().name.prefix("glm_")),
    ]
    has_xgboost = huang_xgboost.installed()
    if has_xgboost:
        trees = huang_xgboost.premiums(data, float(glm["MU"].sum()), quick=quick)
        sections += _chapter("XGBoost", data, trees)
        per_policy.append(trees.select(pl.all().name.prefix("xgboost_")))
    if proxy:
        with_proxy = huang_glm.premiums(data, proxy=True)
        sections.append(_proxy("GLM", data, glm, with_proxy))
        per_policy.append(with_proxy.select(pl.all().name.prefix("glm_proxy_")))
    if not quick:
        sections.append(_engines(glm, huang_glm.premiums(data, engine="statsmodels")))
    introduction = (
        "Annual pure premiums on pg15training less its first 21 rows. M0 uses gender and MU "
        "leaves it out. MDP repairs every feature and MCDP only the insurance score; both read "
        "gender to do so, which makes them direct discrimination, like M0. The GLM MC averages "
        f"M0's frequency and its severity over the genders. Remover: {data.remover}."
    )
    if quick:
        introduction += f" {CUT}: the second fit of the GLMs, with statsmodels."
        if has_xgboost:
            introduction += f" And {huang_xgboost.CUT}."
    if not has_xgboost:
        introduction += (
            " The XGBoost models are left out, as xgboost is not installed. In the checkout, run: "
            'pip install ".[xgboost]"'
        )
    policies = pl.DataFrame([column for frame in per_policy for column in frame])
    title = "Huang (2026): fair models"
    return HuangStudy(title, introduction, sections, chapters=_CHAPTERS, policies=policies)


def _chapter(method: str, data: Prepared, premiums: pl.DataFrame) -> list[Section]:
    tables = [_means(method, data, premiums), _measures(method, data, premiums)]
    return tables + huang_charts.sections(method, data.policies, premiums)


def _means_by_gender(data: Prepared, premiums: pl.DataFrame) -> pl.DataFrame:
    return fp.metrics.disparate_impact(
        premiums, data.policies["Gender"], numerator="Male", denominator="Female", resamples=0
    ).select("premium", Male="numerator_mean", Female="denominator_mean", male_over_female="ratio")


def _means(method: str, data: Prepared, premiums: pl.DataFrame) -> Section:
    ours = _means_by_gender(data, premiums.select(_MODELS))
    figures = [
        Figure(f"{model}, {gender.lower()}", published, mean, tolerance=_TOLERANCE.get(method))
        for gender, line in _PUBLISHED[method].items()
        for model, published, mean in zip(_MODELS, line, ours[gender], strict=True)
    ]
    title = f"{method}: mean premium by gender"
    note = _NOTES.get(method, "")
    formats = {"published": ".2f", "ours": ".2f"}
    return Section(f"{method.lower()}_means", title, beside(figures), note, formats=formats)


def _trade_off(data: Prepared, premiums: pl.DataFrame) -> pl.DataFrame:
    losses = huang_charts.trade_off(data.policies, premiums).select("rmse", "gini")
    return _means_by_gender(data, premiums).hstack(losses)


def _measures(method: str, data: Prepared, premiums: pl.DataFrame) -> Section:
    note = (
        "male_over_female is the disparate impact ratio. As in the paper, which only plots these "
        "figures, they are in-sample, against annualised claims, and only the normalised Gini "
        "index is weighted by exposure."
    )
    table = _trade_off(data, premiums).drop("Male", "Female")
    return Section(f"{method.lower()}_measures", f"{method}: fairness and accuracy", table, note)


def _proxy(method: str, data: Prepared, without: pl.DataFrame, premiums: pl.DataFrame) -> Section:
    table = _trade_off(data, premiums).with_columns(
        ratio_without_proxy=_means_by_gender(data, without)["male_over_female"]
    )
    note = (
        "The proxy is the probability of being a woman, fitted on ten coin tosses that each lean "
        "60:40 by gender. The case study builds it but prints no result with it. Here it joins "
        "every frequency and severity model as a non-legitimate feature, so MDP and MCDP repair it."
    )
    return Section(f"{method.lower()}_proxy", f"{method}: with a proxy for gender", table, note)


def _engines(in_r: pl.DataFrame, in_python: pl.DataFrame) -> Section:
    gaps = (in_python / in_r - 1).select(pl.all().abs().max())
    note = (
        "Over all policies. R's glm stops when the deviance changes by less than 1e-8 of itself, "
        "a little short of the Gamma models' optimum; statsmodels goes on to 1e-14."
    )
    table = gaps.unpivot(variable_name="premium", value_name="largest_relative_gap")
    return Section("engines", "GLM: statsmodels against R's glm", table, note)
