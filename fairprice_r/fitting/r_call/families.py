"""`family =` in each of R's spellings, as the parameters of a GLM or a GAM."""

from typing import Any

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.syntax import Call, Node, deparse
from fairprice_r.fitting.r_call.arguments import Arguments, refuse_value, without_gaps, word

# R's name for each family that has no parameter, with ours and its default link.
_PLAIN = {
    "gaussian": ("gaussian", "identity"),
    "poisson": ("poisson", "log"),
    "quasipoisson": ("quasipoisson", "log"),
    "binomial": ("binomial", "logit"),
    "quasibinomial": ("quasibinomial", "logit"),
    "Gamma": ("gamma", "inverse"),
    "inverse.gaussian": ("inverse_gaussian", "1/mu^2"),
}
_SHAPED = ("quasi", "tweedie", "Tweedie", "negative.binomial", "negbin")
# mgcv's extended families, which estimate their shape and are fitted by REML or ML alone.
EXTENDED = ("nb", "tw")
_LINKS = ("log", "identity", "inverse", "sqrt", "1/mu^2", "logit", "probit", "cauchit", "cloglog")
_VARIANCES = ("constant", "mu", "mu^2", "mu^3", "mu(1-mu)")


def family_call(node: Node | None) -> Call:
    """`poisson`, `"poisson"` and `poisson()` alike as a call."""
    if node is None:
        return Call("gaussian", ())
    name = word(node)
    call = node if name is None else Call(name, ())
    known = [*_PLAIN, *_SHAPED, *EXTENDED]
    if not isinstance(call, Call) or call.function not in known:
        raise InputError(
            f"The family {deparse(node)} cannot be fitted here. If it is a variable of your "
            f"script, write its value in its place. The families are: {listing(known, 20)}."
        )
    return call


def family_params(call: Call) -> dict[str, Any]:
    if call.function in _PLAIN:
        family, default_link = _PLAIN[call.function]
        given = Arguments(call, "link")
        params: dict[str, Any] = {"family": family, "link": link(given, default_link)}
    elif call.function == "quasi":
        given = Arguments(call, "link variance")
        params = {"family": "quasi", "link": link(given, "identity"), "variance": _variance(given)}
    elif call.function in ("negative.binomial", "negbin", "nb"):
        given = Arguments(call, "theta link")
        params = _negative_binomial(given)
    elif call.function == "tweedie":
        given = Arguments(call, "var.power link.power")
        power = given.number("var.power", 0.0)
        link_power = given.number("link.power", 1 - power)
        params = {"family": "tweedie", "power": power, "link": link_power or "log"}
    elif call.function == "Tweedie":
        given = Arguments(call, "p link")
        params = {"family": "tweedie", "power": given.number("p", 1.0), "link": link(given, "log")}
    else:
        given = Arguments(call, "theta link a b")
        params = _estimated_tweedie(given)
    given.finish()
    return without_gaps(params)


def link(given: Arguments, default: str) -> str | float:
    """The argument `link`: one of R's names, or the exponent of a power link."""
    node = given.take("link")
    if node is None:
        return default
    if isinstance(node, Call) and node.function == "make.link" and len(node.arguments) == 1:
        node = node.arguments[0]
    if isinstance(node, Call) and node.function == "power":
        inner = Arguments(node, "lambda")
        exponent: float = inner.number("lambda", 1.0)
        inner.finish()
        return exponent if exponent > 0 else "log"  # As in R, where power(-1) is the log.
    name = word(node) or deparse(node)
    if name not in _LINKS:
        refuse_value(node, given.place("link"), f"power(), or one of {listing(_LINKS)}")
    return name


def _variance(given: Arguments) -> str:
    node = given.take("variance")
    if node is None:
        return "constant"
    name = (word(node) or deparse(node)).replace(" ", "")
    if name not in _VARIANCES:
        refuse_value(node, given.place("variance"), f"one of {listing(_VARIANCES)}")
    return name


def _negative_binomial(given: Arguments) -> dict[str, Any]:
    params: dict[str, Any] = {"family": "negative_binomial", "link": link(given, "log")}
    theta = given.number("theta")
    if given.function == "nb" and (theta is None or theta <= 0):
        # A negative value is where mgcv starts its search.
        return params | {"init_theta": -theta if theta else None}
    if theta is None:
        given.required("theta")
    return params | {"theta": theta, "extended": given.function == "nb" or None}


def _estimated_tweedie(given: Arguments) -> dict[str, Any]:
    params: dict[str, Any] = {"family": "tweedie", "link": link(given, "log")}
    power = given.number("theta", 0.0)
    has_range = "a" in given.given or "b" in given.given
    power_range = [given.number("a", 1.01), given.number("b", 1.99)]
    if power > 0:
        return params | {"power": power, "extended": True}
    return params | {
        "init_power": -power or None,
        "power_range": power_range if has_range else None,
    }
