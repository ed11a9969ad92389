"""Options that several commands share."""

import functools
import tomllib
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fairprice_r.errors import FairpriceWarning, InputError, listing

if TYPE_CHECKING:
    from fairprice_r.tariff.spec import Spec

Command = Callable[..., None]
REPAIR_METHODS = ("disparate_impact", "weighted", "conditional", "correlation")
FILE = click.Path(path_type=Path)
TABLE_ON_STDOUT = "table on stdout"  # A key of the context's meta.

as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def table_out(
    text: str, flag: str = "--out", required: bool = False
) -> Callable[[Command], Command]:
    """An option that names a table to write. Results then keep off standard output if it does."""

    def note_stdout(ctx: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
        if str(path) == "-":
            ctx.meta[TABLE_ON_STDOUT] = True
        return path

    text += " - is CSV on standard output."
    return click.option(flag, type=FILE, required=required, callback=note_stdout, help=text)


test_policies = click.option(
    "--test-policies",
    type=FILE,
    help="Also write made-up policies with their expected prices, for fairprice diff to check "
    "another system by.",
)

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
        reader = {name: given.pop(name) for name in _READING}
        command(reader=reader, **given)

    for name, text in reversed(_READING.items()):
        gathered = click.option(f"--{name}", help=text)(gathered)
    return gathered


def _parse_params(
    ctx: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, Any]:
    """Read each KEY=VALUE. A value is read as in TOML, or else as text."""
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


def _parse_probability(
    ctx: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, str]:
    """Read each LEVEL=COL. Both stay text, and a level such as >=65 may hold the sign."""
    columns: dict[str, str] = {}
    for pair in given:
        level, _, column = (part.strip() for part in pair.rpartition("="))
        if not (level and column):
            raise click.BadParameter(f"write LEVEL=COL, as in Female=p_female, not {pair!r}.")
        if level in columns:
            raise click.BadParameter(f"give each group once, but {level} is given twice.")
        columns[level] = column
    return columns


def share(ctx: click.Context, option: click.Parameter, text: str | None) -> float | None:
    """Read a share, written as 2% or as 0.02."""
    if text is None:
        return None
    number = text.strip()
    try:
        return float(number[:-1]) / 100 if number.endswith("%") else float(number)
    except ValueError:
        raise click.BadParameter(f"{text!r} is no share. Write 2%, or 0.02.") from None


def _parse_weights(
    ctx: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, Any]:
    """Read each NAME=WEIGHT, where the weight is a share."""
    return {
        name: share(ctx, option, weight) if isinstance(weight, str) else weight
        for name, weight in _parse_params(ctx, option, given).items()
    }


class _ModelOption(click.Option):
    """Lists the learners only when its help is shown, so that pricing imports none of them."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        from fairprice_r.models import LEARNERS

        usage, text = super().get_help_record(ctx) or ("", "")
        return usage, f"One of: {listing(LEARNERS, 20)}. {text}"


def _setting(
    flag: str, text: str, *, name: str | None = None, **attributes: Any
) -> tuple[str, Callable[[Command], Command]]:
    """Give a spec setting's name, which by default is its flag's, and the option that sets it."""
    name = name or flag.removeprefix("--").replace("-", "_")
    return name, click.option(flag, name, help=text, **attributes)


# The spec's settings that have a flag, in the order of the help.
_SETTINGS = dict(
    [
        _setting("--formula", "As in R, with the claim count on the left.", metavar="F"),
        _setting(
            "--r-call",
            "A whole call of glm, lm, glm.nb, gam, bam, gbm or rpart, in place of --formula.",
            metavar="CALL",
        ),
        _setting(
            "--refit",
            "With --r-call, fit the model with and without the protected columns, for every "
            "premium.",
            is_flag=True,
            default=None,
        ),
        _setting("--weights", "Prior weights, as in R: a column or an expression.", metavar="W"),
        _setting("--exposure", "The column with the time on risk.", metavar="COL"),
        _setting(
            "--exposure-unit", "Default: years.", type=click.Choice(["years", "months", "days"])
        ),
        _setting(
            "--protected", "A protected column. Repeat for more.", multiple=True, metavar="COL"
        ),
        _setting(
            "--probability",
            "A group and the column with its probability, in place of --protected. Repeat for "
            "each group. One alone is compared with everyone else.",
            multiple=True,
            metavar="LEVEL=COL",
            callback=_parse_probability,
        ),
        _setting("--filter", "Fit on the rows that meet a condition, as in R.", metavar="C"),
        _setting("--model", "Default: gam.", metavar="NAME", cls=_ModelOption),
        _setting(
            "--param",
            "A parameter of the model, such as family=poisson. Repeat for more.",
            name="params",
            multiple=True,
            metavar="KEY=VALUE",
            callback=_parse_params,
        ),
        _setting(
            "--severity-formula",
            "Model the cost per claim too, with the amount on the left. Premiums become money.",
            metavar="F",
        ),
        _setting("--severity-model", "Default: as --model.", metavar="NAME"),
        _setting(
            "--severity-param",
            "A parameter of the severity model. Repeat for more.",
            name="severity_params",
            multiple=True,
            metavar="KEY=VALUE",
            callback=_parse_params,
        ),
        _setting("--policy-id", "The column that joins --claims to DATA.", metavar="COL"),
        _setting(
            "--claim-cap",
            "Cap each claim, and spread the excess over all policies.",
            type=float,
            metavar="AMOUNT",
        ),
        _setting(
            "--repair",
            "Repair this feature, for the premium 'repaired'. Repeat for more.",
            multiple=True,
            metavar="COL",
        ),
        _setting(
            "--lambda",
            "How far to repair, from 0 to 1. Default: 1.",
            name="repair_lambda",
            type=float,
            metavar="L",
        ),
        _setting(
            "--repair-method", "Default: disparate_impact.", type=click.Choice(REPAIR_METHODS)
        ),
        _setting(
            "--corrective-strength",
            "How far corrective and hyperaware go, from 0 to 1. Default: 1.",
            type=float,
            metavar="S",
        ),
        _setting(
            "--missing-protected",
            "What to do with rows whose protected attribute is not known. Default: refuse.",
            type=click.Choice(["refuse", "impute"]),
        ),
        _setting(
            "--total",
            "Scale every premium to collect this much from the training rows.",
            type=float,
            metavar="AMOUNT",
        ),
        _setting(
            "--group-effect",
            "Estimate the groups' own effect apart from the learner (debiased), or leave it to the "
            "learner (plain). auto, the default, is plain for a GLM or GAM alone.",
            type=click.Choice(["auto", "debiased", "plain"]),
        ),
        _setting(
            "--eliminate",
            "Drop terms one by one until every p-value is at most P.",
            type=float,
            metavar="P",
        ),
        _setting(
            "--premium",
            "Add a premium. Repeat for more.",
            name="premiums",
            multiple=True,
            metavar="NAME",
        ),
        _setting(
            "--blend",
            "A premium's weight in the premium 'blended', such as unaware=25%. Repeat for more.",
            multiple=True,
            metavar="NAME=WEIGHT",
            callback=_parse_weights,
        ),
        _setting(
            "--mix",
            "The groups' shares in the discrimination-free price. Default: exposure.",
            type=click.Choice(["exposure", "rows", "equal"]),
        ),
        _setting(
            "--balance",
            "How to make fair premiums collect the observed total. Default: none.",
            type=click.Choice(["none", "proportional", "uniform", "tilt"]),
        ),
    ]
)


def settings(*names: str) -> Callable[[Command], Command]:
    """Add the flags of some of a spec's settings."""

    def add_options(command: Command) -> Command:
        for name in reversed(names):
            command = _SETTINGS[name](command)
        return command

    return add_options


def pairs(flag: str, name: str, text: str) -> Callable[[Command], Command]:
    """An option that takes KEY=VALUE, any number of times."""
    return click.option(
        flag, name, help=text, multiple=True, metavar="KEY=VALUE", callback=_parse_params
    )


@dataclass(frozen=True, kw_only=True)
class Job:
    """A fit as the command line states it."""

    data: str
    claims: str | None
    spec: Path | None
    settings: dict[str, Any]
    reader: dict[str, Any]

    @property
    def inputs(self) -> list[Path]:
        """The files that it reads, which no output may overwrite."""
        from fairprice_r.files.inputs import files

        paths = []
        for source in (self.data, self.claims, self.spec):
            if source:
                paths += [file.path for file in files(source)]
        return paths

    def check(self) -> None:
        """Refuse bad settings before any data is read."""
        from fairprice_r.fitting.learners import load_spec
        from fairprice_r.fitting.r_call.translation import check_call

        if "r_call" in self.settings:
            check_call(self.settings["r_call"])  # The rest of it needs the data.
            return
        if self.settings.keys().isdisjoint({"formula", "r_call"}):
            remedy = f"Add one to {self.spec}, above every [section]" if self.spec else "Give one"
            raise InputError(f"A fit needs --formula or --r-call. {remedy}.")
        load_spec(self.settings, str(self.spec or "the options"))

    def with_claims_column(self) -> "tuple[Job, str | None]":
        """Where --claims may name a column of DATA too: the job without that name, and the name."""
        from fairprice_r.files.formats import READABLE, extension
        from fairprice_r.files.inputs import is_glob

        name = self.claims
        if not name or name == "-" or name.startswith("cas:") or is_glob(name):
            return self, None
        if Path(name).expanduser().exists() or extension(Path(name)) in READABLE:
            return self, None
        return replace(self, claims=None), name

    def tables(
        self,
        specs: "Iterable[Spec]" = (),
        columns: Iterable[str] = (),
        codes: Sequence[str] = (),
        pasted: "Sequence[Job]" = (),
    ) -> tuple[Any, Any]:
        """The policies, and the claims or None. From here on, messages say where a row is shown.

        Args:
            specs: Those that will read the tables. By default, that of the job's own settings.
            columns: Any other columns that will be read.
            codes: Any other columns of codes, which keep their spelling.
            pasted: Jobs with an `r_call`, whose specs can be written only once the data is read.
        """
        from fairprice_r.data.problems import located
        from fairprice_r.files.sources import read_source
        from fairprice_r.tariff.roles import Roles, frames
        from fairprice_r.tariff.spec import make_spec

        specs = list(specs)
        if not specs and "r_call" in self.settings:
            pasted = [self]
        if not specs and self.settings and not pasted:
            specs = [make_spec(self.settings)]
        roles = Roles.of(specs)
        roles = replace(roles, codes=[*roles.codes, *codes])
        needed = None
        if roles.read is not None and not pasted:
            needed = [*roles.read, *columns, *codes] or None
        context = click.get_current_context()
        policies = read_source(self.data, needed, **self.reader)
        context.with_resource(located(policies.locator))
        if pasted:
            roles = Roles.of([*specs, *(job._pasted_spec(policies.frame()) for job in pasted)])
        if not self.claims:
            return frames(roles, policies, None)
        # Text options describe both files, but a second table is seldom on the same sheet.
        is_same_format = Path(self.claims).suffix == Path(self.data).suffix
        options = self.reader | {"sheet": None} if is_same_format else {}
        claims = read_source(self.claims, needed, **options)
        context.with_resource(located(claims.locator, "claims"))
        return frames(roles, policies, claims)

    def _pasted_spec(self, data: Any) -> "Spec":
        from fairprice_r.fitting.learners import load_spec

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FairpriceWarning)  # The fit will give them.
            return load_spec(self.settings, str(self.spec or "the options"), data)


