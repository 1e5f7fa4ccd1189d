"""The figures' colours and frame.

Margins are fixed, in inches, because a layout engine draws each figure twice.
"""

from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

BLUE, PALE_BLUE, ORANGE, RED = "#1f6fb2", "#a9cdea", "#e08a00", "#c62828"
GREY, PALE_GREY, INK = "#8a929b", "#dde1e6", "#1d2530"
STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,
    "axes.titlesize": 9.5,
    "legend.frameon": False,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.2,
    "text.parse_math": False,
}
MOST_POINTS = 4000
_MOST_VECTOR_POINTS = 400
_LEFT, _BOTTOM, _GAP = 0.75, 0.55, 0.55


class Drawn(NamedTuple):
    figure: Figure
    caption: str


def canvas(
    width: float,
    height: float,
    rows: int = 1,
    columns: int = 1,
    *,
    left: float = _LEFT,
    right: float = 0.15,
    top: float = 0.15,
    **sharing: Any,
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height))
    spacing = {
        "left": left / width,
        "right": 1 - right / width,
        "bottom": _BOTTOM / height,
        "top": 1 - top / height,
        "hspace": _GAP * rows / (height - top - _BOTTOM - _GAP * (rows - 1)),
        "wspace": 0.08,
    }
    panels = figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing, **sharing)
    return figure, list(panels.flat)


def colour_bar(figure: Figure, colours: ScalarMappable, label: str) -> None:
    """In a right margin of an inch."""
    width = figure.get_figwidth()
    axes = figure.add_axes((1 - 0.85 / width, 0.22, 0.14 / width, 0.6))
    figure.colorbar(colours, axes, label=label, ticks=MaxNLocator(5))


def legend_above(figure: Figure, *panels: Axes) -> None:
    """In a top margin of 0.4 inches, with each label once."""
    handles: dict[str, Any] = {}
    for axes in panels:
        own, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, own, strict=True))
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="upper center",
        ncols=len(handles),
        borderaxespad=0.1,
    )


def codeword_axis(axis: Axis, antennas: list[int], most_ticks: int = 8) -> None:
    """Where the codewords are a reader's ports, it shows the ports' own numbers."""
    axis.set_major_locator(MaxNLocator(most_ticks, integer=True, min_n_ticks=1))
    axis.set_label_text("port" if antennas else "codeword")
    if antennas:
        names = dict(enumerate(map(str, antennas)))
        axis.set_major_formatter(lambda at, _: names.get(round(at), ""))


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[:: 1 + len(table) // MOST_POINTS]


def dots(count: int, colour: str = BLUE) -> dict[str, Any]:
    """How to plot so many points. A cloud becomes a bitmap, which keeps the page small."""
    many = count > _MOST_VECTOR_POINTS
    look = {"ms": 2.5 if many else 4, "alpha": 0.6 if many else 0.85, "rasterized": many}
    return {"ls": "", "marker": "o", "mew": 0, "color": colour, **look}
