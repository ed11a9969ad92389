"""The spec: everything that decides a fit, apart from the data. Flags are shorthand for it."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from fairprice_r.data import probabilities
from fairprice_r.data.columns import Column, Label
from fairprice_r.data.portfolio import PER_YEAR, ExposureUnit
from fairprice_r.errors import listing, suggestion, warn
from fairprice_r.expression.syntax import Name, deparse, parse, walk
from fairprice_r.expression.variables import Expression, columns_of
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.premium import Options
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.formula.left_side import LeftSide
from fairprice_r.record import Record, explain
from fairprice_r.stats.deviance import deviance_power
from fairprice_r.tariff.search_space import Tuning

# Every fit with a protected column has these.
STANDARD_PREMIUMS = frozenset({"best_estimate", "unaware", "discrimination_free"})
IMPORTED = "imported"
"""The `model` of a tariff that was imported, and the name of its own premium."""
BLENDED = "blended"
# Thirds may be written as 0.333333.
_BLEND_TOLERANCE = 1e-5
# A formula may give a year 360 to 366 days.
_YEAR_TOLERANCE = 0.02
# Frequency times severity is compound Poisson-gamma, whose Tweedie power lies between 1 and 2.
_PURE_PREMIUM_POWER = 1.5


def _parsed(text: str) -> str:
    parse_formula(text)
    return text


def _known_premium(name: str) -> str:
    if name not in PREMIUMS:
        raise ValueError(
            f"there is no premium {name!r}.{suggestion(name, PREMIUMS)} "
            f"Choose from: {listing(PREMIUMS)}."
        )
    return name


def _reads_only(expression: str, column: str) -> bool:
    names = {node.name for node, _ in walk(parse(expression)) if isinstance(node, Name)}
    return names == {column}


def _checked_probability(value: Any) -> Any:
    return value if value == {} else probabilities.checked(value)


def _one_or_more(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


FormulaText: TypeAlias = Annotated[str, AfterValidator(_parsed)]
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
    where: Expression | None = None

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
    weights: Expression | None = None
    protected: Names = ()
    probability: Annotated[dict[str, str], BeforeValidator(_checked_probability)] = {}
    """Each group's column of probabilities. `protected` then only names the attribute."""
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
    relativities: dict[str, dict[Label, _Positive] | Expression] = {}
    filter: Expression | None = None
    subset: Expression | None = None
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
        for name in ("formula", "severity_formula"):
            text = getattr(self, name)
            if text and self.model != IMPORTED and parse_formula(text).left is None:
                raise ValueError(
                    f"{name}: the left side must name the claims column, as in "
                    f"Claims {text.strip()}"
                )
        if not self.has_groups and (self.repair or set(self.premiums) - set(self.wanted_premiums)):
            raise ValueError(
                f"{listing(self.premiums or ['a repair'])} cannot be had without a protected "
                "column. Name one with `protected`."
            )
        if self.probability and len(self.protected) > 1:
            raise ValueError(
                "`probability` describes one attribute, which `protected` may name, but it lists "
                f"{listing(self.protected)}. Give a probability for each combination instead."
            )
        if self.probability and self.missing_protected == "impute":
            raise ValueError(
                "`probability` gives every row's groups, so none is imputed. Leave out "
                "`missing_protected`."
            )
        if IMPORTED in (*self.premiums, *self.blend) and self.refit:
            raise ValueError(
                "the premium imported is that of a model which is not refitted. Ask for "
                "best_estimate, or set refit = false."
            )
        if self.exposure is None and self.exposure_unit != "years":
            raise ValueError("`exposure_unit` needs the column of exposure. Give `exposure`.")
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

    @model_validator(mode="after")
    def _check_blend(self) -> Self:
        if not self.blend and BLENDED not in self.premiums:
            return self
        parts = [_known_premium(name) for name in self.blend]
        if len(parts) < 2 or BLENDED in parts:
            raise ValueError(
                f"a blend is of two or more other premiums, not of {listing(parts or ['none'])}. "
                'Give their weights, as in `blend={"unaware": 0.5, "discrimination_free": 0.5}`.'
            )
        total = sum(self.blend.values())
        if abs(total - 1) > _BLEND_TOLERANCE:
            raise ValueError(
                f"the weights of `blend` must add up to 1, not {total:.6g}. Rescale them."
            )
        if not self.has_groups:
            raise ValueError(
                "a blend cannot be had without a protected column. Name one with `protected`."
            )
        return self

    @property
    def has_groups(self) -> bool:
        return bool(self.protected or self.probability)

    @property
    def formulas(self) -> list[Formula]:
        """The main formula, then that of the severity if there is one."""
        return [parse_formula(text) for text in (self.formula, self.severity_formula) if text]

    @property
    def left_sides(self) -> list[LeftSide]:
        """That of each formula. There are none if an imported model's is not known."""
        sides = [formula.left for formula in self.formulas if formula.left is not None]
        return sides if len(sides) == len(self.formulas) else []

    @property
    def responses(self) -> list[str]:
        """The column, or else the expression, on the left of each formula."""
        return [side.column or side.text for side in self.left_sides]

    @property
    def left_holds_time(self) -> bool:
        """Whether the left side is rpart's cbind(time, events), and not a binomial pair."""
        return self.model == "rpart" and len(self.left_sides[0].variables) == 2

    @property
    def takes_any_response(self) -> bool:
        """Whether the left side may be negative or a category, unlike claims."""
        return self.params.get("family") in ("gaussian", "quasi", "binomial", "quasibinomial")

    @property
    def count_column(self) -> str | None:
        """The column of claim counts, if the main formula's left side names one."""
        left = self.formulas[0].left
        if left is None:
            return None
        columns = [column for column in left.columns if column != self.exposure]
        return columns[0] if len(columns) == 1 else None

    @property
    def rate_divisor(self) -> str | None:
        """The exposure in the unit that the left side is a rate of, if it is one.

        It is a rate if it is divided by the exposure, or weighted by it with no offset for it.
        A bare column of weights shows no unit, as any multiple would do. It is taken for a year.
        """
        if self.written_divisor is not None or self.exposure is None:
            return self.written_divisor
        formula = self.formulas[0]
        is_weighted = self.weights is not None and _reads_only(self.weights, self.exposure)
        if formula.left is None or not is_weighted or self.exposure in formula.offset_columns:
            return None
        column = re.escape(deparse(Name(self.exposure)))
        changes_unit = re.fullmatch(rf"{column} ?/ ?[\d.]+", self.weights or "")
        return self.weights if changes_unit else self.exposure_in_years

    @property
    def written_divisor(self) -> str | None:
        """What the left side itself is divided by, if that is the exposure in some unit."""
        left = self.formulas[0].left
        if self.exposure is None or left is None:
            return None
        ratio = left.ratio
        is_divided = ratio is not None and _reads_only(ratio[1], self.exposure)
        divisor = ratio[1] if ratio is not None and is_divided else None
        one_year = PER_YEAR[self.exposure_unit]
        if one_year == 1 or divisor not in (None, deparse(Name(self.exposure))):
            return divisor
        # Claims / Days * 365 and 365 * Claims / Days are rates per year.
        years = left.multiple_of_reciprocal(self.exposure) / one_year
        return self.exposure_in_years if abs(years - 1) < _YEAR_TOLERANCE else divisor

    @property
    def exposure_in_years(self) -> str:
        """As an expression, such as Days/365."""
        assert self.exposure is not None
        column = deparse(Name(self.exposure))
        one_year = PER_YEAR[self.exposure_unit]
        return column if one_year == 1 else f"{column}/{one_year}"

    @property
    def expressions(self) -> list[str]:
        """Those outside the formulas: of filters, weights, the split and the relativities."""
        condition = self.split.where if self.split else None
        rules = [self.filter, self.subset, self.weights, condition, *self.relativities.values()]
        return [rule for rule in rules if isinstance(rule, str)]

    @property
    def models_counts(self) -> bool:
        """Whether the main formula is of claim counts, and not of money."""
        return self.params.get("family") not in ("gamma", "tweedie", "gaussian", "inverse_gaussian")

    @property
    def main_part(self) -> str:
        """The name of what the main formula fits, in a tariff's models."""
        return "frequency" if self.models_counts or self.severity_formula else "pure_premium"

    @property
    def deviance_power(self) -> float:
        """The power of the Tweedie deviance by which the premiums are judged."""
        if self.severity_formula is not None:
            return _PURE_PREMIUM_POWER
        params = self.params
        return deviance_power(params.get("family"), params.get("power"), params.get("variance"))

    @property
    def wanted_premiums(self) -> list[str]:
        """Those that the tariff must have. With no refit, the model decides on the others."""
        if not self.has_groups:
            return ["best_estimate" if self.refit else IMPORTED]
        wanted = {*self.premiums, *(STANDARD_PREMIUMS if self.refit else [IMPORTED])}
        if self.repair:
            wanted.add("repaired")
        if self.blend:
            wanted |= {BLENDED, *self.blend}
        return [name for name in PREMIUMS if name in wanted]

    @property
    def fitted_models(self) -> tuple[str, ...]:
        """The models that a fit starts with."""
        return ("best_estimate", "unaware") if self.protected and self.refit else ("best_estimate",)

    def best_estimate_formula(self, text: str) -> str:
        """The formula with each protected column that no formula reads added to it.

        Such a formula is the user's unaware model. With no refit it stays as it is.
        """
        read = {c for formula in self.formulas for c in formula.columns + formula.offset_columns}
        lacking = [deparse(Name(name)) for name in self.protected if name not in read]
        if not (lacking and self.refit):
            return text
        return " + ".join([parse_formula(text).text, *lacking])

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
    has_transport = premiums & {"corrective", "hyperaware"} or (spec.protected and not spec.refit)
    if "corrective_strength" in given and not has_transport:
        warn(
            "`corrective_strength` has no effect, because no premium uses it. Add corrective or "
            "hyperaware with `premiums`, or leave it out."
        )
