"""The spec: everything that decides a fit, apart from the data. Flags are shorthand for it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from fairprice_r.data.columns import Column, Label
from fairprice_r.data.portfolio import ExposureUnit
from fairprice_r.errors import listing, suggestion, warn
from fairprice_r.expression.variables import Variable, columns_of
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.premium import Options
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.record import Record, explain
from fairprice_r.stats.deviance import deviance_power
from fairprice_r.tariff.search_space import Tuning

# Every tariff has these.
STANDARD_PREMIUMS = frozenset({"best_estimate", "unaware", "discrimination_free"})
# Frequency times severity is compound Poisson-gamma, whose Tweedie power lies between 1 and 2.
_PURE_PREMIUM_POWER = 1.5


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


def _one_or_more(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


FormulaText: TypeAlias = Annotated[str, AfterValidator(_with_response)]
Names: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(_one_or_more)]
_PremiumName: TypeAlias = Annotated[str, AfterValidator(_known_premium)]
_PremiumNames: TypeAlias = Annotated[tuple[_PremiumName, ...], BeforeValidator(_one_or_more)]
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
        has_share = self.test is not None
        has_condition = self.where is not None
        if has_share == has_condition:
            raise ValueError('give either a share, as in test = 0.2, or where = "Year == 2024".')
        methods = [self.stratify, self.group is not None, has_condition]
        if methods.count(True) > 1:
            raise ValueError("stratify, group and where exclude each other. Keep one.")
        return self


class Spec(Options):
    """The checked settings of a fit. Those that concern premiums come from `Options`."""

    formula: FormulaText
    exposure: str | None = None
    exposure_unit: ExposureUnit = "years"
    weights: Variable | None = None
    protected: Names = ()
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
    group_effect: Literal["auto", "debiased", "plain"] = "auto"
    eliminate: float | None = Field(None, gt=0, lt=1)
    premiums: _PremiumNames = ()
    columns: dict[str, Column] = {}
    relativities: dict[str, dict[Label, _Positive] | Variable] = {}
    filter: Variable | None = None
    subset: Variable | None = None
    """As R's `subset =`: unlike with `filter`, terms such as ns() are learnt before it applies."""
    split: Split | None = None
    as_in_r: bool = False
    """Whether everything has R's meaning: no weight is added, and incomplete rows are dropped."""
    na_action: Literal["omit", "fail", "pass"] = "omit"
    """What `as_in_r` does with a row that lacks a feature. Only some trees can let it pass."""
    refit: bool = True
    """If false, only the formula's own model is fitted, and is priced as an imported one is."""
    r_call: str | None = None
    """The R call that the formula, the model and its parameters were read from."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_severity_settings = (
            self.severity_model
            or self.severity_params
            or self.severity_tuning
            or self.severity_weights != "claims"
        )
        if has_severity_settings and self.severity_formula is None:
            raise ValueError("the severity settings need a severity_formula. Add it.")
        if self.claim_cap and self.policy_id is None:
            raise ValueError(
                "claim_cap applies to single claims, so it needs a table of them. Give `claims` "
                "and `policy_id`."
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
        """Those outside the formulas: of filters, weights, the split and the relativities."""
        condition = self.split.where if self.split else None
        rules = [self.filter, self.subset, self.weights, condition, *self.relativities.values()]
        return [rule for rule in rules if isinstance(rule, str)]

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
            return _PURE_PREMIUM_POWER
        return deviance_power(self.params.get("family"), self.params.get("power"))

    @property
    def wanted_premiums(self) -> list[str]:
        """The three that every tariff has, and those asked for."""
        wanted = {*STANDARD_PREMIUMS, *self.premiums}
        if self.repair:
            wanted.add("repaired")
        return [name for name in PREMIUMS if name in wanted]

    def tuning_of(self, part: str) -> Tuning | None:
        """A part's search. By default its folds keep together what the split does."""
        tuning = self.severity_tuning if part == "severity" else self.tuning
        if tuning is None:
            return None
        split_group = self.split.group if self.split else None
        return tuning.replace(group=tuning.group or split_group)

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
        """The raw columns whose rows the split or the folds keep together."""
        sections = (self.split, self.tuning, self.severity_tuning)
        groups = [section.group for section in sections if section and section.group]
        return list(dict.fromkeys(groups))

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
    """Check a user's settings. An error lists every fault, and calls them `subject`."""
    try:
        spec = Spec.model_validate(_plain(settings))
    except ValidationError as error:
        raise explain(error, subject, Spec) from None
    _warn_of_idle_settings(spec)
    return spec


def _warn_of_idle_settings(spec: Spec) -> None:
    """Warn of a setting that was given for a premium which the tariff will not have."""
    given = spec.model_fields_set
    if given == set(Spec.model_fields):
        return  # A checked spec that is checked again lists every setting, chosen or not.
    premiums = set(spec.wanted_premiums)
    for name in ("repair_lambda", "repair_method"):
        if name in given and "repaired" not in premiums:
            warn(
                f"`{name}` has no effect, because no feature is repaired. Name one with `repair`, "
                "or leave it out."
            )
    if "corrective_strength" in given and premiums.isdisjoint({"corrective", "hyperaware"}):
        warn(
            "`corrective_strength` has no effect, because no premium uses it. Add corrective or "
            "hyperaware with `premiums`, or leave it out."
        )
