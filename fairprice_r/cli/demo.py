from pathlib import Path

import click

from fairprice_r.cli import options


@click.command("demo")
@click.option(
    "--out", type=options.FILE, default="fairprice-demo", show_default=True, metavar="DIR"
)
@options.as_json
def command(out: Path, as_json: bool) -> None:
    """Fit, price and audit a synthetic motor portfolio."""
    from fairprice_r.cli import console, reports, tariffs
    from fairprice_r.studies import demo

    tariff, by_vehicle, report = demo.run(out)
    if as_json:
        console.print_json({"out": out, "relativities": by_vehicle, **tariffs.results(tariff)})
        return
    console.say(demo.STORY + "\n")
    tariffs.print_results(tariff)
    console.print_table(
        "The price of each Vehicle over that of a City car, all else equal", by_vehicle
    )
    console.say(
        f"\n{demo.MORAL}\n\nThe data, spec, tariff and prices are in {out}. To do it by hand:"
    )
    console.say(f"  cd {out}")
    console.say("  fairprice fit portfolio.csv --spec spec.toml --out motor.tariff")
    console.say("  fairprice price motor.tariff quotes.csv --out prices.csv")
    console.say("  fairprice audit motor.tariff portfolio.csv --out audit.html\n")
    reports.print_report(report, shown=["remedies"])
    console.say(f"\nOpen the full report in a browser: {(out / 'audit.html').resolve().as_uri()}")
