from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


@click.command("import")
@click.argument("model", type=options.FILE)
@click.option(
    "--severity",
    type=options.FILE,
    metavar="MODEL",
    help="A model of the cost per claim. Premiums become money.",
)
@click.option("--data", metavar="DATA", help="Policies, for the groups' shares and the figures.")
@options.settings("exposure", "exposure_unit", "protected", "probability")
@click.option(
    "--response", metavar="COL", help="The column of claims, where the model does not record it."
)
@click.option("--name", metavar="NAME", help="Which model is meant, in a file that holds several.")
@options.pairs("--param", "params", "What the model's file does not record. Repeat for more.")
@click.option("--severity-name", metavar="NAME", help="As --name, for the severity.")
@options.pairs("--severity-param", "severity_params", "As --param, for the severity.")
@click.option("--filter", metavar="C", help="Use the rows of DATA that meet a condition, as in R.")
@options.settings("premiums", "mix", "balance", "total", "corrective_strength")
@options.reading
@click.option("--out", required=True, type=options.FILE, help="The tariff file to write.")
@options.as_json
def command(
    model: Path, data: str | None, reader: dict[str, Any], out: Path, as_json: bool, **given: Any
) -> None:
    """Make a tariff of a model that is already fitted.

    MODEL is an .rds or .RData file of R, a file of LightGBM or XGBoost, or a rating table. The
    premium 'imported' is its own prediction, which is checked before anything is written.
    """
    from fairprice_r.cli import tariffs
    from fairprice_r.files.inputs import files
    from fairprice_r.files.writing import check_output
    from fairprice_r.importing.import_model import import_model

    inputs = [path for path in (model, given["severity"]) if path]
    if data:
        inputs += [file.path for file in files(data)]
    check_output(out, inputs=inputs)
    settings = {name: value for name, value in given.items() if value not in (None, (), {})}
    tariff = import_model(model, _policies(data, reader) if data else None, **settings)
    tariffs.save_and_print(tariff, out, as_json)


def _policies(data: str, reader: dict[str, Any]) -> Any:
    from fairprice_r.data.problems import located
    from fairprice_r.files.sources import read_source

    table = read_source(data, **reader)
    click.get_current_context().with_resource(located(table.locator))
    # Only the model knows which columns hold codes, so all that a number would change stay text.
    return table.frame(table.changed_by_numbers(table.untyped))
