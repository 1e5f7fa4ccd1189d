"""Where the beams go: the coverage seen from above, and their patterns."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LinearSegmentedColormap

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.location.for_report import PLACE
from reader_ctl.analysis.on_air import Points, error_draws, evenly, read_chance
from reader_ctl.analysis.report.figures.canvas import (
    BLUE,
    GREY,
    INK,
    MOST_POINTS,
    ORANGE,
    RED,
    Drawn,
    canvas,
    codeword_axis,
    colour_bar,
    legend_above,
    thinned,
)
from reader_ctl.codebooks.room_drawing import draw_walls, fanned_out, side_view
from reader_ctl.model.geometry import (
    element_axes,
    element_positions,
    in_region,
    polar_points,
    steering,
    tabulated_region,
    user_points,
)
from reader_ctl.model.scenario import Region
from reader_ctl.model.units import Floats, power, to_db

_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    "read": ("read", {"marker": "o", "color": BLUE}),
    "out_of_reach": ("out of reach", {"marker": "o", "color": "white", "mec": GREY}),
    "missed": ("missed", {"marker": "X", "color": RED}),
    "read_unpredicted": ("read, not expected", {"marker": "D", "color": ORANGE}),
}
_SHADES: dict[str, Any] = {
    "cmap": LinearSegmentedColormap.from_list("pale", ["#f3f1ec", "#a9cdea"]),
    "vmin": 0,
    "vmax": 1,
    "rasterized": True,
}
# The coordinates across and up the page. An array looks up it, with +y to its left.
_ARRAY_VIEW, _FLOOR_PLAN = [1, 0], [0, 1]
_RINGS, _RAYS, _SQUARES = 44, 132, 80
_MARKERS_A_SIDE = 38  # So many of the larger markers fit up the map.
_MOST_LARGE_MARKERS, _MOST_CIRCLES = 300, 60
_PURPLE = "#7b4fa8"
_MAP_DRAWS, _MAP_PAIRS = 10, 30_000_000
_MOST_TABULATED, _MOST_PATTERNS = 3000, 256


def coverage_map(findings: Findings) -> Drawn:
    comparison = findings.comparison
    scenario = comparison.sent.shown[0]
    figure, (axes,) = canvas(9, 4.8, right=1.0, top=0.4)
    view = _ARRAY_VIEW if comparison.antennas.is_compact else _FLOOR_PLAN
    colour_bar(figure, _shade(comparison, axes, view), "predicted chance of a read")
    draw_walls(axes, scenario, view)
    size = _marks(findings, axes, view)
    _estimated(findings, axes, view, size)
    if scenario.users:
        axes.plot(*user_points(scenario).T[view], "*", ms=15, color=INK, mec="white", label="user")
    _antennas(comparison, axes, view)
    axes.set(aspect="equal", xlabel="x, m", ylabel="y, m")
    if comparison.antennas.is_compact:
        axes.set(xlabel="y, m (0° at the right, 180° at the left)", ylabel="x, m")
        axes.invert_xaxis()
    axes.locator_params(nbins=7)
    axes.use_sticky_edges = False
    axes.margins(0.04)
    legend_above(figure, axes)

    subject = "The tags over the" if len(comparison.tags.places) else "The"
    low_m, high_m = scenario.region.z_span_m
    where = f", at the middle height of {scenario.region.height_m:g} m" if low_m < high_m else ""
    where = ", at the channel file's points" if scenario.channel.file else where
    caption = f"{subject} predicted chance of a read{where}, seen from above."
    if comparison.sent.is_steered:
        caption += (
            " The shading is for the run's middle sweep, and a star is a user's listed place."
        )
    if side_view(comparison.tags.points.xyz_m):
        caption += " Tags that stand above each other form a column, with the highest on top."
    if any(isinstance(drawn, EllipseCollection) for drawn in axes.collections):
        caption += " The circle about an estimated place holds the true one nine times in ten."
    return Drawn(figure, caption)


def heights(findings: Findings) -> Drawn | None:
    comparison = findings.comparison
    if not (view := side_view(comparison.tags.points.xyz_m)):
        return None
    figure, (axes,) = canvas(9, 3.2, top=0.4)
    _marks(findings, axes, view, fan=False)
    axes.plot(*comparison.antennas.positions_m.T[view], "s", ms=4, color=INK, label="antenna")
    draw_walls(axes, comparison.run.scenario, view)
    axes.set(xlabel=f"{'xy'[view[0]]}, m", ylabel="height z, m")
    if comparison.antennas.is_compact and view[0] == 1:
        axes.invert_xaxis()
    legend_above(figure, axes)
    return Drawn(figure, "The same tags from the side.")


def _marks(findings: Findings, axes: Axes, view: list[int], fan: bool = True) -> float:
    """Draws the listed tags by their result, and returns the markers' size."""
    placed = findings.tags.dropna(subset="x_m")
    few = len(placed) <= _MOST_LARGE_MARKERS
    xyz_m = placed[["x_m", "y_m", "z_m"]].to_numpy(float)
    drawn = xyz_m[:, view]
    if few and fan and side_view(xyz_m):
        height_m = max(np.ptp(axes.get_ylim()), np.ptp(axes.get_xlim()) / 2, np.ptp(drawn[:, 1]))
        drawn = fanned_out(xyz_m, view, height_m / _MARKERS_A_SIDE)
    size = 7 if few else 3.5
    for status, (label, mark) in _MARKS.items():
        if count := len(own := drawn[placed["status"] == status]):
            look = {"ls": "", "ms": size, "mec": "white", "mew": size / 10, **mark}
            at = own[evenly(count, MOST_POINTS)].T
            axes.plot(*at, label=f"{label} ({count:,})", rasterized=not few, **look)
    return size


