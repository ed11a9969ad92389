"""The spec: everything that decides a fit, apart from the data. Flags are shorthand for it."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from fairprice_r.data.columns import Column, Label
from fairprice_r.data.portfolio import ExposureUnit
from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.expression.syntax import retyping
from fairprice_r.expression.variables import Variable, columns_of
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.premium import Options
from fairprice_r.files.decoding import to_utf8
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.record import Record, explain
from fairprice_r.stats.deviance import deviance_power
from fairprice_r.tariff.search_space import Tuning

MOST_BYTES = 2**24


def _with_response(text: str) -> str:
    if parse_formula(text).response is None:
        raise ValueError(f"the left side must name the claims column, as in Claims {text.strip()}")
    return text


def _known_premium(name: str) -> str:
    if name not in PREMIUMS:
        raise ValueError(
            f"there is no premium {name!r}.{suggestion(name, PREMIUMS)} "
            f"Choose from: {listing(PREMIUMS)}."
        )
    return name


_one_or_more = BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)
FormulaText: TypeAlias = Annotated[str, AfterValidator(_with_response)]
Names: TypeAlias = Annotated[tuple[str, ...], _one_or_more]
_Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Split(Record):
    """Rows to hold out of the fit: a random share, or those that meet a condition."""

    test: float | None = Field(None, gt=0, lt=1)
    seed: int = Field(0, ge=0)
    stratify: bool = False
    group: str | None = None
    where: Variable | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.test is None) == (self.where is None):
            raise ValueError('give either a share, as in test = 0.2, or where = "Year == 2024".')
        if self.stratify + (self.group is not None) + (self.where is not None) > 1:
            raise ValueError("stratify, group and where exclude each other. Keep one.")
        return self


class Spec(Options):
    formula: FormulaText
    exposure: str
    exposure_unit: ExposureUnit = "years"
    protected: Names = Field(min_length=1)
    missing_protected: Literal["refuse", "impute"] = "refuse"
    model: str = "gam"
    params: dict[str, Any] = {}
    tuning: Tuning | None = None
    severity_formula: FormulaText | None = None
    severity_model: str | None = None
    severity_params: dict[str, Any] = {}
    severity_tuning: Tuning | None = None
    severity_weights: Literal["claims", "equal"] = "claims"
    policy_id: str | None = None
    claim_cap: _Positive | None = None
    amount_mismatch: Literal["skip", "refuse"] = "skip"
    total: _Positive | None = None
    eliminate: float | None = Field(None, gt=0, lt=1)
    premiums: Annotated[
        tuple[Annotated[str, AfterValidator(_known_premium)], ...], _one_or_more
    ] = ()
    columns: dict[str, Column] = {}
    relativities: dict[str, dict[Label, _Positive] | Variable] = {}
    filter: Variable | None = None
    split: Split | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        severity = self.severity_model or self.severity_params or self.severity_tuning
        if (severity or self.severity_weights != "claims") and self.severity_formula is None:
            raise ValueError("the severity settings need a severity_formula. Add it.")
        if self.claim_cap and self.policy_id is None:
            raise ValueError(
                "claim_cap applies to single claims, so it needs a table of them. Give --claims "
                "and --policy-id."
            )
        return self

    @property
    def formulas(self) -> list[Formula]:
        """The main formula, then that of the severity if there is one."""
        return [parse_formula(text) for text in (self.formula, self.severity_formula) if text]

    @property
    def responses(self) -> list[str]:
        """The column on the left of each formula."""
        return [str(formula.response) for formula in self.formulas]

    @property
    def expressions(self) -> list[str]:
        """Those outside the formulas: of the filter, the split and the relativities."""
        found = [self.filter, self.split and self.split.where, *self.relativities.values()]
        return [expression for expression in found if isinstance(expression, str)]

    @property
    def models_counts(self) -> bool:
        """Whether the main formula is of claim counts, and not of money."""
        return self.params.get("family") not in ("gamma", "tweedie")

    @property
    def main_part(self) -> str:
        """The name of what the main formula fits, in a tariff's models."""
        return "frequency" if self.models_counts else "pure_premium"

    @property
    def deviance_power(self) -> float:
        """The power of the Tweedie deviance by which the premiums are judged."""
        if self.severity_formula is not None:
            return 1.5
        return deviance_power(self.params.get("family"), self.params.get("power"))

    @property
    def wanted_premiums(self) -> list[str]:
        """The three that every tariff has, and those asked for."""
        wanted = {"best_estimate", "unaware", "discrimination_free", *self.premiums}
        wanted |= {"repaired"} if self.repair else set()
        return [name for name in PREMIUMS if name in wanted]

    def tuning_of(self, part: str) -> Tuning | None:
        """A part's search. By default its folds keep together what the split does."""
        tuning = self.severity_tuning if part == "severity" else self.tuning
        return tuning and tuning.replace(group=tuning.group or (self.split and self.split.group))

    @property
    def split_columns(self) -> list[str]:
        """The raw columns that decide which rows are held out."""
        if self.split is None:
            return []
        if self.split.where is not None:
            return columns_of(self.split.where)
        return [] if self.split.group is None else [self.split.group]

    @property
    def group_columns(self) -> list[str]:
        holders = (self.split, self.tuning, self.severity_tuning)
        return list(dict.fromkeys(holder.group for holder in holders if holder and holder.group))

    def source(self, feature: str) -> str:
        """The raw column that a feature is prepared from."""
        return self.columns.get(feature, Column()).source or feature


def _plain(value: Any) -> Any:
    """Without numpy's numbers and arrays, which a tariff could not save."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def make_spec(settings: Mapping[str, Any], subject: str = "the spec") -> Spec:
    try:
        return Spec.model_validate(_plain(settings))
    except ValidationError as error:
        raise explain(error, subject, Spec) from None


def read_settings(path: str | Path) -> dict[str, Any]:
    """Read a TOML spec, also as Windows editors save it."""
    text = _text(path).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The spec {path} is not valid TOML: {str(error)[:200]}. {_remedy(text, str(error))}"
        ) from None


def _text(path: str | Path) -> str:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        # Notepad adds this extension, and Explorer hides it.
        hint = f" Did you mean {path}.txt?" * os.path.isfile(f"{path}.txt")  # noqa: PTH113
        raise InputError(
            f"Cannot read the spec {path}: {error.strerror}.{hint or ' Check the path.'}"
        ) from None
    if len(raw) > MOST_BYTES:
        raise InputError(
            f"A spec may have {MOST_BYTES:,} bytes at most, but {path} has more. Check the path."
        )
    if raw.startswith((b"{\\rtf", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"A spec is plain text, but {path} is a formatted document or an archive. Save it as "
            "plain text, in UTF-8."
        )
    try:
        return to_utf8(raw).decode()
    except InputError:  # Its remedies are options for tables.
        line = raw.decode(errors="replace").split("\ufffd")[0].count("\n") + 1
        raise InputError(
            f"The spec {path} is not UTF-8 (line {line}), and its code page cannot be told for "
            "sure. Save it again as UTF-8."
        ) from None


def _remedy(text: str, fault: str) -> str:
    lines, place = text.split("\n"), re.search(r"at line (\d+), column (\d+)", fault)
    line = lines[int(place[1]) - 1] if place else ""
    if "\\" in line and re.search("escape|hex", fault, re.IGNORECASE):
        return "In double quotes a backslash starts an escape. Double it, or use 'single quotes'."
    # A string that a curly quote failed to close is only noticed further on.
    suspects = line[int(place[2]) - 1 :] + line if place else text
    return retyping(suspects) or 'Text goes in straight quotes, as in exposure = "Exposure".'
