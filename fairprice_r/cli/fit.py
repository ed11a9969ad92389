from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


@click.command("fit")
@click.argument("data")
@options.fitting
@click.option("--out", required=True, type=options.FILE, help="The tariff file to write.")
@options.reading
@options.as_json
def command(
    data: str,
    settings: dict[str, Any],
    spec: Path | None,
    out: Path,
    reader: dict[str, Any],
    as_json: bool,
) -> None:
    """Fit a portfolio and save a tariff."""
    from fairprice_r.cli import console, tariffs
    from fairprice_r.data.writing import check_output
    from fairprice_r.sources import read_source
    from fairprice_r.tariff.fitting import fit_spec
    from fairprice_r.tariff.spec import make_spec

    make_spec(settings, str(spec or "the options"))
    check_output(out, inputs=[Path(data), *([spec] if spec else [])])
    tariff = fit_spec(read_source(data, **reader), settings)
    tariff.save(out)
    if as_json:
        console.print_json({"tariff": out, **tariffs.results(tariff)})
    else:
        tariffs.print_results(tariff)
        console.say(f"\nSaved {out}")
