"""mgcv's smooths in a model, reduced to the names and numbers from which R rebuilds them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value
from fairprice_r.record import Floats

_CUBIC = ("bs.dim", "xp", "F")
_THIN_PLATE = ("bs.dim", "p.order", "shift", "Xu", "UZ")
# For each class of smooth, the numbers that mgcv's PredictMat reads.
_NUMBERS = {
    "cr.smooth": _CUBIC,
    "cs.smooth": _CUBIC,
    "cyclic.smooth": ("bs.dim", "xp", "BD"),
    "pspline.smooth": ("bs.dim", "m", "knots", "mono", "deriv"),
    "Bspline.smooth": ("bs.dim", "m", "knots", "deriv"),
    "cpspline.smooth": ("bs.dim", "m", "knots"),
    "duchon.spline": ("bs.dim", "p.order", "shift", "knt", "UZ"),
    "mrf.smooth": ("P",),
    "fs.interaction": ("P",),
    "t2.smooth": ("full", "ord"),
    "tprs.smooth": _THIN_PLATE,
    "ts.smooth": _THIN_PLATE,
    "random.effect": ("bs.dim",),
    "tensor.smooth": ("mc",),
}
_BASES = "tp, ts, ds, cr, cs, cc, ps, bs, cp, ad, re, fs or mrf"
_NO_BY = "NA"


def plain_smooth(smooth: Value, aliases: Mapping[str, str], label: str = "") -> dict[str, Any]:
    """A smooth as `rebuilt_smooth` in r_scripts/imported.R takes it.

    mgcv evaluates a variable's name as code if no column has it, so only `aliases` go to R.
    """
    label = label or smooth["label"].texts()[0]
    kind = smooth.classes[0]
    names = [*_numbers_of(kind, label), "rank", "diagRP"]
    dropped = smooth.get("drop.null")
    if dropped and dropped.numbers().any():
        raise InputError(
            f"The smooth {label} has no linear part, by m = c(2, 0), which cannot be imported. "
            "Fit it with mgcv's default m."
        )
    extras: dict[str, Any] = {}
    if kind == "fs.interaction":
        base = smooth["base"]
        base_kind = base["bs"].texts()[0]
        names += _numbers_of(base_kind, label)
        extras["flev"] = smooth["flev"].texts()
        extras["fterm"] = aliases[smooth["fterm"].texts()[0]]
        extras["base"] = {
            "bs": base_kind,
            "bs.dim": base["bs.dim"].numbers(),
            "term": [aliases[name] for name in base["term"].texts()],
        }
    if kind == "mrf.smooth":
        extras["knots"] = smooth["knots"].listed("levels")
    present = {name: smooth.get(name) for name in names}
    margins = smooth.get("margin") if kind in ("tensor.smooth", "t2.smooth") else None
    maps = smooth.get("P" if kind == "t2.smooth" else "XP")
    by = by_variable(smooth)
    level = smooth.get("by.level")
    return {
        "class": kind,
        "label": label,
        "term": [aliases[name] for name in smooth["term"].texts()],
        "by": aliases[by] if by else _NO_BY,
        "level": level.texts()[0] if level else None,
        "numbers": {name: value.numbers() for name, value in present.items() if value},
        "extras": extras,
        "margins": [plain_smooth(part, aliases, label) for _, part in _items(margins)],
        "maps": [part.numbers() if part.is_atomic else None for _, part in _items(maps)],
        "constraint": _constraint(smooth.attribute("qrc")),
        "attributes": {
            name: value.numbers()
            for name in ("nCons", "indi", "del.index")
            if (value := smooth.attribute(name))
        },
    }


def _numbers_of(kind: str, label: str) -> tuple[str, ...]:
    if kind not in _NUMBERS:
        raise InputError(
            f"The smooth {label} is of mgcv's class {kind}, which cannot be imported. Fit it "
            f"with the basis {_BASES}."
        )
    return _NUMBERS[kind]


def by_variable(smooth: Value) -> str | None:
    by = smooth["by"].texts()[0]
    return None if by == _NO_BY else by


def span(smooth: Value) -> range:
    """Where its coefficients are among the model's."""
    first, last = (int(smooth[end].numbers().item()) for end in ("first.para", "last.para"))
    return range(first - 1, last)


def _items(value: Value | None) -> list[tuple[str, Value]]:
    return value.items() if value else []


def _constraint(qrc: Value | None) -> dict[str, Floats] | None:
    """What makes the smooth identifiable, in one of mgcv's three forms."""
    if qrc is None or qrc.node.kind == Kind.CHARACTER:  # mgcv writes "no constraints".
        return None
    if "qr" in qrc.classes:
        return {name: qrc[name].numbers() for name in ("qr", "rank", "qraux", "pivot")}
    return {"sweep" if "sweepDrop" in qrc.classes else "drop": np.ravel(qrc.numbers())}
