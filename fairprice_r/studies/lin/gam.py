"""Lin's GAMs: section 4.1 of the thesis."""

import tomllib
from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.resources import resource
from fairprice_r.studies.lin.data import BEST, FREE, UNAWARE, losses, r_squared
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import Figure, Section, beside

SPEC = tomllib.loads(resource("data", "specs", "lin.toml").read_text(encoding="utf-8"))
_COMMON = (
    "Numtppd ~ Gender + Type + Category + Occupation + Adind + Group2 + Group1 + Density + Poldur"
    " + s(Age, bs='cr') + Bonus + s(Age, bs='cr', by=Gender) + Gender:Category"
)
_ELIMINATED = (
    "s(Value, bs='cr')",
    "s(Value, bs='cr', by=Gender)",
    *(f"Gender:{name}" for name in ("Occupation", "Adind", "Group2", "Group1", "Bonus")),
)
_QUICK_ROWS = 4_000
RMSE = {BEST: "0.403054", UNAWARE: "0.40594", FREE: "0.40578"}
FIDELITY = {(BEST, UNAWARE): "0.89463", (BEST, FREE): "0.91076", (FREE, UNAWARE): "0.98463"}


def native(train: pl.DataFrame, formula: str = SPEC["formula"], **params: Any) -> fp.Tariff:
    """A fit in a fraction of mgcv's time, for where no p-value is needed."""
    return fp.fit_spec(train, SPEC | {"formula": formula, "params": {"engine": "python"} | params})


def sections(final: fp.Tariff, data: Split, quick: bool) -> list[Section]:
    fitted = [_premiums(final, data), _smooths(final), _bias(final, data)]
    return fitted + _selection(final, data, quick)


def _premiums(tariff: fp.Tariff, data: Split) -> Section:
    test, train = losses(tariff, data.test), losses(tariff, data.train)
    prices = tariff.price(data.test, tariff.premiums)
    best, unaware, free = BEST, UNAWARE, FREE
    figures = [
        Figure(f"Test deviance, {best}", "0.499355", test[best]["deviance"], (0.4854, 0.5091)),
        Figure(
            f"Test deviance, {unaware}", "0.505254", test[unaware]["deviance"], (0.4915, 0.5157)
        ),
        Figure(f"Test deviance, {free}", "0.504469", test[free]["deviance"], (0.4913, 0.5159)),
        Figure(f"Test RMSE, {best}", RMSE[best], test[best]["rmse"], (0.392, 0.409)),
        Figure(f"Test RMSE, {unaware}", RMSE[unaware], test[unaware]["rmse"], tolerance=0.02),
        Figure(f"Test RMSE, {free}", RMSE[free], test[free]["rmse"], tolerance=0.02),
        Figure(f"Training deviance, {best}", "0.494418", train[best]["deviance"], tolerance=0.02),
        Figure(
            f"Training deviance, {unaware}", "0.501764", train[unaware]["deviance"], tolerance=0.02
        ),
        Figure(f"Training deviance, {free}", "0.494418", train[free]["deviance"]),
        Figure(
            f"R², {best} and {unaware}",
            FIDELITY[best, unaware],
            r_squared(prices, best, unaware),
            (0.896, 0.914),
        ),
        Figure(
            f"R², {best} and {free}",
            FIDELITY[best, free],
            r_squared(prices, best, free),
            (0.893, 0.915),
        ),
        Figure(
            f"R², {free} and {unaware}",
            FIDELITY[free, unaware],
            r_squared(prices, free, unaware),
            (0.9982, 0.9991),
        ),
    ]
    note = (
        "The ranges were measured once, over 30 random splits with mgcv::bam; they are not "
        "recomputed here. Where there is none, 2% is allowed, about the half-width of those "
        "ranges. The thesis's training deviance for the discrimination-free price repeats the "
        "best estimate's. Its last R² is far outside the range: no split reproduces it."
    )
    return Section("premiums", "The three prices (Tables 4.6 and 4.7)", beside(figures), note)


