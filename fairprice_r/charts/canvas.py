"""The look that all charts share. Nothing here touches pyplot or its settings."""

import functools
import io
import itertools
import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec

import matplotlib
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import to_polars
from fairprice_r.errors import InputError, listing
from fairprice_r.fairness import PREMIUMS

P = ParamSpec("P")

# Okabe and Ito's colours, which colour-blind readers can tell apart. Shapes repeat the difference.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A6F00", "#555555")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvPX*"
BLUE = _COLOURS[0]
ORANGE = _COLOURS[1]
GREY = "#666666"
# Narrow enough to be read on a phone at nearly full size.
_WIDTH = 4.6
_HEIGHT = 3.2
_PREMIUMS = list(PREMIUMS)


class Chart(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_svg_(self) -> str:
        return svg(self)


def chart(
    function: Callable[Concatenate[pl.DataFrame, P], Figure],
) -> Callable[Concatenate[Any, P], Figure]:
    """Make a chart public: it takes its table in pandas too, and is `guarded` after a fork."""

    @functools.wraps(function)
    def public(table: Any, *args: P.args, **kwargs: P.kwargs) -> Figure:
        given = to_polars(table)
        try:
            return function(given, *args, **kwargs)
        except pl.exceptions.ColumnNotFoundError as error:
            absent = re.search(r'"([^"]*)"', str(error))
            raise _wrong_table(absent[1] if absent else "that it lacks") from None

    return guarded(public)


def svg(figure: Figure) -> str:
    """The figure as SVG, the same on every run."""
    buffer = io.StringIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "fairprice"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        # The reader's browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def text(value: object, most: int = 26) -> str:
    """Users' text, short, and safe from being read as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(value))
    if len(shown) > most:
        shown = shown[: most - 1] + "…"
    return shown.replace("$", r"\$")


def canvas(x: str = "", y: str = "", rows: float | None = None) -> tuple[Chart, Axes]:
    """`rows` makes room for that many labelled lines down the side."""
    height = _HEIGHT if rows is None else max(1.1 + 0.23 * rows, 1.9)
    figure = Chart(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    axes.set_xlabel(text(x, 52), fontsize=10)
    axes.set_ylabel(text(y, 34), fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.locator_params(nbins=6)
    axes.grid(axis="y" if rows is None else "x", color="#e4e4e4")
    axes.set_axisbelow(True)
    return figure, axes


def styles(names: Sequence[object]) -> list[dict[str, Any]]:
    """A colour, dash and marker for each name. A premium keeps its own from chart to chart."""
    reserved = {name: _PREMIUMS.index(name) for name in _PREMIUMS if name in names}
    spare = (i for i in itertools.count() if i not in reserved.values())
    return [_style(reserved[name] if name in reserved else next(spare)) for name in map(str, names)]


def _style(number: int) -> dict[str, Any]:
    """Each time that the colours start again, the shapes move on by one."""
    lap, colour = divmod(number, len(_COLOURS))
    return {
        "color": _COLOURS[colour],
        "linestyle": _DASHES[(number + lap) % len(_DASHES)],
        "marker": _MARKERS[(number + lap) % len(_MARKERS)],
    }


def legend(axes: Axes, handles: Sequence[Any], names: Sequence[object]) -> None:
    """A legend above the chart, which grows to hold it. A lone unnamed series gets none."""
    if not names or list(names) == [None]:
        return
    # A leading space keeps matplotlib from hiding a name that starts with an underscore.
    labels = [f" {text(name, 30)}" for name in names]
    column_width = max(map(len, labels)) + 4
    columns = min(max(52 // column_width, 1), 4)
    figure: Any = axes.figure
    figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(labels) / columns))
    # matplotlib fills a legend by column, and people read it by row.
    order = sorted(range(len(labels)), key=lambda i: i % columns)
    figure.legend(
        [handles[i] for i in order],
        [labels[i] for i in order],
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        handletextpad=0.2,
        columnspacing=1,
    )


def percent(axis: Any, signed: bool = False) -> None:
    """Label an axis of shares in per cent. With `signed`, rises get a plus."""

    def shown(value: float, _: Any) -> str:
        per_cent = round(100 * value, 6) + 0.0  # Adding zero turns -0 into 0.
        sign = "+" if signed and value > 1e-9 else ""
        return f"{per_cent:{sign}g}%"

    axis.set_major_formatter(FuncFormatter(shown))


def require_column(table: pl.DataFrame, column: str) -> None:
    """Refuse a table that is empty, or is plainly that of another function."""
    if column not in table.columns or table.is_empty():
        raise _wrong_table(column)


def _wrong_table(column: str) -> InputError:
    return InputError(
        "A chart needs the table of the function of its name, with rows and a column "
        f"{column}. Pass that."
    )


def pick(table: pl.DataFrame, column: str, wanted: object = None) -> tuple[str, pl.DataFrame]:
    """The name and the rows of one feature, premium or term. By default it is the first."""
    require_column(table, column)
    known = table[column].unique(maintain_order=True).to_list()
    if wanted is not None and wanted not in known:
        raise InputError(f"The table has no {column} {wanted!r}. It has: {listing(known, 30)}.")
    name = known[0] if wanted is None else wanted
    return str(name), table.filter(pl.col(column) == name)
