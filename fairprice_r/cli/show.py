from pathlib import Path
from typing import TYPE_CHECKING

import click

from fairprice_r.cli import options

if TYPE_CHECKING:
    from fairprice_r.tariff.tariff import Tariff


@click.command("show")
@click.argument("path", metavar="TARIFF", type=options.FILE)
@click.option("--out", type=options.FILE, help="Write its rating tables to this .xlsx file.")
@options.as_json
def command(path: Path, out: Path | None, as_json: bool) -> None:
    """Print a tariff's models and premiums, or write its rating tables."""
    import polars as pl

    from fairprice_r.cli import console, tariffs
    from fairprice_r.tariff.tariff import Tariff

    tariff = Tariff.load(path)
    if out:
        _write_tables(tariff, out, path, as_json)
        return
    summaries = tariff._contents.summaries
    if as_json:
        models = {
            model: {
                part: summary.model_dump()
                | {"tables": {n: summary.table(n) for n in summary.tables}}
                for part, summary in parts.items()
            }
            for model, parts in summaries.items()
        }
        about = {"spec": tariff.spec, "features": tariff.features(), "models": models}
        console.print_json(about | tariffs.results(tariff))
        return
    for model, parts in summaries.items():
        for part, summary in parts.items():
            console.say(f"{model} {part}, by {summary.engine}: {summary.formula}")
    for part, summary in summaries["best_estimate"].items():
        figures = {name: console.format_cell(value) for name, value in summary.statistics.items()}
        statistics = pl.DataFrame({"statistic": list(figures), "value": list(figures.values())})
        console.print_table(f"The best_estimate {part} model", statistics)
        for name in summary.tables:
            if name != "elimination" and not (table := summary.table(name)).is_empty():
                console.print_table(f"Its {name}", table)
    console.print_table("Features", tariff.features())
    console.say()
    tariffs.print_results(tariff)
    facts = tariff.provenance
    console.say("\nMade with " + ", ".join(f"{k} {v}" for k, v in facts["versions"].items()))
    console.say(f"Data fingerprint: {facts['data_fingerprint']}")


def _write_tables(tariff: "Tariff", out: Path, path: Path, as_json: bool) -> None:
    from fairprice_r.cli import console
    from fairprice_r.explain import rating_tables
    from fairprice_r.files.writing import check_output, check_workbook, write_table

    check_workbook(out)
    check_output(out, inputs=[path])
    sheets = rating_tables(tariff)
    write_table(sheets, out)
    if as_json:
        console.print_json({"out": out, **sheets})
        return
    console.print_table("Premiums", sheets["premiums"].drop("note"))
    for name, note in sheets["premiums"].select("premium", "note").rows():
        console.say(f"\n{name}: {note}")
    console.say(f"\nSaved {out}")
