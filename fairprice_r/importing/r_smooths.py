"""mgcv's smooths in a model, reduced to the names and numbers from which R rebuilds them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.files.r_vectors import Value
from fairprice_r.record import Floats

_CUBIC = ("bs.dim", "xp", "F")
_THIN_PLATE = ("bs.dim", "p.order", "shift", "Xu", "UZ", "drop.null", "cmX")
# For each class of smooth, the numbers that mgcv's PredictMat reads.
_NUMBERS = {
    "cr.smooth": _CUBIC,
    "cs.smooth": _CUBIC,
    "cyclic.smooth": ("bs.dim", "xp", "BD"),
    "pspline.smooth": ("bs.dim", "m", "knots", "mono", "deriv"),
    "tprs.smooth": _THIN_PLATE,
    "ts.smooth": _THIN_PLATE,
    "random.effect": ("bs.dim",),
    "tensor.smooth": ("mc",),
}
_KNOWN = 's(), te() or ti() with bs = "tp", "ts", "cr", "cs", "cc", "ps" or "re"'
_NO_BY = "NA"


def plain_smooth(smooth: Value, aliases: Mapping[str, str], label: str = "") -> dict[str, Any]:
    """A smooth as `rebuilt_smooth` in r_scripts/imported.R takes it.

    mgcv evaluates a variable's name as code if no column has it, so only `aliases` go to R.
    """
    label = label or smooth["label"].texts()[0]
    kind = smooth.classes[0]
    if kind not in _NUMBERS:
        raise InputError(
            f"The smooth {label} is of mgcv's class {kind}, which cannot be imported. Fit it as "
            f"{_KNOWN}."
        )
    present = {name: smooth.get(name) for name in (*_NUMBERS[kind], "diagRP")}
    margins = smooth.get("margin") if kind == "tensor.smooth" else None
    maps = smooth.get("XP")
    by = by_variable(smooth)
    level = smooth.get("by.level")
    return {
        "class": kind,
        "label": label,
        "term": [aliases[name] for name in smooth["term"].texts()],
        "by": aliases[by] if by else _NO_BY,
        "level": level.texts()[0] if level else None,
        "numbers": {name: value.numbers() for name, value in present.items() if value},
        "margins": [plain_smooth(part, aliases, label) for _, part in _items(margins)],
        "maps": [part.numbers() if part.is_atomic else None for _, part in _items(maps)],
        "constraint": _constraint(smooth.attribute("qrc")),
        "attributes": {
            name: value.numbers()
            for name in ("nCons", "indi", "del.index")
            if (value := smooth.attribute(name))
        },
    }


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
    if qrc is None:
        return None
    if "qr" in qrc.classes:
        return {name: qrc[name].numbers() for name in ("qr", "rank", "qraux", "pivot")}
    return {"sweep" if "sweepDrop" in qrc.classes else "drop": np.ravel(qrc.numbers())}
