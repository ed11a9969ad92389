"""R's glm, lm, glm.nb, gam and bam, as additive scorers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value
from fairprice_r.formula.contrasts import CONTRASTS
from fairprice_r.importing import r_smooths, r_summary, r_witness
from fairprice_r.importing.imported import Imported
from fairprice_r.importing.r_family import Family, read_family, stored_numbers
from fairprice_r.importing.r_files import RModel
from fairprice_r.importing.r_terms import RTerms, labels_of, products_of, read_terms
from fairprice_r.importing.r_training import Training
from fairprice_r.importing.r_variables import RVariable
from fairprice_r.models.additive.coding import product_term, recorded
from fairprice_r.models.additive.design import INTERCEPT
from fairprice_r.models.additive.smooths import smooth_term
from fairprice_r.r import bridge
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Basis


def read(model: RModel, data: pl.DataFrame | None) -> Imported:
    """The model's scorer, and R's own prediction from a rebuilt copy to check it against."""
    versions = bridge.versions(*(["mgcv"] if model.kind in ("gam", "bam") else []))
    fit = _Fit(model, read_family(model))
    fit.refuse_what_mgcv_drops()
    terms = read_terms(model, model.value["terms"], data, fit.levels, fit.gives_fitted_values)
    scorer = fit.scorer(terms)
    fit.warn_of_aliases()
    return Imported(
        scorer=scorer,
        features=terms.features,
        summary=r_summary.summary(model, fit.family, scorer),
        predict=lambda frame: fit.predict((*terms.variables, *terms.offsets), frame),
        versions=versions,
        response=terms.response,
        weights=terms.weights,
        family=fit.family.name,
        power=fit.family.shape if fit.family.name == "tweedie" else None,
        link=links.label(fit.family.link),
        call=r_summary.call_text(model),
    )


@dataclass(frozen=True)
class _Fit:
    model: RModel
    family: Family

    @property
    def is_mgcv(self) -> bool:
        return self.model.kind in ("gam", "bam")

    @property
    def parametric(self) -> Value:
        return self.model.value["pterms" if self.is_mgcv else "terms"]

    @property
    def has_intercept(self) -> bool:
        return self.parametric.listed("intercept") == [1]

    @cached_property
    def smooths(self) -> list[Value]:
        smooths = self.model.value.get("smooth") if self.is_mgcv else None
        return [smooth for _, smooth in smooths.items()] if smooths else []

    @cached_property
    def coefficients(self) -> Floats:
        """An aliased coefficient is NA in R, and counts as 0."""
        estimates = self.model.value["coefficients"].numbers()
        return np.where(np.isnan(estimates), 0.0, estimates)

    @cached_property
    def aliases(self) -> dict[str, str]:
        """The name by which R is to know each variable that a term reads."""
        products = products_of(self.model.value["terms"]).values()
        used = {label for product in products for label in product}
        labels = [label for label in labels_of(self.model.value["terms"]) if label in used]
        return {label: f"v{position}" for position, label in enumerate(labels, 1)}

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """`xlevels`, and the levels of factors that only smooths read."""
        levels = {}
        training = Training(self.model)
        for table in (training.summaries, training.frame) if self.is_mgcv else ():
            for label in self.aliases:
                values = table.values(label) if table else None
                if isinstance(values, Factor):
                    levels[label] = list(values.levels)
        xlevels = self.model.value.get("xlevels")
        for label, known in xlevels.items() if xlevels else ():
            if None in known.node.content:
                raise InputError(
                    f"{label} has NA as a level, which cannot be imported. Give the missing "
                    'values a name, such as "unknown", and fit the model again.'
                )
            levels[label] = known.texts()
        return levels

    def contrast(self, variable: RVariable) -> str | Floats | None:
        """The coding that the fit recorded, whatever R's options are today."""
        if variable.levels is None:
            return None
        contrast = self.model.value["contrasts"][variable.label]
        if contrast.node.kind != Kind.CHARACTER:
            return contrast.numbers().reshape(len(variable.levels), -1)
        name = contrast.texts()[0]
        if name not in CONTRASTS:
            raise InputError(
                f"{variable.label} is coded by {name}(), a function of the script or of a "
                f"package, which is never run here. Fit with one of {listing(CONTRASTS)}, or "
                "with a matrix of contrasts."
            )
        return name

    def refuse_what_mgcv_drops(self) -> None:
        formula = self.model.value.get("formula") if self.is_mgcv else None
        if formula is None or formula.node.kind != Kind.CALL:
            return
        written = sum(_is_offset(part) for part in _summands(formula.items()[-1][1]))
        if written > len(self.model.value["terms"].listed("offset")):
            raise InputError(
                f"The formula has {written} offset() terms, but mgcv has used only the first. "
                "Add them up inside one offset(), and fit the model again."
            )

    def warn_of_aliases(self) -> None:
        estimates = self.model.value["coefficients"]
        pairs = zip(estimates.listed("names"), estimates.numbers(), strict=False)
        aliased = [name for name, estimate in pairs if np.isnan(estimate)]
        if aliased:
            warn(
                f"R could not estimate {listing(aliased)}, since other terms said the same on the "
                "training rows. As in R's predict, each counts as 0."
            )

    # The scorer

    def scorer(self, terms: RTerms) -> Additive:
        variables = {variable.label: variable for variable in terms.variables}
        for variable in terms.variables:
            if variable.data_class in ("factor", "ordered", "character") and not variable.levels:
                raise KeyError(f"xlevels, with the levels of {variable.label}")
        found = self._parametric_terms(variables)
        for smooth, term in zip(self.smooths, self._smooth_terms(variables), strict=True):
            start = sum(earlier.size for earlier in found)
            if r_smooths.span(smooth) != range(start, start + term.size):
                raise InputError(
                    f"The coefficients of {term.label} do not match its basis, so it cannot be "
                    "imported. If the model was stripped, save it with its part 'model'."
                )
            found.append(term)
        return Additive(
            terms=tuple(found),
            coefficients=self.coefficients,
            covariance=r_summary.covariance(self.model, self.family),
            link=self.family.link,
            offsets=tuple(offset.text for offset in terms.offsets),
        )

    def _parametric_terms(self, variables: dict[str, RVariable]) -> list[Term]:
        terms = [Term(label=INTERCEPT)] if self.has_intercept else []
        # With no intercept, model.matrix gives every level to the first factor that it meets.
        lacks_constant = not self.has_intercept
        for label, codes in products_of(self.parametric).items():
            codings = []
            for name, code in codes.items():
                variable = variables[name]
                full = code == 2 or (lacks_constant and variable.levels is not None)
                lacks_constant &= variable.levels is None
                codings.append(
                    recorded(variable.node, variable.scored_levels, self.contrast(variable), full)
                )
            terms.append(product_term(label, codings))
        return terms

    def _smooth_terms(self, variables: dict[str, RVariable]) -> list[Term]:
        if not self.smooths:
            return []
        in_smooths = [v for v in variables.values() if v.part.expansion is None]
        by_text = {variable.text: variable for variable in in_smooths}

        def plain_basis(text: str) -> Basis:
            variable = by_text[text]
            return recorded(variable.node, variable.scored_levels, full=True).bases[0]

        exported = r_witness.run(
            "exported_smooths",
            smooths=self._plain_smooths,
            variables={self.aliases[v.label]: v.text for v in in_smooths},
        )
        return [smooth_term(smooth, plain_basis) for smooth in exported]

    # R's own prediction

    @cached_property
    def _plain_smooths(self) -> list[dict[str, Any]]:
        return [r_smooths.plain_smooth(smooth, self.aliases) for smooth in self.smooths]

    def predict(self, variables: Sequence[RVariable], frame: pl.DataFrame) -> Floats:
        """R's prediction. `variables` are those of the terms, and then the offsets."""
        products = products_of(self.parametric).values()
        coded = {label for product in products for label in product}
        return r_witness.run(
            "predict_additive",
            data=r_witness.as_r_has_them(frame),
            variables={
                self.aliases[v.label]: {
                    "tree": r_witness.encoded(v),
                    "levels": v.levels,
                    "contrast": self.contrast(v) if v.label in coded else None,
                }
                for v in variables
                if v.label in self.aliases
            },
            offsets=[r_witness.encoded(v) for v in variables if v.label not in self.aliases],
            order=[self.aliases[label] for label in labels_of(self.parametric) if label in coded],
            products=[":".join(self.aliases[label] for label in product) for product in products],
            intercept=self.has_intercept,
            smooths=self._plain_smooths,
            coefficients=self.coefficients,
            link=self.family.link,
        )

    def gives_fitted_values(self, variables: Sequence[RVariable], frame: pl.DataFrame) -> bool:
        fitted = stored_numbers(self.model.value, "fitted.values")
        predictors = stored_numbers(self.model.value, "linear.predictors")
        if fitted is None and predictors is not None:
            fitted = links.mean(self.family.link, predictors)
        if fitted is None or len(fitted) != len(frame):
            return False
        margin = 1e-11 * np.abs(fitted).max()
        return np.allclose(self.predict(variables, frame), fitted, 1e-10, margin)


def _summands(value: Value) -> list[Value]:
    """The parts of a formula's side that + joins."""
    found = []
    pending = [value]
    while pending:
        part = pending.pop()
        if _calls(part, "+"):
            pending += [argument for _, argument in part.items()[1:]]
        else:
            found.append(part)
    return found


def _is_offset(value: Value) -> bool:
    return _calls(value, "offset")


def _calls(value: Value, function: str) -> bool:
    return value.node.kind == Kind.CALL and value.items()[0][1].node.content == function
