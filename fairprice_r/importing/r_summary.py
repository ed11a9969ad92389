"""What a fitted R model says of itself: its call, its statistics and its standard errors."""

import numpy as np
from scipy import linalg, stats

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Call, Name, Node, deparse
from fairprice_r.files.r_language import function_name, to_tree
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value
from fairprice_r.importing import r_smooths
from fairprice_r.importing.r_family import Family, stored_numbers
from fairprice_r.importing.r_files import RModel
from fairprice_r.record import Floats, cell, table
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary

_ENGINES = {
    "glm": "stats::glm",
    "lm": "stats::lm",
    "negbin": "MASS::glm.nb",
    "gam": "mgcv::gam",
    "bam": "mgcv::bam",
}
_STATISTICS = {"rank": "rank", "deviance": "deviance", "null_deviance": "null.deviance"}
_LEFT_OUT = Name("...")


def call_text(model: RModel) -> str | None:
    """The call with its real formula, and `...` for any data that `do.call` wrote into it."""
    call = model.value.get("call")
    if call is None or call.node.kind != Kind.CALL:
        return None
    (_, head), *arguments = call.items()
    try:
        function = function_name(head)
    except InputError:
        function = model.kind
    unnamed = tuple(_as_written(value) for name, value in arguments if not name)
    named = {name: _as_written(value) for name, value in arguments if name}
    if "formula" in named:
        named["formula"] = _formula(model)
    return deparse(Call(function, unnamed, tuple(named.items())))


def formula_text(model: RModel) -> str:
    return deparse(_formula(model))


def _formula(model: RModel) -> Node:
    is_mgcv = model.kind in ("gam", "bam")
    formula = model.value.get("formula") if is_mgcv else None
    return _as_written(formula or model.value.get("terms") or model.value["Terms"])


def _as_written(value: Value) -> Node:
    """A script's text holds single values only. Longer ones are data that was put there."""
    pending = [value]
    while pending:
        part = pending.pop()
        if part.node.kind == Kind.CALL:
            pending += [argument for _, argument in part.items()]
        elif part.is_list or (part.is_atomic and len(part.node.content) > 1):
            return _LEFT_OUT
    try:
        return to_tree(value)
    except InputError:
        return _LEFT_OUT


def summary(model: RModel, family: Family, scorer: Additive) -> Summary:
    fit = model.value
    statistics = {"family": family.name, "link": links.label(family.link)}
    figures = {name: _figure(fit, part) for name, part in _STATISTICS.items()}
    figures["scale"] = _scale(model, family)
    figures["theta" if family.name == "negative_binomial" else "power"] = family.shape
    figures["coefficients"] = len(scorer.coefficients)
    known = {name: cell(figure) for name, figure in figures.items() if figure is not None}

    smooths = [smooth for _, smooth in fit["smooth"].items()] if fit.get("smooth") else []
    count = r_smooths.span(smooths[0]).start if smooths else len(scorer.coefficients)
    estimates = fit["coefficients"].numbers()[:count]
    errors = np.full(count, np.nan)
    if scorer.covariance is not None:
        errors = np.where(np.isnan(estimates), np.nan, np.diag(scorer.covariance)[:count] ** 0.5)
    with np.errstate(all="ignore"):
        scores = estimates / errors
    freedom = None if _has_known_scale(model, family) else _figure(fit, "df.residual")
    tails = stats.t.sf(np.abs(scores), freedom) if freedom else stats.norm.sf(np.abs(scores))
    names = fit["coefficients"].listed("names") or range(1, count + 1)
    tables = {
        "coefficients": table(
            {
                "name": list(map(str, names))[:count],
                "estimate": estimates,
                "std_error": errors,
                "statistic": scores,
                "p_value": 2 * tails,
            }
        )
    }
    edf = stored_numbers(fit, "edf")
    if smooths and edf is not None:
        tables["smooths"] = table(
            {
                "name": [smooth["label"].texts()[0] for smooth in smooths],
                "edf": [edf[r_smooths.span(smooth)].sum() for smooth in smooths],
            }
        )
    return Summary(
        engine=_ENGINES[model.kind],
        formula=formula_text(model),
        statistics=statistics | known,
        tables=tables,
    )


def covariance(model: RModel, family: Family) -> Floats | None:
    """R's `vcov`, with 0 for an aliased coefficient, or None if the model was stripped of it.

    For a GLM it is the scale times (R'R)^-1, where R is the triangle of the fit's QR.
    """
    fit = model.value
    size = len(fit["coefficients"].node.content)
    if model.kind in ("gam", "bam"):
        held = stored_numbers(fit, "Vp")
        return held.reshape(size, size) if held is not None and np.isfinite(held).all() else None
    qr = fit.get("qr")
    scale = _scale(model, family)
    if qr is None or scale is None or stored_numbers(qr, "pivot") is None:
        return None
    rank = int(fit["rank"].numbers().item())
    # A glm has the triangle twice, and the smaller copy outlives stripping.
    copies = [part.numbers() for part in (fit.get("R"), qr.get("qr")) if part and part.is_atomic]
    triangles = [np.triu(c[:rank, :rank]) for c in copies if c.ndim == 2 and min(c.shape) >= rank]
    if not triangles or not np.isfinite(triangles[0]).all():
        return None
    inverse = linalg.solve_triangular(triangles[0], np.eye(rank))
    estimable = qr["pivot"].numbers()[:rank].astype(int) - 1
    result = np.zeros((size, size))
    result[np.ix_(estimable, estimable)] = scale * inverse @ inverse.T
    return result if np.isfinite(result).all() else None


def _figure(fit: Value, part: str) -> float | None:
    numbers = stored_numbers(fit, part)
    if numbers is None or numbers.size != 1:
        return None
    return int(numbers[0]) if part == "rank" else float(numbers[0])


def _has_known_scale(model: RModel, family: Family) -> bool:
    """R's summary estimates one for a glm whose negative binomial has a given theta."""
    if family.name == "negative_binomial":
        return model.kind != "glm"
    return family.name in ("poisson", "binomial")


def _scale(model: RModel, family: Family) -> float | None:
    """The dispersion as R's summary has it: Pearson's statistic per degree of freedom."""
    fit = model.value
    if model.kind in ("gam", "bam"):
        return _figure(fit, "sig2")
    if _has_known_scale(model, family):
        return 1.0
    residuals = stored_numbers(fit, "residuals")
    weights = stored_numbers(fit, "weights")
    freedom = _figure(fit, "df.residual")
    if weights is None and residuals is not None and model.kind == "lm":
        weights = None if model.argument("weights") else np.ones_like(residuals)
    if residuals is None or weights is None or not freedom:
        return None
    return float(np.sum((weights * residuals**2)[weights > 0]) / freedom)
