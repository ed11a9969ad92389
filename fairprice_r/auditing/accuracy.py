"""The audit's part on how well each price fits the claims."""

from functools import partial

from fairprice_r import charts, metrics
from fairprice_r.auditing.findings import Findings
from fairprice_r.report.page import Part, Section

_FEATURES = 3


def part(findings: Findings, ranked: list[str]) -> Part:
    evidence, (first, other) = findings.evidence, findings.pair
    if evidence.actual is None:
        return Part("Accuracy", [], [evidence.standing])
    rows, power = evidence.tested, evidence.contents.spec.deviance_power
    y, w, prices = (
        evidence.actual[rows],
        evidence.years[rows],
        evidence.at_total_of(evidence.actual, rows),
    )
    own, features = {first: prices[first]}, evidence.ordinary
    losses = metrics.accuracy(y, prices, weights=w, power=power).drop("deviance_total", "balance")
    kind = "Poisson deviance" if power == 1 else f"Tweedie deviance of power {power:g}"
    note = (
        f"Weighted by exposure. The {kind} is per year; lower is better. A higher Gini index "
        "sorts risks better."
    )
    curves = metrics.concentration(y, prices, weights=w)
    sections = [
        Section("accuracy", "Fit to the claims", losses, note, formats={"deviance": ".6g"}),
        Section(
            "concentration",
            "Concentration curves",
            curves,
            "The lower the curve, the better the price sorts risks.",
            charts.concentration,
        ),
        Section(
            "lorenz",
            f"Claims and premium under {first}",
            curves.filter(premium=first),
            "Where the curves part, the price misjudges the risks.",
            partial(charts.concentration, premium=first),
        ),
        Section(
            "by_price",
            "Actual against expected, by band of price",
            metrics.actual_expected(y, own, weights=w),
            chart=charts.actual_expected,
        ),
        Section(
            "double_lift",
            f"Double lift: {first} over {other}",
            metrics.double_lift(y, own | {other: prices[other]}, weights=w),
            "Groups of equal exposure. The better price is nearer the claims in the outer ones.",
            charts.double_lift,
        ),
    ]
    columns = {evidence.attribute: evidence.group[rows]} | {
        n: features[n].filter(rows) for n in ranked[:_FEATURES]
    }
    for name, by in columns.items():
        table = metrics.actual_expected(y, own, by=by, weights=w)
        title = f"Actual against expected, by {name}"
        sections.append(Section(f"actual_by_{name}", title, table, chart=charts.actual_expected))
    text = [evidence.standing, "Every price is scaled here to collect the observed total."]
    return Part("Accuracy", sections, text)
