"""The look that all charts share. Nothing here touches pyplot or its settings."""

import functools
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec

import matplotlib
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from fairprice_r.data.frames import to_polars
from fairprice_r.errors import InputError, listing
from fairprice_r.fairness import PREMIUMS

P = ParamSpec("P")

# Okabe and Ito's colours, which colour-blind readers can tell apart. Shapes repeat the difference.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A6F00", "#555555")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvPX*"
BLUE, ORANGE = _COLOURS[:2]
GREY = "#666666"
# Narrow enough to be read on a phone at nearly full size.
_WIDTH, _HEIGHT = 4.6, 3.2
_PREMIUMS = list(PREMIUMS)


class Chart(Figure):
    def _repr_svg_(self) -> str:
        return svg(self)


def chart(
    draw: Callable[Concatenate[pl.DataFrame, P], Figure],
) -> Callable[Concatenate[Any, P], Figure]:
    """Let a chart take its table in pandas too."""

    @functools.wraps(draw)
    def drawn(table: Any, *args: P.args, **kwargs: P.kwargs) -> Figure:
        return draw(to_polars(table), *args, **kwargs)

    return drawn


def svg(figure: Figure) -> str:
    buffer, settings = io.StringIO(), {"svg.fonttype": "none", "svg.hashsalt": "fairprice"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        # The reader's browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def text(value: object, most: int = 26) -> str:
    """Users' text, short, and safe from being read as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(value))
    shown = shown if len(shown) <= most else shown[: most - 1] + "…"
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
    """A premium keeps its colour from chart to chart."""
    known = {name: _PREMIUMS.index(name) for name in _PREMIUMS if name in names}
    spare = iter([i for i in range(len(names) + len(known)) if i not in known.values()])
    places = [known[name] if name in known else next(spare) for name in map(str, names)]
    return [
        {
            "color": _COLOURS[i % 8],
            "linestyle": _DASHES[(i + i // 8) % 4],
            "marker": _MARKERS[(i + i // 8) % 8],
        }
        for i in places
    ]


def legend(axes: Axes, handles: Sequence[Any], names: Sequence[object]) -> None:
    if not names or list(names) == [None]:
        return
    # A leading space keeps matplotlib from hiding a name that starts with an underscore.
    labels = [f" {text(name, 30)}" for name in names]
    across = min(max(52 // (max(map(len, labels)) + 4), 1), 4)
    figure: Any = axes.figure
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(labels) // across))
    # matplotlib fills a legend by column, and people read it by row.
    order = sorted(range(len(labels)), key=lambda i: i % across)
    figure.legend(
        [handles[i] for i in order],
        [labels[i] for i in order],
        loc="outside upper center",
        ncols=across,
        frameon=False,
        fontsize=9,
        handletextpad=0.2,
        columnspacing=1,
    )


def percent(axis: Any, signed: bool = False) -> None:
    def shown(value: float, _: Any) -> str:
        return f"{round(100 * value, 6) + 0.0:{'+' if signed and value > 1e-9 else ''}g}%"

    axis.set_major_formatter(FuncFormatter(shown))


def one(table: pl.DataFrame, column: str, wanted: object = None) -> tuple[str, pl.DataFrame]:
    """The rows of one feature, premium or term."""
    if not isinstance(table, pl.DataFrame) or column not in table.columns or table.is_empty():
        raise InputError(
            "A chart needs the table of the function of its name, with rows and a column "
            f"{column}. Pass that."
        )
    known = table[column].unique(maintain_order=True).to_list()
    if wanted is not None and wanted not in known:
        raise InputError(f"The table has no {column} {wanted!r}. It has: {listing(known, 30)}.")
    name = known[0] if wanted is None else wanted
    return str(name), table.filter(pl.col(column) == name)
