"""What a spec leaves to the data's columns: the dot, and whether T, F and pi are constants."""

from collections.abc import Sequence

from fairprice_r.data.cells import is_among
from fairprice_r.expression.syntax import deparse, parse, with_built_ins
from fairprice_r.formula.formula import with_dot_expanded
from fairprice_r.tariff.spec import Spec


def written_out(spec: Spec, columns: Sequence[str]) -> Spec:
    """The spec as it reads on data with these columns. What needs no change keeps its text."""
    known = [*columns, *spec.columns]
    changes = {}
    for name in ("formula", "severity_formula", "filter", "subset", "weights"):
        text = getattr(spec, name)
        if text is None:
            continue
        if name.endswith("formula"):
            text = with_dot_expanded(text, _under_the_dot(spec, columns))
        changes[name] = _with_constants(text, known)
    is_changed = any(text != getattr(spec, name) for name, text in changes.items())
    return spec.replace(**changes) if is_changed else spec


def _under_the_dot(spec: Spec, columns: Sequence[str]) -> list[str]:
    """All but those that the spec gives another role. R counts an offset's or a weight's in."""
    reserved = {spec.policy_id, *(column for side in spec.left_sides for column in side.columns)}
    reserved.update(spec.probability.values())
    if not (spec.as_in_r or spec.weights or spec.formulas[0].offsets):
        reserved.add(spec.exposure)
    return [name for name in columns if name not in reserved]


def _with_constants(text: str, columns: Sequence[str]) -> str:
    names = [name for name in ("T", "F", "pi") if is_among(name, columns)]
    tree = parse(text)
    changed = with_built_ins(tree, names)
    return text if changed == tree else deparse(changed)
