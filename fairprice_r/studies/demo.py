"""The demo: a synthetic portfolio whose truth is known. data/demo/generate.py made it."""

import tomllib
from pathlib import Path

import polars as pl

import fairprice_r as fp
from fairprice_r.files.folders import check_folder, make_folder, write_text
from fairprice_r.report.page import Report
from fairprice_r.resources import resource

STORY = (
    "In this synthetic motor portfolio men claim 1.5 times as often as women. The Vehicle class\n"
    "has no effect of its own, but most Sports cars are driven by men: it is a proxy for Gender."
)
MORAL = (
    "The true relativity is 1 for every Vehicle. With Gender just dropped (unaware), Sports cars\n"
    "pay for their drivers' gender. The discrimination-free price keeps that out, up to sampling\n"
    "noise, and needs no Gender column to quote."
)


def run(out: Path) -> tuple[fp.Tariff, pl.DataFrame, Report]:
    """Fit, save, price and audit. Return the tariff, its relativities for the proxy, the audit."""
    check_folder(out, mark="ABOUT-THIS-DEMO.txt")
    portfolio = fp.read_table(resource("data", "demo", "portfolio.parquet"))
    quotes = fp.read_table(resource("data", "demo", "quotes.parquet"))
    spec = resource("data", "demo", "spec.toml").read_text(encoding="utf-8")
    fitted = fp.fit_spec(portfolio, tomllib.loads(spec))

    make_folder(out)
    write_text(out / "ABOUT-THIS-DEMO.txt", f"{STORY}\n\n{MORAL}\n")
    fp.write_table(portfolio, out / "portfolio.csv")
    fp.write_table(quotes, out / "quotes.csv")
    write_text(out / "spec.toml", spec)
    fitted.save(out / "motor.tariff")
    tariff = fp.Tariff.load(out / "motor.tariff")
    fp.write_table(quotes.hstack(tariff.price(quotes)), out / "prices.csv")

    report = fp.audit(tariff, portfolio)
    report.save(out / "audit.html")

    table = fp.explain.relativities(tariff, ["unaware", "discrimination_free"])
    by_vehicle = table.filter(feature="Vehicle").pivot(
        "premium", index="level", values="relativity"
    )
    return tariff, by_vehicle.rename({"level": "Vehicle"}), report
