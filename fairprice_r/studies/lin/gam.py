"""Lin's GAMs: section 4.1 of the thesis."""

import tomllib
from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.resources import resource
from fairprice_r.studies.lin.data import BEST, FREE, UNAWARE, losses, r_squared
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import CUT, Figure, Section, beside
from fairprice_r.studies.tariffs import fit_tariff

SPEC = tomllib.loads(resource("data", "specs", "lin.toml").read_text(encoding="utf-8"))
_SIGNIFICANT = (
    "Numtppd ~ Gender + Type + Category + Occupation + Adind + Group2 + Group1 + Density + Poldur"
    " + s(Age, bs='cr') + Bonus + s(Age, bs='cr', by=Gender) + Gender:Category"
)
# The terms that the thesis drops from its saturated model.
_ELIMINATED = (
    "s(Value, bs='cr')",
    "s(Value, bs='cr', by=Gender)",
    *(f"Gender:{name}" for name in ("Occupation", "Adind", "Group2", "Group1", "Bonus")),
)
_SATURATED = " + ".join([_SIGNIFICANT, *_ELIMINATED])
_QUICK_ROWS = 4_000
RMSE = {BEST: "0.403054", UNAWARE: "0.40594", FREE: "0.40578"}
FIDELITY = {(BEST, UNAWARE): "0.89463", (BEST, FREE): "0.91076", (FREE, UNAWARE): "0.98463"}


def native(train: pl.DataFrame, formula: str = SPEC["formula"], **params: Any) -> fp.Tariff:
    """A fit in a fraction of mgcv's time."""
    return fit_tariff(train, SPEC | {"formula": formula, "params": {"engine": "python"} | params})


def sections(final: fp.Tariff, data: Split, quick: bool) -> list[Section]:
    found = [
        _premiums(final, data),
        _smooths(final),
        _bias(final, data),
        _selection(data.train, quick),
    ]
    if not quick:
        found.append(_three_models(final, data))
    return found


def _premiums(tariff: fp.Tariff, data: Split) -> Section:
    test = losses(tariff, data.test)
    train = losses(tariff, data.train)
    prices = tariff.price(data.test, tariff.premiums)
    figures = [
        Figure(f"Test deviance, {BEST}", "0.499355", test[BEST]["deviance"], (0.4854, 0.5091)),
        Figure(
            f"Test deviance, {UNAWARE}", "0.505254", test[UNAWARE]["deviance"], (0.4915, 0.5157)
        ),
        Figure(f"Test deviance, {FREE}", "0.504469", test[FREE]["deviance"], (0.4913, 0.5159)),
        Figure(f"Test RMSE, {BEST}", RMSE[BEST], test[BEST]["rmse"], (0.392, 0.409)),
        Figure(f"Test RMSE, {UNAWARE}", RMSE[UNAWARE], test[UNAWARE]["rmse"], tolerance=0.02),
        Figure(f"Test RMSE, {FREE}", RMSE[FREE], test[FREE]["rmse"], tolerance=0.02),
        Figure(f"Training deviance, {BEST}", "0.494418", train[BEST]["deviance"], tolerance=0.02),
        Figure(
            f"Training deviance, {UNAWARE}", "0.501764", train[UNAWARE]["deviance"], tolerance=0.02
        ),
        Figure(f"Training deviance, {FREE}", "0.494418", train[FREE]["deviance"]),
        Figure(
            f"R², {BEST} and {UNAWARE}",
            FIDELITY[BEST, UNAWARE],
            r_squared(prices, BEST, UNAWARE),
            (0.896, 0.914),
        ),
        Figure(
            f"R², {BEST} and {FREE}",
            FIDELITY[BEST, FREE],
            r_squared(prices, BEST, FREE),
            (0.893, 0.915),
        ),
        Figure(
            f"R², {FREE} and {UNAWARE}",
            FIDELITY[FREE, UNAWARE],
            r_squared(prices, FREE, UNAWARE),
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
    published_edf = {
        "s(Age)": "7.033",
        "s(Age):GenderFemale": "2.968",
        "s(Age):GenderMale": "1.035",
    }
    published_sp = {"s(Age)": "10", "s(Age):GenderFemale": "11", "s(Age):GenderMale": "772"}
    figures = [
        Figure(f"{label}, {smooth}", printed, ours[smooth], tolerance=0.02)
        for label, published, ours in (("edf", published_edf, edf), ("sp", published_sp, sp))
        for smooth, printed in published.items()
    ]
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


def _selection(train: pl.DataFrame, quick: bool) -> Section:
    spec = SPEC | {"formula": _SATURATED, "eliminate": 0.05}
    if quick:
        train = train.sample(_QUICK_ROWS, seed=0)
        spec |= {"params": {"engine": "python"}}
    selected = fit_tariff(train, spec).summary()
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
            f"\n{CUT}: the native engine selected on {_QUICK_ROWS:,} of the training rows, so it "
            "may keep and drop other terms, and Table 4.4 is left out."
        )
    return Section("selection", "Backward elimination at 5% (Tables 4.1 and 4.2)", table, note)


def _three_models(final: fp.Tariff, data: Split) -> Section:
    # Each with its published training deviance, test deviance and test RMSE.
    models = {
        "saturated": (native(data.train, _SATURATED), "0.76724", "0.50525", "0.40248"),
        "all significant": (native(data.train, _SIGNIFICANT), "0.49442", "0.49941", "0.40302"),
        "final": (final, "0.49441", "0.49935", "0.403054"),
    }
    figures = []
    for name, (tariff, train_deviance, test_deviance, rmse) in models.items():
        on_train = losses(tariff, data.train)[BEST]
        on_test = losses(tariff, data.test)[BEST]
        figures += [
            Figure(
                f"Training deviance, {name}", train_deviance, on_train["deviance"], tolerance=0.02
            ),
            Figure(f"Test deviance, {name}", test_deviance, on_test["deviance"], tolerance=0.02),
            Figure(f"Test RMSE, {name}", rmse, on_test["rmse"], tolerance=0.02),
        ]
    note = (
        "The saturated model contains the others, so its training deviance cannot be half as "
        "large again as theirs: the published figure is not of a converged fit of that model. "
        "The first two are fitted by the native engine, and the final one by mgcv."
    )
    return Section("models", "The three GAMs (Table 4.4)", beside(figures), note)
