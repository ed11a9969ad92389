"""Options that several commands share."""

import functools
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fairprice_r.errors import InputError, listing

if TYPE_CHECKING:
    from fairprice_r.tariff.spec import Spec

Command = Callable[..., None]
REPAIR_METHODS = ("disparate_impact", "weighted", "conditional", "correlation")
FILE = click.Path(path_type=Path)

as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def table_out(
    text: str, flag: str = "--out", required: bool = False
) -> Callable[[Command], Command]:
    """An option that names a table to write. Results then keep off standard output if it does."""

    def note(ctx: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
        ctx.meta["table on stdout"] = ctx.meta.get("table on stdout") or str(path) == "-"
        return path

    text += " - is CSV on standard output."
    return click.option(flag, type=FILE, required=required, callback=note, help=text)


_READING = {
    "encoding": "DATA's text encoding, such as cp1252, where it cannot be told.",
    "separator": "DATA's column separator, where it cannot be told.",
    "decimal": "DATA's decimal mark, '.' or ',', where it cannot be told.",
    "sheet": "The sheet of a workbook, or the table in an R file or a zip archive.",
}


def reading(command: Command) -> Command:
    """Add the options of the table reader, and pass them on as the dict `reader`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        command(reader={name: given.pop(name) for name in _READING}, **given)

    for name, text in reversed(_READING.items()):
        gathered = click.option(f"--{name}", help=text)(gathered)
    return gathered


def _choice(*values: str) -> dict[str, Any]:
    return {"type": click.Choice(values)}


def _pairs(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    params = {}
    for pair in given:
        key, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"write KEY=VALUE, as in family=poisson, not {pair!r}.")
        try:
            params[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            params[key.strip()] = text.strip()
    return params


class _ModelOption(click.Option):
    """Lists the learners only when its help is shown, so that pricing imports none of them."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        from fairprice_r.models import LEARNERS

        usage, text = super().get_help_record(ctx) or ("", "")
        return usage, f"One of: {listing(LEARNERS, 20)}. {text}"


_MANY: dict[str, Any] = {"multiple": True}
# Each spec setting that has a flag: the flag, its help, and what else click needs.
_FITTING: dict[str, tuple[str, str, dict[str, Any]]] = {
    "formula": ("--formula", "As in R, with the claim count on the left.", {"metavar": "F"}),
    "exposure": ("--exposure", "The column with the time on risk.", {"metavar": "COL"}),
    "exposure_unit": ("--exposure-unit", "Default: years.", _choice("years", "months", "days")),
    "protected": (
        "--protected",
        "A protected column. Repeat for more.",
        _MANY | {"metavar": "COL"},
    ),
    "filter": ("--filter", "Fit on the rows that meet a condition, as in R.", {"metavar": "C"}),
    "model": ("--model", "Default: gam.", {"metavar": "NAME", "cls": _ModelOption}),
    "params": (
        "--param",
        "A parameter of the model, such as family=poisson. Repeat for more.",
        _MANY | {"metavar": "KEY=VALUE", "callback": _pairs},
    ),
    "severity_formula": (
        "--severity-formula",
        "Model the cost per claim too, with the amount on the left. Premiums become money.",
        {"metavar": "F"},
    ),
    "severity_model": ("--severity-model", "Default: as --model.", {"metavar": "NAME"}),
    "severity_params": (
        "--severity-param",
        "A parameter of the severity model. Repeat for more.",
        _MANY | {"metavar": "KEY=VALUE", "callback": _pairs},
    ),
    "policy_id": ("--policy-id", "The column that joins --claims to DATA.", {"metavar": "COL"}),
    "claim_cap": (
        "--claim-cap",
        "Cap each claim, and spread the excess over all policies.",
        {"type": float, "metavar": "AMOUNT"},
    ),
    "repair": (
        "--repair",
        "Repair this feature, for the premium 'repaired'. Repeat for more.",
        _MANY | {"metavar": "COL"},
    ),
    "repair_lambda": (
        "--lambda",
        "How far to repair, from 0 to 1. Default: 1.",
        {"type": float, "metavar": "L"},
    ),
    "repair_method": ("--repair-method", "Default: disparate_impact.", _choice(*REPAIR_METHODS)),
    "corrective_strength": (
        "--corrective-strength",
        "How far corrective and hyperaware go, from 0 to 1. Default: 1.",
        {"type": float, "metavar": "S"},
    ),
    "missing_protected": (
        "--missing-protected",
        "What to do with rows whose protected attribute is not known. Default: refuse.",
        _choice("refuse", "impute"),
    ),
    "total": (
        "--total",
        "Scale every premium to collect this much from the training rows.",
        {"type": float, "metavar": "AMOUNT"},
    ),
    "eliminate": (
        "--eliminate",
        "Drop terms one by one until every p-value is at most P.",
        {"type": float, "metavar": "P"},
    ),
    "premiums": ("--premium", "Add a premium. Repeat for more.", _MANY | {"metavar": "NAME"}),
    "mix": (
        "--mix",
        "The groups' shares in the discrimination-free price. Default: exposure.",
        _choice("exposure", "rows", "equal"),
    ),
    "balance": (
        "--balance",
        "How to make fair premiums collect the observed total. Default: none.",
        _choice("none", "proportional", "uniform", "tilt"),
    ),
}


@dataclass(frozen=True)
class Job:
    """A fit as the command line states it."""

    data: str
    claims: str | None
    spec: Path | None
    settings: dict[str, Any]
    reader: dict[str, Any]

    @property
    def inputs(self) -> list[Path]:
        from fairprice_r.files.inputs import files

        return [
            file.path
            for name in (self.data, self.claims, self.spec)
            if name
            for file in files(name)
        ]

    def check(self) -> None:
        """Refuse bad settings before any data is read."""
        from fairprice_r.fitting.learners import load_spec

        if absent := [
            f"--{n}" for n in ("formula", "exposure", "protected") if n not in self.settings
        ]:
            remedy = f"Add them to {self.spec}, above every [section]" if self.spec else "Give them"
            raise InputError(f"A fit needs these settings: {listing(absent)}. {remedy}.")
        load_spec(self.settings, str(self.spec or "the options"))

    def tables(self, specs: "Iterable[Spec]" = (), columns: Iterable[str] = ()) -> tuple[Any, Any]:
        """The policies, and the claims or None. From here on, messages say where a row is shown.

        Args:
            specs: Those that will read the tables. By default, that of the job's own settings.
            columns: Any other columns that will be read.
        """
        from fairprice_r.data.problems import located
        from fairprice_r.files.sources import read_source
        from fairprice_r.tariff.roles import Roles, frames
        from fairprice_r.tariff.spec import make_spec

        specs = list(specs) or ([make_spec(self.settings)] if self.settings else [])
        roles = Roles.of(specs)
        needed = [*roles.read, *columns] if specs else None
        context = click.get_current_context()
        policies = read_source(self.data, needed, **self.reader)
        context.with_resource(located(policies.locator))
        if not self.claims:
            return frames(roles, policies, None)
        # Text options describe both files, but a second table is seldom on the same sheet.
        is_alike = Path(self.claims).suffix == Path(self.data).suffix
        options = self.reader | {"sheet": None} if is_alike else {}
        claims = read_source(self.claims, needed, **options)
        context.with_resource(located(claims.locator, "claims"))
        return frames(roles, policies, claims)


def fitting(command: Command, data_required: bool = True) -> Command:
    """Add DATA, --spec, its shorthand flags and the reader's options. The command gets a Job."""

    @functools.wraps(command)
    def gathered(
        data: str, claims: str | None, spec: Path | None, reader: dict[str, Any], **given: Any
    ) -> None:
        from fairprice_r.tariff.spec import read_settings

        settings = read_settings(spec) if spec else {}
        for name in _FITTING:
            if (value := given.pop(name)) not in (None, (), {}):
                old = settings.get(name)
                tables = isinstance(old, dict) and isinstance(value, dict)
                settings[name] = old | value if tables else value
        command(job=Job(data, claims, spec, settings, reader), **given)

    wrapped = reading(gathered)
    for name, (flag, text, extra) in reversed(_FITTING.items()):
        wrapped = click.option(flag, name, help=text, **extra)(wrapped)
        if name == "policy_id":
            about = "A second table with one row per claim, for the amounts."
            wrapped = click.option("--claims", metavar="DATA", help=about)(wrapped)
    wrapped = click.option("--spec", type=FILE, help="A TOML spec. Flags override it.")(wrapped)
    return click.argument("data", metavar="DATA", required=data_required)(wrapped)