def fitting(command: Command, data_required: bool = True) -> Command:
    """Add DATA, --spec, its shorthand flags and the reader's options. The command gets a Job."""

    @functools.wraps(command)
    def gathered(
        data: str, claims: str | None, spec: Path | None, reader: dict[str, Any], **given: Any
    ) -> None:
        from fairprice_r.tariff.spec_file import read_settings

        settings = read_settings(spec) if spec else {}
        for name in _SETTINGS:
            _override(settings, name, given.pop(name))
        job = Job(data=data, claims=claims, spec=spec, settings=settings, reader=reader)
        command(job=job, **given)

    # The option that is added last comes first in the help.
    wrapped = reading(gathered)
    for name, add_option in reversed(_SETTINGS.items()):
        wrapped = add_option(wrapped)
        if name == "policy_id":
            text = "A second table with one row per claim, for the amounts."
            wrapped = click.option("--claims", metavar="DATA", help=text)(wrapped)
    wrapped = click.option("--spec", type=FILE, help="A TOML spec. Flags override it.")(wrapped)
    return click.argument("data", metavar="DATA", required=data_required)(wrapped)


def _override(settings: dict[str, Any], name: str, value: Any) -> None:
    """Let a flag, if it was given, override the spec's setting. Parameters override one by one."""
    if value in (None, (), {}):
        return
    if name.endswith("params") and isinstance(settings.get(name), dict):
        settings[name] = settings[name] | value
    else:
        settings[name] = value
