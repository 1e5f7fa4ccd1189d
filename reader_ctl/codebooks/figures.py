"""Matplotlib figures of a codebook, for notebooks and papers."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from reader_ctl.codebooks.codebook import Codebook, CodebookLike, as_codebook
from reader_ctl.codebooks.coverage_map import CoverageMap, layers, pattern_angles_deg
from reader_ctl.codebooks.on_air import on_air
from reader_ctl.codebooks.room_drawing import draw_walls
from reader_ctl.errors import InputError
from reader_ctl.model.geometry import element_positions, polar_points, steering, user_points
from reader_ctl.model.units import power, to_db

_BLUE, _ORANGE, _INK, _UNREAD = "#1f6fb2", "#e08a00", "#1d2530", "#eceae5"
_SQUARE = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]]) / 2
_PAIRS = 3_000_000


def plot_beams(codebook: CodebookLike, codeword: int | None = None, *, axes: Any = None) -> Figure:
    """Free-space EIRP against angle: of one codeword's beams, or of every sensing beam.

    Args:
        codebook: A codebook, or its file.
        codeword: The one to draw, counting from 0. All by default.
        axes: Matplotlib's axes to draw on. A new figure's by default.

    Returns:
        The figure.
    """
    book = as_codebook(codebook)
    scenario, beams = on_air(book)
    beams = beams.take(_chosen(book, codeword))
    angles_deg = pattern_angles_deg(scenario)
    drawn = _axes(axes)
    response = steering(scenario.array, polar_points(1, angles_deg)).T
    sensing_dbm = to_db(power(beams.sensing @ response)) + 30
    if codeword is None:
        drawn.plot(angles_deg, sensing_dbm.T, lw=1)
    else:
        drawn.plot(angles_deg, sensing_dbm[0], color=_BLUE, label="sensing beam")
        for user, dbm in enumerate(to_db(power(beams.comm[0] @ response)) + 30):
            drawn.plot(angles_deg, dbm, color=_ORANGE, label=None if user else "users' beams")
    for user, listed in enumerate(scenario.users):
        drawn.axvline(listed.angle_deg, color=_INK, lw=1, ls="--", label=None if user else "user")
    if drawn.get_legend_handles_labels()[0]:
        drawn.legend(loc="lower left")
    drawn.set(
        xlabel="angle, degrees (90 is broadside)", ylabel="EIRP, dBm", xlim=angles_deg[[0, -1]]
    )
    drawn.set(ylim=sensing_dbm.max() + np.array([-50, 3]), title=_title("Beams", book, codeword))
    return _figure(drawn)


def plot_coverage(
    codebook: CodebookLike, codeword: int | None = None, *, axes: Any = None
) -> Figure:
    """The link margin from above: under one codeword, or each place's best. Red loses a user.

    It leaves out element errors, and shows a volume at its middle height.

    Args:
        codebook: A codebook, or its file.
        codeword: The one to draw, counting from 0. Each place's best by default.
        axes: Matplotlib's axes to draw on. A new figure's by default.

    Returns:
        The figure.
    """
    book = as_codebook(codebook)
    scenario, beams = on_air(book)
    rows = np.arange(len(book))[_chosen(book, codeword)]
    if not beams.scheduled[rows].all():  # Whether a waiting user is served shows in the others.
        rows = np.append(rows, np.flatnonzero(beams.scheduled.any(axis=1)))
    levels = layers(scenario, min(20_000, _PAIRS // len(rows)))
    layer = levels[len(levels) // 2]
    drawn = _axes(axes)
    found = CoverageMap.of(scenario, beams.take(rows), layer.points)
    shown = np.arange(len(layer.points)), found.best if codeword is None else 0
    margin_db = found.margin_db[shown]
    squares = layer.points[:, None, 1::-1] + layer.step_m * _SQUARE
    read = margin_db >= 0
    kept = found.users_ok[shown]
    for chosen, look in (
        (~read, {"facecolors": _UNREAD}),
        (read & ~kept, {"array": margin_db[read & ~kept], "cmap": "Reds", "clim": (-15, 20)}),
        (read & kept, {"array": margin_db[read & kept], "cmap": "viridis", "clim": (0, 20)}),
    ):
        cells = PolyCollection(squares[chosen], antialiased=False, lw=0, rasterized=True, **look)
        drawn.add_collection(cells)
    drawn.figure.colorbar(cells, ax=drawn, label="link margin, dB (red: a user loses its SINR)")
    for points, marker, size in (
        (element_positions(scenario.array), "^", 30),
        (user_points(scenario), "*", 160),
    ):
        drawn.scatter(points[:, 1], points[:, 0], size, _INK, marker=marker, edgecolors="white")
    draw_walls(drawn, scenario, [1, 0])
    drawn.set(aspect="equal", xlabel="y, m", ylabel="x, m")
    drawn.set_title(f"{_title('Predicted coverage', book, codeword)}, {layer.label}")
    drawn.invert_xaxis()  # Seen from above with x ahead, +y is to the left.
    return _figure(drawn)


def _chosen(book: Codebook, codeword: object) -> slice:
    if codeword is None:
        return slice(None)
    if not isinstance(codeword, Integral) or not 0 <= int(codeword) < len(book):
        raise InputError(f"codeword is a whole number from 0 to {len(book) - 1}, not {codeword!r}")
    return slice(int(codeword), int(codeword) + 1)


def _title(subject: str, book: Codebook, codeword: int | None) -> str:
    return f"{subject} of " + (
        f"{len(book)} codewords" if codeword is None else f"codeword {codeword}"
    )


def _axes(axes: object) -> Axes:
    if axes is None:
        from matplotlib import pyplot  # Notebooks show only the figures that pyplot knows.

        return pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")[1]
    if not isinstance(axes, Axes):
        raise InputError(f"axes must be Matplotlib's Axes, not {type(axes).__name__}")
    return axes


def _figure(axes: Axes) -> Figure:
    figure: Any = axes.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure
