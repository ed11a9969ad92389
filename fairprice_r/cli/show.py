from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fairprice_r.cli import options
from fairprice_r.cli.flags import worded

if TYPE_CHECKING:
    from fairprice_r.tariff.tariff import Tariff


@click.command("show")
@click.argument("path", metavar="TARIFF", type=options.FILE)
@click.option("--out", type=options.FILE, help="Write its rating tables to this .xlsx file.")
@options.as_json
def command(path: Path, out: Path | None, as_json: bool) -> None:
    """Print a tariff's models and premiums, or write its rating tables."""
    from fairprice_r.tariff.tariff import Tariff

    tariff = Tariff.load(path)
    if out:
        _write_tables(tariff, out, path, as_json)
    elif as_json:
        _print_json(tariff)
    else:
        _print_text(tariff)


def _print_json(tariff: "Tariff") -> None:
    from fairprice_r.cli import console, tariffs

    models: dict[str, dict] = {}
    for model, parts in tariff._contents.summaries.items():
        models[model] = {}
        for part, summary in parts.items():
            tables = {name: summary.table(name) for name in summary.tables}
            models[model][part] = summary.model_dump() | {"tables": tables}
    description: dict[str, Any] = {
        "spec": tariff.spec,
        "features": tariff.features(),
        "models": models,
    }
    spec_text = _equivalent_spec(tariff)
    if spec_text is not None:
        description["equivalent_spec"] = spec_text
    console.print_json(description | tariffs.results(tariff))


def _print_text(tariff: "Tariff") -> None:
    import polars as pl

    from fairprice_r.cli import console, tariffs

    contents = tariff._contents
    summaries = contents.summaries
    # A model that was not refitted goes by the name of its own premium.
    names = {model: model if contents.spec.refit else "imported" for model in summaries}
    for model, parts in summaries.items():
        for part, summary in parts.items():
            console.say(f"{names[model]} {part}, by {summary.engine}: {summary.formula}")
    spec_text = _equivalent_spec(tariff)
    if spec_text is not None:
        console.say(f"\nThe equivalent spec, for fairprice fit --spec:\n\n{spec_text.rstrip()}")
    elif contents.spec.r_call is not None:
        console.say(f"Its call: {contents.spec.r_call}")

    for part, summary in summaries[contents.main_model].items():
        values = [console.format_cell(value) for value in summary.statistics.values()]
        statistics = pl.DataFrame({"statistic": list(summary.statistics), "value": values})
        console.print_table(f"The {names[contents.main_model]} {part} model", statistics)
        for name in summary.tables:
            table = summary.table(name)
            # These two are printed below, with the results.
            if name not in ("elimination", "group_effect") and not table.is_empty():
                console.print_table(f"Its {name}", table)

    console.print_table("Features", tariff.features())
    console.say()
    tariffs.print_results(tariff)
    provenance = tariff.provenance
    versions = [f"{name} {version}" for name, version in provenance["versions"].items()]
    console.say(f"\nMade with {', '.join(versions)}")
    if contents.has_data:
        console.say(f"Data fingerprint: {provenance['data_fingerprint']}")


def _equivalent_spec(tariff: "Tariff") -> str | None:
    """For a pasted call, the TOML that fits the same tariff, without the learners' defaults."""
    from fairprice_r.models import learner_class
    from fairprice_r.tariff.spec import IMPORTED
    from fairprice_r.tariff.spec_file import as_toml

    spec = tariff._contents.spec
    if spec.r_call is None or spec.model == IMPORTED:
        return None
    defaults = learner_class(spec.model)().params()
    params = {name: value for name, value in spec.params.items() if value != defaults.get(name)}
    return as_toml(tariff.spec | {"model": spec.model, "params": params})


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
        console.say(f"\n{name}: {worded(note)}")
    console.say(f"\nSaved {out}")
