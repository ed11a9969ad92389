"""One variable of an R model's formula, checked against the formula grammar."""

import re
from dataclasses import dataclass
from functools import cached_property

from fairprice_r.errors import InputError
from fairprice_r.expression.functions import FUNCTIONS
from fairprice_r.expression.labels import label
from fairprice_r.expression.matching import match_arguments
from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse, walk
from fairprice_r.expression.variables import checked
from fairprice_r.formula.expansions import EXPANSIONS
from fairprice_r.formula.terms import Part, read_part
from fairprice_r.importing.r_script import names_in, own_function

# All that may spell the settings of poly, ns and bs, which R has written out as numbers.
_LITERAL_FUNCTIONS = {"c", "list", "(", "+", "-", "*", "/", ":"}
_NAMED_BY_THE_GRAMMAR = {*FUNCTIONS, *EXPANSIONS, *_LITERAL_FUNCTIONS, "cbind"}
_SCIENTIFIC = re.compile(r"-?\d(\.\d+)?e[+-]\d\d")


@dataclass(frozen=True)
class RVariable:
    """A column of R's model frame, such as `Region` or `ns(Age, 5)`, or an offset."""

    label: str
    """Its name in the model frame, in `xlevels` and in `contrasts`."""
    node: Node
    """What to evaluate on new rows."""
    data_class: str | None = None
    """R's word for its values, such as "numeric", "factor", "logical" or "nmatrix.5"."""
    levels: tuple[str, ...] | None = None
    """Those that the model knows, if it is a category."""
    category_columns: frozenset[str] = frozenset()
    ordered_columns: frozenset[str] = frozenset()
    """The model's columns that are categories, and those that are ordered ones."""

    @cached_property
    def part(self) -> Part:
        return read_part(self.node)

    @property
    def text(self) -> str:
        """The expression as a scorer holds it. Of poly, ns and bs, it is their first variable."""
        return self.part.variables[0]

    @property
    def columns(self) -> list[str]:
        return names_in(self.node)

    @property
    def scored_levels(self) -> tuple[str, ...] | None:
        """The levels as a scorer spells them. R spells a factor's 100000 as 1e+05."""
        if self.levels is None or self.category_columns.intersection(self.columns):
            return self.levels
        is_text = any(
            isinstance(n, Constant) and n.value in self.levels for n, _ in walk(self.node)
        )
        return tuple(
            label(float(x)) if _SCIENTIFIC.fullmatch(x) and not is_text else x for x in self.levels
        )

    def check(self) -> None:
        """Refuse all that the grammar does not allow. R evaluates only trees that have passed."""
        for node, _ in walk(self.node):
            if isinstance(node, Call) and node.function not in _NAMED_BY_THE_GRAMMAR:
                raise own_function(node.function, self.label)
        try:
            if self.part.expansion is not None:
                self._check_settings()
        except InputError as error:
            raise InputError(f"The term {self.label} cannot be imported. {error}") from None

    def _check_settings(self) -> None:
        """The grammar passes over settings that have no effect, but R would evaluate them."""
        call = self.node
        while isinstance(call, Call) and call.function not in EXPANSIONS:
            call = call.arguments[0]
        assert isinstance(call, Call)
        for _, argument in call.in_order():
            calls = {node.function for node, _ in walk(argument) if isinstance(node, Call)}
            if not calls <= {*_LITERAL_FUNCTIONS, "cbind"}:
                checked(deparse(argument))


def without_wrapper(node: Node) -> Node:
    """What is inside `offset()` or `C()`. The model records the contrasts that `C` gave."""
    if isinstance(node, Call) and node.function in ("offset", "C"):
        named, _ = match_arguments(node, "object ...")
        return without_wrapper(named["object"])
    return node


def plain_column(node: Node) -> str | None:
    """The column whose own levels a category has, as with `relevel(factor(Zone), "B")`."""
    if isinstance(node, Name):
        return node.name
    if not (isinstance(node, Call) and node.arguments):
        return None
    if node.function in ("factor", "ordered"):
        may_relabel = len(node.arguments) > 2 or any(n.startswith("la") for n, _ in node.options)
        return None if may_relabel else plain_column(node.arguments[0])
    keeps_levels = ("as.factor", "as.ordered", "as.character", "relevel", "droplevels", "I", "(")
    return plain_column(node.arguments[0]) if node.function in keeps_levels else None
