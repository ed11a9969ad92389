"""The charts of Doumont's chapters 3 and 4."""

from typing import Any

import polars as pl
from matplotlib.figure import Figure

import fairprice_r as fp
from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import percent
from fairprice_r.studies.doumont.data import EXPOSURE, PROTECTED
from fairprice_r.studies.doumont.methods import ZEROED, Methods, Price, priced
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import Section

_SEXES = ("female", "male")
_PROFILE: dict[str, Any] = {
    "coverage": "TPL",
    "use": "private",
    "agec": 5,
    "fuel": "gasoline",
    "fleet": "0",
    "power": 50,
}
# The thesis's figure for each method's prices, where it has one.
_PRICES = {
    "best_estimate": "",
    "unaware": " (Figure 4.4)",
    ZEROED: " (Figure 4.1)",
    "correlation_remover": " (Figure 4.4)",
    "classical_dir": "",
    "corrective": "",
}
_AGES = {
    "before": "before repair (Figures 4.2 and 4.3)",
    "correlation_remover": "after correlation_remover (Figure 4.3)",
    "classical_dir": "after classical_dir (Figure 4.5)",
    "weighted_dir": "after weighted_dir (Figure C.1)",
    "conditional_dir": "after conditional_dir (Figure C.2)",
}


def profile(methods: Methods) -> pl.DataFrame:
    """The prices of one risk at every age."""
    rows = pl.DataFrame({"ageph": range(18, 81)} | _PROFILE)
    names = "unaware", "analytical_unaware", "discrimination_free", ZEROED, "no_protected_effect"
    return rows.select("ageph").hstack(_prices(methods.prices, rows, *names))


def small_model(methods: Methods) -> pl.DataFrame:
    """The prices of the model of age, fuel and sex alone, for each fuel and age."""
    fuels = pl.DataFrame({"fuel": ["diesel", "gasoline"]})
    rows = fuels.join(pl.DataFrame({"ageph": range(40, 81)}), how="cross").sort("fuel", "ageph")
    return rows.hstack(_prices(methods.small, rows, "unaware", ZEROED))


def _prices(prices: dict[str, Price], rows: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Each sex's best estimate, then some methods that do not read sex."""
    versions = {sex: rows.with_columns(pl.lit(sex).alias(PROTECTED)) for sex in _SEXES}
    best = pl.DataFrame({sex: prices["best_estimate"](as_sex) for sex, as_sex in versions.items()})
    return best.hstack(priced({name: prices[name] for name in names}, versions["male"]))


def sections(data: Split, methods: Methods) -> list[Section]:
    return [*_chapter_3(data, methods), *_distributions(data.test, methods)]


def _chapter_3(data: Split, methods: Methods) -> list[Section]:
    risk = ", ".join(f"{name} {value}" for name, value in _PROFILE.items())
    rates = profile(methods)
    small = small_model(methods)
    return [
        Section(
            "profile_unaware",
            "One risk at every age: unaware prices (Figure 3.1)",
            rates.select("ageph", *_SEXES, "unaware", "analytical_unaware"),
            f"female and male are the best estimates. The risk has {risk}.",
            _draw_rates,
        ),
        Section(
            "profile_free",
            "The same risk: discrimination-free prices (Figure 3.2)",
            rates.drop("unaware", "analytical_unaware"),
            chart=_draw_rates,
        ),
        *(
            Section(
                f"small_model_{fuel}",
                f"A model of age, fuel and sex: {fuel} (Figure 3.3)",
                small.filter(fuel=fuel).drop("fuel"),
                chart=_draw_rates,
            )
            for fuel in ("diesel", "gasoline")
        ),
        Section(
            "fuel", "Each sex's fuel (Figure 3.4)", _shares(data.train, "fuel"), chart=_draw_fuel
        ),
    ]


def _distributions(test: pl.DataFrame, methods: Methods) -> list[Section]:
    prices = priced({name: methods.prices[name] for name in _PRICES}, test)
    ages = {"before": test["ageph"]}
    ages |= {name: repair.apply(test)["ageph"] for name, repair in methods.repairs.items()}
    by_price = fp.metrics.price_distribution(prices, test[PROTECTED])
    by_age = fp.metrics.price_distribution(ages, test[PROTECTED])
    by_age = by_age.rename({"premium": "repair", "price": "age"})
    note = "On the test rows. The MASP is the largest vertical gap between the two curves."
    return [
        *(
            Section(
                f"prices_{name}",
                f"Prices under {name}{figure}",
                by_price.filter(premium=name),
                note if name == "best_estimate" else "",
                fp.charts.price_distribution,
            )
            for name, figure in _PRICES.items()
        ),
        *(
            Section(f"ages_{name}", f"Ages {when}", by_age.filter(repair=name), chart=_draw_ages)
            for name, when in _AGES.items()
        ),
        Section(
            "age_moves",
            "What each disparate impact remover does to an age (Figure 4.6)",
            _moves(by_age),
            chart=_draw_moves,
        ),
    ]


def _moves(quantiles: pl.DataFrame) -> pl.DataFrame:
    """A repair keeps each sex's order of ages, so a quantile maps to the same quantile."""
    before = quantiles.filter(repair="before").select("group", "share", before="age")
    after = quantiles.filter(pl.col("repair").str.ends_with("_dir"))
    both = after.join(before, on=["group", "share"], maintain_order="left")
    return both.select("repair", "group", "before", change=pl.col("age") - pl.col("before"))


def _draw_moves(table: pl.DataFrame) -> Figure:
    named = table.with_columns(line=pl.format("{}, {}", "repair", "group"))
    labels = "Age before repair", "Years added"
    return shapes.lines(named, "before", "change", "line", labels)[0]


def _draw_rates(table: pl.DataFrame) -> Figure:
    rates = table.unpivot(index="ageph")
    labels = ("Policyholder's age", "Claims per year")
    # Under its own name, unaware would take the colour that men have in every other chart.
    rates = rates.with_columns(pl.col("variable").replace("unaware", "unaware, refitted"))
    return shapes.lines(rates, "ageph", "value", "variable", labels)[0]


def _draw_fuel(table: pl.DataFrame) -> Figure:
    labels = "Share of the sex's training exposure", ""
    figure, axes = shapes.dots(table.unpivot(index="fuel"), "fuel", "value", "variable", labels)
    axes.set_xlim(0, 1)
    percent(axes.xaxis)
    return figure


def _draw_ages(table: pl.DataFrame) -> Figure:
    labels = "Policyholder's age", "Share this age or younger"
    figure, axes = shapes.lines(table, "age", "share", "group", labels)
    percent(axes.yaxis)
    return figure


def _shares(rows: pl.DataFrame, by: str) -> pl.DataFrame:
    years = {sex: pl.col(EXPOSURE).filter(pl.col(PROTECTED) == sex).sum() for sex in _SEXES}
    table = rows.group_by(pl.col(by).cast(pl.String)).agg(**years).sort(by)
    return table.with_columns(pl.col(_SEXES) / pl.col(_SEXES).sum())
