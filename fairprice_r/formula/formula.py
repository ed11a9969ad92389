"""A whole formula: R's rules for `+ - * : / ^`, and what is left without a column."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from graphlib import TopologicalSorter
from typing import TypeAlias

from fairprice_r.errors import InputError
from fairprice_r.expression import syntax, variables
from fairprice_r.expression.syntax import Call, Constant, Name, Node
from fairprice_r.expression.variables import Kind, columns_of, refuse_chains
from fairprice_r.formula import terms
from fairprice_r.formula.contrasts import Contrast
from fairprice_r.formula.left_side import LeftSide
from fairprice_r.formula.terms import DOT, Part, Product, Smooth, Term

MOST_TERMS = 1000
# Pairs of terms to multiply. Repeats collapse, so the count of terms alone does not bound the work.
MOST_PRODUCTS = 500_000
_LONE_DOT = re.compile(r"""(?P<quoted>(["'`])(?:\\.|(?!\2)[^\\])*\2)|(?<![\w.])\.(?![\w.])""")


@dataclass(frozen=True)
class Formula:
    """A formula with its operators multiplied out, the terms in R's order.

    >>> formula = parse_formula("N ~ Gender * Type + s(Age, by=Gender)")
    >>> formula.text
    'N ~ Gender + Type + s(Age, by = Gender) + Gender:Type'
    >>> formula.without(["Gender"]).text
    'N ~ Type + s(Age)'
    """

    left: LeftSide | None
    terms: tuple[Term, ...]
    intercept: bool = True
    offsets: tuple[str, ...] = ()
    """What stands inside each `offset()`."""
    removed: tuple[str, ...] = field(default=(), compare=False)
    """The variables that only a minus sign names. R drops the rows that lack them too."""

    @property
    def response(self) -> str | None:
        """The column on the left, or else the text of the expression there."""
        return None if self.left is None else self.left.column or self.left.text

    @property
    def has_dot(self) -> bool:
        """Whether it has a `.`, which `with_dot_expanded` must replace before a fit."""
        return DOT in (*self.variables, *self.removed)

    @property
    def products(self) -> list[Product]:
        return [term for term in self.terms if isinstance(term, Product)]

    @property
    def parts(self) -> list[Part]:
        return list(dict.fromkeys(part for term in self.products for part in term.parts))

    @property
    def smooths(self) -> list[Smooth]:
        return [term for term in self.terms if isinstance(term, Smooth)]

    @property
    def variables(self) -> list[str]:
        """Those of the terms, without the offsets."""
        return list(dict.fromkeys(v for term in self.terms for v in term.variables))

    @property
    def written_variables(self) -> list[str]:
        """R's variables, as they were written: whole calls of `ns` and `C`, and the offsets too."""
        in_smooths = [v for smooth in self.smooths for v in (smooth.written or smooth).variables]
        return [*(part.label for part in self.parts), *in_smooths, *self.offsets]

    @property
    def frozen_in_smooths(self) -> dict[str, str]:
        """The frozen form of the smooths' variables, under their names as they were written."""
        found: dict[str, str] = {}
        for smooth in self.smooths:
            found.update(zip((smooth.written or smooth).variables, smooth.variables, strict=True))
        return found

    @property
    def columns(self) -> list[str]:
        """Those that the terms read, without the offsets."""
        return list(dict.fromkeys(c for v in self.variables for c in columns_of(v)))

    @property
    def offset_columns(self) -> list[str]:
        return list(dict.fromkeys(c for offset in self.offsets for c in columns_of(offset)))

    @property
    def text(self) -> str:
        left = "" if self.left is None else f"{self.left.text} "
        offsets = [f"offset({offset})" for offset in self.offsets]
        return f"{left}~ {self._join([*(term.text for term in self.terms), *offsets])}"

    def right_side(self, rename: Callable[[str], str]) -> str:
        """The terms as R code, with each variable as `rename` names it. It has no offsets."""
        code: dict[Part, str] = {}
        for part in self.parts:
            text = part.write(rename)
            while text in code.values():  # R would take two parts that are written alike for one.
                text = f"I({text})"
            code[part] = text
        texts = [
            term.write(rename)
            if isinstance(term, Smooth)
            else ":".join(map(code.__getitem__, term.parts))
            for term in self.terms
        ]
        if self != self.reread():
            # R orders an interaction's parts as they first appear, so name them all beforehand.
            in_order = " + ".join(map(code.__getitem__, _order_of_parts(self.products)))
            texts.insert(0, f"({in_order}) - ({in_order})")
        return self._join(texts)

    def reread(self) -> "Formula":
        """With each interaction's parts in the order that mgcv gives them.

        mgcv writes the terms out and reads them again, which turns `b:a + a` into `a + a:b`.
        """
        place = {part: i for i, part in enumerate(self.parts)}
        terms = [
            term
            if isinstance(term, Smooth)
            else Product(tuple(sorted(term.parts, key=place.__getitem__)))
            for term in self.terms
        ]
        return replace(self, terms=tuple(terms))

    def frozen(self, predvars: Mapping[str, str]) -> "Formula":
        """With each variable in the form that `predvars` gives it. The terms keep their names."""
        return replace(
            self,
            terms=tuple(term.frozen(predvars) for term in self.terms),
            offsets=tuple(predvars.get(offset, offset) for offset in self.offsets),
        )

    def with_contrasts(self, contrasts: Mapping[str, Contrast]) -> "Formula":
        """With these contrasts for the parts that they name."""

        def coded(term: Product) -> Product:
            parts = (replace(p, contrast=contrasts.get(p.label, p.contrast)) for p in term.parts)
            return Product(tuple(parts))

        terms = [term if isinstance(term, Smooth) else coded(term) for term in self.terms]
        return replace(self, terms=tuple(terms))

    def _join(self, texts: Iterable[str]) -> str:
        if not self.intercept:
            texts = ["0", *texts]
        return " + ".join(texts) or "1"

    def without(self, columns: Collection[str]) -> "Formula":
        """The formula without the terms and offsets that read these columns.

        A smooth by one of them leaves its plain smooth, and a polynomial in several variables
        leaves that in the others.
        """

        def is_lost(variable: str) -> bool:
            return any(column in columns for column in columns_of(variable))

        labels = {term.label for term in self.terms}
        kept: list[Term] = []
        for term in self.terms:
            rest = term.without(is_lost)
            if rest is not None and (rest == term or rest.label not in labels):
                kept.append(rest)
                labels.add(rest.label)
        # In `0 + Gender + ...` the factor stands in for the intercept.
        lost_product = any(product not in kept for product in self.products)
        return replace(
            self,
            terms=tuple(kept),
            intercept=self.intercept or lost_product,
            offsets=tuple(offset for offset in self.offsets if not is_lost(offset)),
        )

    def droppable(self) -> list[Term]:
        """The terms that no other term contains."""
        return [t for t in self.terms if not any(_contains(other, t) for other in self.terms)]

    def drop(self, term: Term) -> "Formula":
        return replace(self, terms=tuple(other for other in self.terms if other != term))


def _order_of_parts(products: Iterable[Product]) -> list[Part]:
    """An order of all the parts that each product's own order agrees with."""
    sorter: TopologicalSorter[Part] = TopologicalSorter()
    for term in products:
        for i, part in enumerate(term.parts):
            sorter.add(part, *term.parts[:i])
    return list(sorter.static_order())


def _contains(outer: Term, inner: Term) -> bool:
    """Whether `inner` is marginal to `outer`, as a main effect is to its interaction."""
    if isinstance(outer, Product):
        return isinstance(inner, Product) and set(inner.parts) < set(outer.parts)
    if isinstance(inner, Product):
        return inner.variables == (outer.by,)
    return set(inner.variables) < set(outer.variables)


def kinds(formulas: Iterable[Formula]) -> dict[str, Kind | None]:
    """Each column with the kind that the formulas' use of it settles, if they do."""
    uses: dict[str, set[Kind | None]] = {}
    for formula in formulas:
        for variable in (*formula.variables, *formula.offsets):
            refuse_chains(variable)
        found = [use for term in formula.terms for use in term.uses()]
        for offset in formula.offsets:
            found += variables.uses(offset, "number")
        for column, kind in found:
            uses.setdefault(column, set()).add(kind)
    return {column: _settled_kind(implied) for column, implied in uses.items()}


def _settled_kind(implied: set[Kind | None]) -> Kind | None:
    if "number" in implied:
        return "number"
    if implied == {"category"}:
        return "category"
    return None


# A sum of terms, each of them the set of operands that it multiplies.
_Sum: TypeAlias = list[frozenset[Part | Smooth]]
_BINARY = ("+", "-", "*", ":", "/", "^", "%in%")


class _Expansion:
    """Multiplies out a right side by the rules of R's ?formula (Wilkinson and Rogers 1973).

    `adding` is False on the right of a minus sign, where 1 takes the intercept away.
    """

    def __init__(self) -> None:
        self.intercept = True
        self.product_count = 0
        self.offsets: list[str] = []
        # R writes the parts of an interaction in the order of their first appearance.
        self.order: dict[Part | Smooth, int] = {}

    def expand(self, node: Node, adding: bool = True) -> _Sum:
        # Sums lean left and can be long, so go down that side by a loop, not by recursion.
        pending = []
        while isinstance(node, Call) and node.function in _BINARY and len(node.arguments) == 2:
            pending.append((node.function, node.arguments[1]))
            node = node.arguments[0]
        earlier_offsets = len(self.offsets)
        total = self.operand(node, adding)
        for operator, right in reversed(pending):
            total = _distinct(self.combine(total, operator, right, adding))
            if operator not in ("+", "-") and len(self.offsets) > earlier_offsets:
                raise InputError(
                    f"An offset cannot be joined to other terms by '{operator}'. Add "
                    f"offset({self.offsets[-1]}) by itself."
                )
        return total

    def operand(self, node: Node, adding: bool) -> _Sum:
        if isinstance(node, Constant) and node.value in (0, 1):
            # + 1 and - 0 give an intercept; + 0 and - 1 take it away.
            self.intercept = adding if node.value == 1 else not adding
            return []
        if isinstance(node, Call) and node.function in ("(", "+"):
            return self.expand(node.arguments[0], adding)
        if isinstance(node, Call) and node.function == "-":
            self.expand(node.arguments[0], not adding)
            return []
        if isinstance(node, Call) and node.function == "|" and not _is_condition(node):
            raise InputError(
                'Write a random effect as mgcv does: s(factor(Region), bs="re"), with '
                '`method="REML"`. mgcv estimates its variance in its own way, so prices are near '
                "lme4's and not the same."
            )
        if isinstance(node, Call) and node.function == "offset":
            self.offsets.append(_offset(node, adding))
            return []
        operand = terms.read(node)
        self.order.setdefault(operand, len(self.order))
        return [frozenset([operand])]

    def combine(self, left: _Sum, operator: str, node: Node, adding: bool) -> _Sum:
        if operator == "^":
            power = node.value if isinstance(node, Constant) else None
            if not (isinstance(power, float) and power in range(2, 10)):
                raise InputError("^ takes a whole number from 2 to 9. For a power, write I(x^2).")
            total = left
            for _ in range(int(power) - 1):
                total = self.cross(left, total)
            return total
        if operator == "-":
            removed = self.expand(node, not adding)
            return [term for term in left if term not in removed]
        right = self.expand(node, adding)
        if operator == "+":
            return left + right
        if not (left and right):
            raise InputError(f"'{operator}' needs a term on each side. Put arithmetic in I().")
        if operator == "/":
            return left + self.cross([frozenset().union(*left)], right)
        if operator == "%in%":
            return self.cross(left, [frozenset().union(*right)])
        if operator == "*":
            return left + right + self.cross(left, right)
        return self.cross(left, right)

    def cross(self, left: _Sum, right: _Sum) -> _Sum:
        """The interaction of each term on the left with each on the right."""
        self.product_count += len(left) * len(right)
        if self.product_count > MOST_PRODUCTS:
            raise InputError(
                f"A formula may multiply {MOST_PRODUCTS:,} pairs of terms at most. Simplify it."
            )
        return _distinct([a | b for a in left for b in right])


def _is_condition(either: Call) -> bool:
    """Whether `a | b` compares something, and so is none of lme4's random effects."""
    functions = {node.function for node, _ in syntax.walk(either) if isinstance(node, Call)}
    return not functions.isdisjoint({*syntax.COMPARISONS, "%in%", "is.na", "!"})


def _offset(call: Call, adding: bool) -> str:
    text = syntax.deparse(call)
    if call.options or len(call.arguments) != 1:
        raise InputError(f"{text}: offset takes one expression, as in offset(log(Exposure)).")
    if call.package:
        raise InputError(
            f"Not every version of R takes {text} for an offset. Write offset() alone."
        )
    if not adding:
        raise InputError(
            f"A minus sign cannot stand before {text}: R would add it all the same. Write a plus, "
            "or put the minus inside the brackets."
        )
    return variables.checked(syntax.deparse(call.arguments[0]))


def _distinct(total: _Sum) -> _Sum:
    total = list(dict.fromkeys(total))
    if len(total) > MOST_TERMS:
        raise InputError(f"A formula may expand to {MOST_TERMS:,} terms at most. Simplify it.")
    return total


def _term(operands: list[Part | Smooth]) -> Term:
    parts = [operand for operand in operands if isinstance(operand, Part)]
    smooths = [operand for operand in operands if isinstance(operand, Smooth)]
    if smooths and len(operands) > 1:
        raise InputError(
            f"{smooths[0].text} cannot be part of an interaction. Use by= for a smooth per level, "
            "or ti() for two numbers."
        )
    return smooths[0] if smooths else Product(tuple(parts))


def parse_formula(text: object) -> Formula:
    """Parse and check a formula. Any call that is no modelling term is refused."""
    if not isinstance(text, str):
        raise InputError(
            f'A formula must be text, such as "Claims ~ Gender + s(Age)", not {text!r}.'
        )
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    tree = syntax.parse(text)
    if not (isinstance(tree, Call) and tree.function == "~"):
        raise InputError(f'A formula needs a ~, as in "Claims ~ Gender + s(Age)", unlike {text!r}.')
    left = LeftSide.read(tree.arguments[0]) if len(tree.arguments) == 2 else None

    expansion = _Expansion()
    lowest_order_first = sorted(expansion.expand(tree.arguments[-1]), key=len)
    found = [_term(sorted(term, key=expansion.order.__getitem__)) for term in lowest_order_first]
    for label, count in Counter(term.label for term in found).items():
        if count > 1:
            raise InputError(f"The formula has {label} twice, with different options. Keep one.")
    if not found and not expansion.intercept:
        raise InputError("The formula has no term and no intercept. Add one.")
    used = {variable for term in found for variable in term.variables}
    named = [variable for operand in expansion.order for variable in operand.variables]
    return Formula(
        left=left,
        terms=tuple(found),
        intercept=expansion.intercept,
        offsets=tuple(dict.fromkeys(expansion.offsets)),
        removed=tuple(dict.fromkeys(variable for variable in named if variable not in used)),
    )


def with_dot_expanded(text: str, columns: Iterable[str]) -> str:
    """The formula with each `.` written out as R reads it: every column that is not on the left.

    >>> with_dot_expanded("N / w ~ . - Id", ["Id", "Age", "Car type", "N", "w"])
    'N / w ~ (Id + Age + `Car type`) - Id'
    """
    formula = parse_formula(text)
    if not formula.has_dot:
        return text
    on_left = formula.left.columns if formula.left else []
    names = [syntax.deparse(Name(column)) for column in columns if column not in on_left]
    if not names:
        raise InputError(f"The . in {text} stands for the other columns, but the data has none.")
    return _LONE_DOT.sub(lambda found: found["quoted"] or f"({' + '.join(names)})", text)
