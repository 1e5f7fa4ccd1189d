"""A study's figure: a row of panels for each setting of the keys that are not on the x axis."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from reader_ctl.control.study.summary import Point, spoken

MAX_ROWS = 12
"""Beyond this a page of curves is no overview. The table still has every case."""

_LABELS = {"served": "Share served", "outage": "Outage", "user_rate": "User rate (bit/s/Hz)"}
_PANELS = (("user_rate", "served"), (None, "served"), (None, "user_rate"), (None, "outage"))
"""The x and the y of each. None stands for the varied key."""
# Okabe and Ito's colours, which the colour-blind can tell apart, and markers for grey print.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_MARKERS = "os^Dv<>PX"
_LOG_AXIS_RATIO = 50  # Values that span more than this would crowd one end of a linear axis.


@dataclass(frozen=True)
class Layout:
    """`across` is the key on the x axis, if any varies. `rows` has each row's points by title."""

    across: str | None
    rows: dict[str, list[Point]]

    @classmethod
    def of(cls, points: Sequence[Point]) -> "Layout":
        """The first key with several numbers goes across, or else the first with several values."""
        values = {key: [point.values[key] for point in points] for key in points[0].values}
        keys = [key for key, found in values.items() if len(set(map(spoken, found))) > 1]
        keys = [key for key in keys if key.lstrip("-") != "tracked"]  # The method's name says it.
        numeric = [key for key in keys if _are_numbers(values[key])]
        across = next(iter(numeric or keys), None)
        rows = defaultdict(list)
        for point in points:
            settings = (f"{key} = {spoken(point.values[key])}" for key in keys if key != across)
            rows[", ".join(settings)].append(point)
        return cls(across, dict(rows))


def draw_curves(layout: Layout, caption: str) -> Figure:
    rows = list(layout.rows.items())[:MAX_ROWS]
    methods = dict.fromkeys(point.method for _, points in rows for point in points)
    styles: dict[str, dict[str, Any]] = {
        method: {"color": colour, "marker": marker, "markersize": 5}
        for method, colour, marker in zip(methods, cycle(_COLOURS), cycle(_MARKERS), strict=False)
    }
    figure = Figure(figsize=(12, 0.8 + 2.9 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(_PANELS), squeeze=False, sharex="col", sharey="col")
    for (title, points), row in zip(rows, grid, strict=True):
        for axes, (x, y) in zip(row, _PANELS, strict=True):
            _draw_panel(axes, points, x, y, layout.across, styles)
        shown = textwrap.shorten(title, 130) if " " in title[:130] else title[:130]
        row[0].set_title(shown, loc="left", fontsize="medium", parse_math=False)
    for axes, (_, y) in zip(grid[0], _PANELS, strict=True):
        axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1], top=1.03 if y == "served" else None)

    handles = [Line2D([], [], label=method, **style) for method, style in styles.items()]
    if any(point.faults and point.means for _, points in rows for point in points):
        label = "a seed is over the outage limit, or infeasible"
        handles.append(Line2D([], [], ls="", marker="o", mfc="white", mec="grey", label=label))
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel(caption, fontsize="small", color="#555555", parse_math=False)
    return figure


def _draw_panel(
    axes: Axes,
    points: Sequence[Point],
    x: str | None,
    y: str,
    across: str | None,
    styles: dict[str, dict[str, Any]],
) -> None:
    values: list[Any] = [point.values[across] if across else point.method for point in points]
    is_numeric = _are_numbers(values)
    names = list(dict.fromkeys(map(spoken, values)))
    places = values if is_numeric else [names.index(spoken(value)) for value in values]
    for method, style in styles.items():
        own = [(at, p) for at, p in zip(places, points, strict=True) if p.method == method]
        own = sorted((pair for pair in own if pair[1].means), key=lambda pair: pair[0])
        xs = np.array([point.means[x] if x else at for at, point in own])
        ys = np.array([point.means[y] for _, point in own])
        axes.errorbar(
            xs,
            ys,
            xerr=[point.half_widths[x] for _, point in own] if x else None,
            yerr=[point.half_widths[y] for _, point in own],
            linestyle="-" if is_numeric else "",
            capsize=2,
            **style,
        )
        has_fault = np.array([bool(point.faults) for _, point in own], bool)
        axes.plot(xs[has_fault], ys[has_fault], ls="", mfc="white", zorder=3, **style)

    axes.set_xlabel(_LABELS[x] if x else across or "Method", parse_math=False)
    axes.set_ylabel(_LABELS[y])
    axes.tick_params(labelbottom=True)
    axes.grid(alpha=0.3)
    if x:
        return
    if not is_numeric:
        labels = [name[:20] for name in names]
        axes.set_xticks(range(len(names)), labels, rotation=25, ha="right", parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)
    elif 0 < _LOG_AXIS_RATIO * min(values) < max(values):
        axes.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)
