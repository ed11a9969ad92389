"""The audit's part on how well each price fits the claims."""

from functools import partial

from fairprice_r import charts, metrics
from fairprice_r.auditing.evidence import Experience
from fairprice_r.auditing.findings import Findings
from fairprice_r.report.page import Part, Section

_MOST_FEATURES = 3


def part(findings: Findings, ranked_features: list[str]) -> Part:
    evidence = findings.evidence
    experience = evidence.experience
    if experience is None:
        return Part("Accuracy", [], [evidence.standing])
    sections = [
        _losses(experience),
        *_curves(experience, findings.audited),
        *_lifts(experience, findings.audited, findings.alternative),
        *_by_feature(findings, experience, ranked_features[:_MOST_FEATURES]),
    ]
    text = [evidence.standing, "Every price is scaled here to collect the observed total."]
    return Part("Accuracy", sections, text)


def _losses(experience: Experience) -> Section:
    power = experience.power
    table = metrics.accuracy(
        experience.actual, experience.balanced_prices, weights=experience.years, power=power
    )
    deviance = "Poisson deviance" if power == 1 else f"Tweedie deviance of power {power:g}"
    return Section(
        key="accuracy",
        title="Fit to the claims",
        table=table.drop("deviance_total", "balance"),
        note=f"Weighted by exposure. The {deviance} is per year; lower is better. A higher Gini "
        "index sorts risks better.",
        formats={"deviance": ".6g"},
    )


def _curves(experience: Experience, audited: str) -> list[Section]:
    curves = metrics.concentration(
        experience.actual, experience.balanced_prices, weights=experience.years
    )
    return [
        Section(
            key="concentration",
            title="Concentration curves",
            table=curves,
            note="The lower the curve, the better the price sorts risks.",
            chart=charts.concentration,
        ),
        Section(
            key="lorenz",
            title=f"Claims and premium under {audited}",
            table=curves.filter(premium=audited),
            note="Where the curves part, the price misjudges the risks.",
            chart=partial(charts.concentration, premium=audited),
        ),
    ]


def _lifts(experience: Experience, audited: str, alternative: str) -> list[Section]:
    price = {audited: experience.balanced_prices[audited]}
    both = price | {alternative: experience.balanced_prices[alternative]}
    return [
        Section(
            key="by_price",
            title="Actual against expected, by band of price",
            table=metrics.actual_expected(experience.actual, price, weights=experience.years),
            chart=charts.actual_expected,
        ),
        Section(
            key="double_lift",
            title=f"Double lift: {audited} over {alternative}",
            table=metrics.double_lift(experience.actual, both, weights=experience.years),
            note="Groups of equal exposure. The better price is nearer the claims in the outer "
            "ones.",
            chart=charts.double_lift,
        ),
    ]


def _by_feature(findings: Findings, experience: Experience, features: list[str]) -> list[Section]:
    """Actual against expected claims, by the protected group and then by each feature."""
    evidence = findings.evidence
    price = {findings.audited: experience.balanced_prices[findings.audited]}
    columns: dict[str, object] = {}
    if not evidence.is_probable:
        columns[evidence.attribute] = evidence.group[experience.rows]
    for name in features:
        columns[name] = evidence.ordinary[name].filter(experience.rows)
    return [
        Section(
            key=f"actual_by_{name}",
            title=f"Actual against expected, by {name}",
            table=metrics.actual_expected(
                experience.actual, price, by=column, weights=experience.years
            ),
            chart=charts.actual_expected,
        )
        for name, column in columns.items()
    ]
