"""The model's call in a few lines of a script."""

import re
from dataclasses import dataclass

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Call, parse_statement, refuse_deep

# R's numbers depend on a seed that the call does not hold. This one repeats `set.seed(1)`.
DEFAULT_SEED = 1
_PREAMBLE = re.compile(
    r"""[\s;>]*(?:
      \#[^\n]*
    | (?:library|require)\(\s*["']?[\w.]+["']?\s*\)
    | set\.seed\(\s*(?P<seed>[0-9]{1,9})L?\s*\)
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Script:
    call: Call
    seed: int


def read_script(text: object) -> Script:
    """Parse one call. Before it may stand `library()`, `set.seed()` and an assignment.

    >>> script = read_script("set.seed(7); fit <- lm(y ~ x)")
    >>> script.call.function, script.seed
    ('lm', 7)
    """
    if not isinstance(text, str):
        raise InputError(f'`r_call` must be text, such as "glm(Claims ~ Age, poisson)": {text!r}.')
    seed = DEFAULT_SEED
    start = 0
    while line := _PREAMBLE.match(text, start):
        seed = int(line["seed"] or seed)
        start = line.end()
    tree = parse_statement(text[start:].lstrip("; \t\r\n"))
    refuse_deep(tree)
    while isinstance(tree, Call) and tree.function == "(":
        tree = tree.arguments[0]
    if not isinstance(tree, Call) or tree.function == "~":
        raise InputError(
            f"`r_call` takes a whole call, such as glm(Claims ~ Age, poisson, d), not {text!r}. "
            "For a formula alone, use `formula`."
        )
    return Script(tree, seed)