def _smooths(tariff: fp.Tariff) -> Section:
    summary = tariff.summary()
    edf = dict(summary.table("smooths").select("name", "edf").rows())
    sp = dict(summary.table("smoothing").rows())
    published = {
        "s(Age)": ("7.033", "10"),
        "s(Age):GenderFemale": ("2.968", "11"),
        "s(Age):GenderMale": ("1.035", "772"),
    }
    figures = [Figure(f"edf, {n}", p[0], edf[n], tolerance=0.02) for n, p in published.items()]
    figures += [Figure(f"sp, {n}", p[1], sp[n], tolerance=0.02) for n, p in published.items()]
    note = "The GCV score is nearly flat in the smoothing parameters, so they move with the split."
    return Section("smooths", "The final model's smooths (section 4.1.1)", beside(figures), note)


def _bias(tariff: fp.Tariff, data: Split) -> Section:
    """The thesis averages over rows, where the product's `tilt` weights by exposure."""
    means = tariff.price(data.train, tariff.premiums).mean().row(0, named=True)
    female, male = (
        tariff.price(data.train.with_columns(Gender=pl.lit(g)), "best_estimate").mean().item()
        for g in ("Female", "Male")
    )
    share = data.train.select((pl.col("Gender") == "Female").mean()).item()
    adjusted = (means["best_estimate"] - male) / (female - male)
    figures = [
        Figure("Share of women", "0.365", share, tolerance=0.02),
        Figure("Mean best_estimate", "0.1652", means["best_estimate"], tolerance=0.02),
        Figure("Mean discrimination_free", "0.1669", means["discrimination_free"], tolerance=0.02),
        Figure("Share of women that removes the bias", "0.405", adjusted, tolerance=0.02),
    ]
    return Section("bias", "The bias and the adjusted mix (section 4.1.3)", beside(figures))


def _selection(final: fp.Tariff, data: Split, quick: bool) -> list[Section]:
    train = data.train.sample(_QUICK_ROWS, seed=0) if quick else data.train
    saturated = " + ".join([_COMMON, *_ELIMINATED])
    selected = fp.fit_spec(train, SPEC | {"formula": saturated, "eliminate": 0.05}).summary()
    steps = selected.table("elimination")
    ours = dict(steps.rows())
    theirs = [term.replace("'", '"').replace("=", " = ") for term in _ELIMINATED]
    lines = [
        (term, term in theirs, term in ours, ours.get(term))
        for term in dict.fromkeys([*ours, *theirs])
    ]
    columns = ["term", "thesis_drops", "we_drop", "p_value"]
    same = pl.col("thesis_drops") == pl.col("we_drop")
    table = pl.DataFrame(lines, schema=columns, orient="row").with_columns(
        verdict=pl.when(same).then(pl.lit("matches")).otherwise(pl.lit("differs"))
    )
    note = f"Left: {selected.formula}"
    if quick:
        note += (
            f"\nCut by --quick: this selection saw {_QUICK_ROWS:,} of the training rows, so it may "
            "keep and drop other terms, and Table 4.4 is left out."
        )
    sections = [
        Section("selection", "Backward elimination at 5% (Tables 4.1 and 4.2)", table, note)
    ]
    if quick:
        return sections
    models = {
        "saturated": (native(train, saturated), "0.76724", "0.50525", "0.40248"),
        "all significant": (native(train, _COMMON), "0.49442", "0.49941", "0.40302"),
        "final": (final, "0.49441", "0.49935", "0.403054"),
    }
    figures = []
    for name, (tariff, inside, outside, rmse) in models.items():
        on_train, on_test = (losses(tariff, rows)["best_estimate"] for rows in (train, data.test))
        figures += [
            Figure(f"Training deviance, {name}", inside, on_train["deviance"], tolerance=0.02),
            Figure(f"Test deviance, {name}", outside, on_test["deviance"], tolerance=0.02),
            Figure(f"Test RMSE, {name}", rmse, on_test["rmse"], tolerance=0.02),
        ]
    note = (
        "The saturated model contains the others, so its training deviance cannot be half as "
        "large again as theirs: the published figure is not of a converged fit of that model. "
        "The first two are fitted by the native engine, and the final one by mgcv."
    )
    return [*sections, Section("models", "The three GAMs (Table 4.4)", beside(figures), note)]