def _estimated(findings: Findings, axes: Axes, view: list[int], size: float) -> None:
    """Tags with no listed place, where the reads put them."""
    unplaced = findings.tags[findings.tags["x_m"].isna()]
    tags = pd.concat([table[PLACE] for table in (unplaced, findings.unexpected)]).dropna()
    if tags.empty:
        return
    at = thinned(tags).to_numpy(float)[:, view]
    many = len(tags) > _MOST_CIRCLES
    label = f"estimated ({len(tags):,})"
    axes.plot(
        *at.T, "+", ms=size / 2 if many else size, color=_PURPLE, label=label, rasterized=many
    )
    if not many:
        width = 2 * tags["radius_m"].to_numpy(float)
        look: dict[str, Any] = {"facecolor": "none", "edgecolor": _PURPLE, "alpha": 0.3}
        where: dict[str, Any] = {"units": "xy", "offsets": at, "offset_transform": axes.transData}
        axes.add_collection(EllipseCollection(width, width, 0, **where, **look), autolim=False)


def _shade(comparison: Comparison, axes: Axes, view: list[int]) -> ScalarMappable:
    air = comparison.sent.typical
    scenario = air.scenario

    def chance(xyz_m: Floats) -> Floats:
        pairs = max(len(xyz_m), 1) * len(air) * (1 + len(scenario.users))
        errors = error_draws(scenario, int(np.clip(_MAP_PAIRS // pairs, 1, _MAP_DRAWS)))
        return read_chance([air], Points(xyz_m), errors)

    if scenario.channel.file:
        xyz_m = tabulated_region(scenario)
        xyz_m = xyz_m[evenly(len(xyz_m), _MOST_TABULATED)]
        across, up = xyz_m.T[view]
        return axes.scatter(across, up, 60, chance(xyz_m), lw=0, zorder=0, **_SHADES)
    corners = _cell_corners(scenario.region)
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    inside = in_region(scenario, centres)
    shade = np.full(centres.shape[:2], np.nan)
    shade[inside] = chance(centres[inside])
    return axes.pcolormesh(corners[..., view[0]], corners[..., view[1]], shade, **_SHADES)


def _cell_corners(region: Region) -> Floats:
    """(rows, columns, 3) a grid that follows the region's edges."""
    if region.polygon_m:
        x, y = (
            np.linspace(min(m), max(m), _SQUARES + 1) for m in zip(*region.polygon_m, strict=True)
        )
        return np.stack(np.broadcast_arrays(x[:, None], y, region.height_m), axis=-1)
    range_m = np.linspace(region.min_range_m, region.max_range_m, _RINGS + 1)
    angle_deg = np.linspace(region.min_angle_deg, region.max_angle_deg, _RAYS + 1)
    return polar_points(range_m[:, None], angle_deg, region.height_m)


def _antennas(comparison: Comparison, axes: Axes, view: list[int]) -> None:
    array = comparison.run.scenario.array
    if comparison.antennas.is_compact and comparison.antennas.elements is None:
        axes.plot(0, 0, "^", ms=10, color=INK, label="array")
        return
    positions = element_positions(array)
    label = "element" if comparison.antennas.port_of(0) is None else "port"
    axes.plot(*positions.T[view], "s", ms=6, color=INK, label=label)
    mirror = np.array([-1 if comparison.antennas.is_compact else 1, 1])
    for element, (position, facing) in enumerate(
        zip(positions, element_axes(array)[0], strict=True)
    ):
        at = (position[view[0]], position[view[1]])
        ahead = facing[view] * mirror
        look: dict[str, Any] = {"textcoords": "offset points", "annotation_clip": False}
        arrow = {"arrowstyle": "<-", "color": INK, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", at, tuple(20 * ahead), arrowprops=arrow, **look)
        beside = 11 * np.array([ahead[1], -ahead[0]]) if ahead.any() else (11, 0)
        name = comparison.antennas.name(element).split()[-1]
        axes.annotate(name, at, (beside[0], beside[1]), ha="center", va="center", **look)


def beam_patterns(findings: Findings) -> Drawn | None:
    """Antennas that stand apart have no pattern in common."""
    if not findings.comparison.antennas.is_compact:
        return None
    scenario, beams = findings.comparison.sent.shown
    count = len(beams)
    beams = beams.take(evenly(len(beams), _MOST_PATTERNS))
    response = steering(scenario.array, polar_points(1, np.linspace(0, 180, 361))).T
    patterns = {"sensing beam": to_db(power(beams.sensing @ response)) + 30}
    if beams.comm.any():
        patterns["communication beams"] = to_db(power(beams.comm @ response).sum(axis=1)) + 30
    peak_dbm = max(pattern.max() for pattern in patterns.values())
    height = 3.6 if count > 4 else 2.2
    figure, panels = canvas(9, height, 1, len(patterns), right=1.0, top=0.3, sharey=True)
    for axes, (title, pattern) in zip(panels, patterns.items(), strict=True):
        image = axes.imshow(
            pattern, aspect="auto", interpolation="nearest", origin="lower", cmap="viridis",
            extent=(0, 180, -0.5, count - 0.5), vmin=peak_dbm - 45, vmax=peak_dbm,
        )  # fmt: skip
        for user in scenario.users:
            axes.axvline(user.angle_deg, color=RED, lw=0.8, ls="--")
        axes.set(title=title, xlabel="angle, degrees", xticks=range(0, 181, 45), xlim=(0, 180))
    codeword_axis(panels[0].yaxis, findings.comparison.antennas.ports)
    colour_bar(figure, image, "EIRP, dBm")
    users = " Red lines mark the users." if scenario.users else ""
    return Drawn(figure, f"The EIRP of each codeword in the horizontal plane.{users}")
