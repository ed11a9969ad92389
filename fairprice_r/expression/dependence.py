"""Whether a row's value depends on the other rows, as it does in `Age - mean(Age)`."""

from fairprice_r.expression.categories import FACTOR_FUNCTIONS
from fairprice_r.expression.computing import computed
from fairprice_r.expression.functions import FUNCTIONS, bound
from fairprice_r.expression.syntax import Call, Name, Node, walk, with_built_ins

# The functions that take their levels from the rows, each with the one that is told them instead.
LEVEL_FINDERS = {
    **dict.fromkeys(("factor", "as.factor", "droplevels", "interaction"), "factor"),
    **dict.fromkeys(("ordered", "as.ordered"), "ordered"),
}


def reads_columns(node: Node) -> bool:
    return any(isinstance(part, Name) for part, _ in walk(node))


def finds_levels(call: Call) -> bool:
    return call.function in LEVEL_FINDERS and "levels" not in bound(call).settings


def ranks_matter_below(call: Call, ranks_matter: bool) -> bool:
    """Whether the levels of an operand count, given whether those of the call's result do.

    Elsewhere a factor is read by its labels, which are the same in any batch.
    """
    if finds_levels(call):
        return ranks_matter or "labels" in bound(call).settings
    if call.function in ("I", "(", "relevel"):
        return ranks_matter
    return FUNCTIONS[call.function].reads_ranks


def learns(node: Node) -> bool:
    """Whether R would give a row another value in another batch. Unknown calls are looked into.

    >>> from fairprice_r.expression.syntax import parse
    >>> [learns(parse(text)) for text in ("cut(x, 3)", "cut(x, 1:3)", "as.integer(factor(x))")]
    [True, False, True]
    """
    return _learns(node, ranks_matter=False, as_saved=False)


def needs_freezing(node: Node) -> bool:
    """As `learns`, but for `as.numeric(factor(Area))`, which saved tariffs hold.

    There it ranks the levels that the feature was fitted on, whatever the batch has.
    """
    return _learns(node, ranks_matter=False, as_saved=True)


def _learns(node: Node, ranks_matter: bool, as_saved: bool) -> bool:
    if not isinstance(node, Call) or not reads_columns(node):
        return False
    if node.function not in FUNCTIONS:
        return any(_learns(argument, False, as_saved) for _, argument in node.in_order())
    arguments = bound(node)
    if as_saved and node.function == "as.numeric" and _is_plain_factor(arguments.operands[0]):
        return _learns(arguments.operands[0], False, as_saved)
    below = ranks_matter_below(node, ranks_matter)
    if finds_levels(node) and below:
        return True
    return any(_learns(part, below, as_saved) for part in arguments.nodes) or _summarises(node)


def _is_plain_factor(node: Node) -> bool:
    while isinstance(node, Call) and node.function in ("I", "(") and node.arguments:
        node = node.arguments[0]
    if not (isinstance(node, Call) and node.function in FACTOR_FUNCTIONS):
        return False
    inner = {part.function for part, _ in walk(node) if isinstance(part, Call)}
    makers = {*LEVEL_FINDERS, "cut", "relevel"} - set(FACTOR_FUNCTIONS)
    return not bound(node).settings and not inner & makers


def _summarises(call: Call) -> bool:
    """Whether the call itself reads all rows."""
    settings = {name: with_built_ins(node) for name, node in bound(call).settings.items()}
    if any(map(reads_columns, settings.values())):
        return True
    if call.function == "cut":
        return computed(settings["breaks"], {}).size == 1
    if call.function == "scale":
        values = [computed(node, {}) for node in settings.values()]
        return len(values) < 2 or any(value.is_logical and value.flag() for value in values)
    return call.function == "seq_along" or FUNCTIONS[call.function].gives == "summary"
