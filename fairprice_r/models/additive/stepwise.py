"""The choice of a GLM's terms by R's `step`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationError

from fairprice_r.errors import InputError, RError
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.formula.terms import Product
from fairprice_r.models.additive.glm_engines import R_TOLERANCE, Problem
from fairprice_r.models.r_job import fit_in_r
from fairprice_r.r import bridge
from fairprice_r.record import Record, explain


def _readable(text: str) -> str:
    parse_formula(text)
    return text


_Terms = Annotated[str, AfterValidator(_readable)]


class Step(Record):
    """A search that adds or drops one term at a time, for as long as that lowers

        -2 log likelihood + k * number of coefficients

    which is the AIC at k = 2 (Venables and Ripley 2002, Modern Applied Statistics with S, 6.8).
    The learner's formula is the largest model that it may choose.
    """

    function: Literal["step", "stepAIC"] = "step"
    direction: Literal["both", "backward", "forward"] = "backward"
    start: _Terms | None = None
    """The terms at which it starts, as in "~ 1". By default, all of them."""
    lower: _Terms = "~ 1"
    """The terms that must stay."""
    k: float = Field(2.0, ge=0, allow_inf_nan=False)
    steps: int = Field(1000, ge=0)

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(settings)
        except ValidationError as error:
            raise explain(error, "step", cls) from None

    def within(self, formula: Formula) -> Self:
        """The same search among fewer terms."""

        def kept(text: str) -> str:
            return _text([formula.products[i - 1] for i in _positions(text, formula)])

        return self.replace(start=self.start and kept(self.start), lower=kept(self.lower))

    def keeping(self, columns: Collection[str], formula: Formula) -> Self:
        """The same search, in which the first term that reads each of these columns stays."""
        needed = []
        for column in columns:
            without = formula.without([column]).terms
            needed += [term for term in formula.products if term not in without][:1]

        def extended(text: str) -> str:
            return _text([*parse_formula(text).products, *needed])

        return self.replace(start=self.start and extended(self.start), lower=extended(self.lower))

    def check(self, formula: Formula) -> None:
        first = formula if self.start is None else parse_formula(self.start)
        for name, inner, outer in (
            ("start", first, formula),
            ("lower", parse_formula(self.lower), first),
        ):
            known = set(map(_key, outer.products))
            for term in inner.terms:
                if not isinstance(term, Product) or _key(term) not in known:
                    raise InputError(
                        f"In step, {name} has the term {term.text}, which {outer.text} lacks. Add "
                        "it there, or take it out."
                    )


def _key(term: Product) -> frozenset[str]:
    return frozenset(part.label for part in term.parts)


def _text(terms: list[Product]) -> str:
    return "~ " + (" + ".join(dict.fromkeys(term.label for term in terms)) or "1")


def _positions(text: str, formula: Formula) -> list[int]:
    """Where these terms stand in the formula, from 1. Those that it lacks are left out."""
    position = {_key(term): i for i, term in enumerate(formula.products, 1)}
    keys = map(_key, parse_formula(text).products)
    return [position[key] for key in keys if key in position]


def chosen_formula(step: Step, problem: Problem, is_lm: bool) -> Formula:
    """The terms that R's search keeps, in its order."""
    formula = problem.design.formula
    family = problem.distribution.family
    if family.startswith("quasi") or family == "tweedie":
        raise InputError(
            f"step compares models by their AIC, which the family {family} does not have, here "
            "as in R. Use a family with a likelihood, or drop terms by p-value with `eliminate`."
        )
    is_mass = step.function == "stepAIC"
    try:
        bridge.versions(*(["MASS"] if is_mass else []))
    except RError as error:
        raise RError(
            f"step searches in R. {error}\nOr, without R, drop terms by p-value with `eliminate`."
        ) from None
    every_term = list(range(1, len(formula.products) + 1))
    result = fit_in_r(
        "step.R",
        "choose_terms",
        problem.design,
        problem.response,
        family=problem.family_for_r(),
        is_lm=is_lm,
        tolerance=problem.tolerance or R_TOLERANCE,
        max_iterations=problem.max_iterations,
        first=every_term if step.start is None else _positions(step.start, formula),
        lower=_positions(step.lower, formula),
        direction=step.direction,
        k=step.k,
        steps=step.steps,
        is_mass=is_mass,
    )
    return replace(formula, terms=tuple(formula.products[i - 1] for i in result["kept"]))
