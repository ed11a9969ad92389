from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options

_PRINTED = ("gaps", "money", "estimators", "bounds", "means", "loss_ratios", "shifts_by_term")


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Once DATA is given, one --control may be followed by several terms."""
        if not args or _is_flag(args[0]):
            return super().parse_args(ctx, args)
        words: list[str] = []
        for word in args:
            if words[-2:-1] == ["--control"] and not _is_flag(word):
                words.append("--control")
            words.append(word)
        return super().parse_args(ctx, words)


def _is_flag(word: str) -> bool:
    return word.startswith("-") and word != "-"


@click.command("disparity", cls=_Command)
@click.argument("data")
@click.option("--price-column", required=True, metavar="COL", help="The prices to test.")
@click.option(
    "--protected", multiple=True, metavar="COL", help="The groups. Repeat to cross columns."
)
@options.settings("probability")
@click.option(
    "--control",
    multiple=True,
    metavar="TERM...",
    help="A formula's term to hold equal, such as Region or 'log(Mileage)'. Repeat for more.",
)
@click.option(
    "--by", multiple=True, metavar="COL", help="Test apart for each value, such as each insurer."
)
@click.option(
    "--cluster", metavar="COL", help="Cluster the errors, where rows share an area or a customer."
)
@click.option("--weights", metavar="COL", help="The rows' weights, such as the exposure.")
@click.option("--reference", metavar="LEVEL", help="The group to compare with. Default: the first.")
@click.option(
    "--tolerance",
    default="5%",
    callback=options.share,
    metavar="SHARE",
    help="The largest gap, up or down, that passes: 5% or 0.05. The default, 5%, is no law.",
)
@click.option("--claims", metavar="COL", help="Each row's total of claims, for loss ratios.")
@click.option(
    "--fail-if",
    multiple=True,
    metavar="RULE",
    help="Exit 1 on: fail, inconclusive or poor_overlap; or gap, raw_gap, loss_ratio_gap, "
    "standardised_difference or ratio_of_means past a limit ('gap > 10%'). Repeat for more.",
)
@click.option("--out", type=options.FILE, help="The .html page to write; or .json or .xlsx.")
@options.reading
@options.as_json
def command(
    data: str, out: Path | None, reader: dict[str, Any], as_json: bool, **settings: Any
) -> None:
    """Test whether a group pays more than another, with the controls held equal.

    Each gap passes if its 90% interval lies within the tolerance, fails if it lies wholly beyond,
    and is otherwise inconclusive. Needs only prices: no claims, no tariff and no R.
    """
    from fairprice_r.auditing.disparity.conditions import CONDITIONS
    from fairprice_r.auditing.disparity.controls import parse_controls
    from fairprice_r.auditing.disparity.disparity import disparity
    from fairprice_r.cli import reports
    from fairprice_r.files.writing import check_output
    from fairprice_r.formula.formula import kinds
    from fairprice_r.report.page import check_name

    job = options.Job(data=data, claims=None, spec=None, settings={}, reader=reader)
    if out:
        check_name(out)
        check_output(out, inputs=job.inputs)
    CONDITIONS.read(settings["fail_if"])  # Refuse a bad rule before any data is read.

    controls = parse_controls(settings["control"], notes=[])
    named = [settings["price_column"], settings["weights"], settings["claims"], *controls.columns]
    named += settings["probability"].values()
    codes = [*settings["protected"], *settings["by"], *filter(None, [settings["cluster"]])]
    codes += [name for name, kind in kinds([controls]).items() if kind == "category"]
    quotes, _ = job.tables(columns=filter(None, named), codes=codes)
    # A column in pieces is copied to be read as an array. Joined in place, it is held only once.
    for place, name in enumerate(quotes.columns):
        quotes.replace_column(place, quotes[name].rechunk())
    report = disparity(quotes, **settings)
    reports.finish(report, out, as_json, _PRINTED)
