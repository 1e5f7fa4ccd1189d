"""Walls and heights on a Matplotlib map.

A `view` names the coordinates across and up the page: [0, 1] is a floor plan, [1, 2] an elevation.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats

_WALL_COLOUR = "#5d6773"
_SAME_HEIGHT_M = 0.05


def draw_walls(axes: Axes, scenario: Scenario, view: Sequence[int]) -> None:
    """The outline of a box room: its walls from above, or its floor and ceiling from the side."""
    if box := scenario.channel.room:
        low, high = np.array([box.min_m, box.max_m])[:, view]
        width, height = high - low
        outline = Rectangle((low[0], low[1]), width, height, fill=False, color=_WALL_COLOUR, lw=2)
        axes.add_patch(outline)
        axes.autoscale_view()


def side_view(points: Floats) -> list[int] | None:
    """The elevation that parts the places (P, 3) best, or None if they are all at one height."""
    if not len(points) or np.ptp(points[:, 2]) < _SAME_HEIGHT_M:
        return None
    distinct = [len(np.unique(points[:, [across, 2]].round(1), axis=0)) for across in (0, 1)]
    return [0 if distinct[0] > distinct[1] else 1, 2]


def fanned_out(points: Floats, view: Sequence[int], marker_m: float) -> Floats:
    """(P, 2) where to draw markers of this size, so that places in one line of sight all show.

    Those that coincide in the view form a column about their common spot. They are in the order of
    the hidden coordinate, so that on a floor plan the top shelf is on top.
    """
    drawn = points[:, view].astype(float)
    (hidden,) = {0, 1, 2} - set(view)
    cells = np.rint(drawn / (marker_m / 2))
    _, stack, sizes = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    for number in np.flatnonzero(sizes > 1):
        rows = np.flatnonzero(stack.ravel() == number)
        rank = points[rows, hidden].argsort(kind="stable").argsort()
        drawn[rows, 1] += (rank - (len(rows) - 1) / 2) * marker_m
    return drawn
