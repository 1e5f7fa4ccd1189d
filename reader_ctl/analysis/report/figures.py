"""The report's figures. Each function draws one, or returns None if it has nothing to show."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from reader_ctl.analysis.findings import Findings
from reader_ctl.model.geometry import in_region, polar_points, steering, user_points
from reader_ctl.model.link import Links
from reader_ctl.model.units import power, to_db

BLUE, ORANGE, RED, GREY, INK = "#1f6fb2", "#e08a00", "#c62828", "#8a929b", "#1d2530"
STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,
}
_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    "read": ("read as expected", {"marker": "o", "color": BLUE, "edgecolors": "white"}),
    "out_of_reach": ("unread as expected", {"marker": "o", "color": "white", "edgecolors": GREY}),
    "missed": ("missed", {"marker": "X", "color": RED, "edgecolors": "white", "s": 85}),
    "read_unpredicted": (
        "read, not expected",
        {"marker": "D", "color": ORANGE, "edgecolors": "white"},
    ),
}
_PALE_BLUES = LinearSegmentedColormap.from_list("pale", ["#f3f1ec", "#a9cdea"])
_MAP_DRAWS = 16
_MOST_LABELS = 40
_MOST_POINTS = 4000


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _some(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[:: 1 + len(table) // _MOST_POINTS]


def coverage_map(findings: Findings) -> Figure:
    """The tags over the predicted chance of a read, seen from above."""
    scenario, beams = findings.comparison.shown
    region = scenario.region
    edges_m = np.linspace(region.min_range_m, region.max_range_m, 61)
    edges_deg = np.linspace(region.min_angle_deg, region.max_angle_deg, 241)
    centres_m, centres_deg = ((e[1:] + e[:-1]) / 2 for e in (edges_m, edges_deg))
    cells = polar_points(centres_m[:, None], centres_deg, region.z_m)
    draws = findings.comparison.error_draws(_MAP_DRAWS)
    chance = np.zeros(cells.shape[:2])
    for errors in draws:
        for rings, part in zip(np.split(cells, 10), np.split(chance, 10), strict=True):
            read = Links(scenario, beams, rings.reshape(-1, 3), errors).read
            part += read.any(axis=1).reshape(part.shape)
    corners = polar_points(edges_m[:, None], edges_deg)

    figure = _figure(9, 4.8)
    axes = figure.subplots()
    shade = np.where(in_region(scenario, cells), chance / len(draws), np.nan)
    mesh = axes.pcolormesh(
        corners[..., 1], corners[..., 0], shade, cmap=_PALE_BLUES, vmin=0, vmax=1, rasterized=True
    )
    figure.colorbar(mesh, label="predicted chance of a read", shrink=0.7)
    for status, (label, mark) in _MARKS.items():
        if len(tags := findings.tags[findings.tags["status"] == status]):
            x, y, _ = polar_points(tags["range_m"], tags["angle_deg"]).T
            axes.scatter(y, x, label=f"{label} ({len(tags)})", **{"s": 42, **mark})
    if scenario.users:
        x, y, _ = user_points(scenario).T
        axes.scatter(y, x, marker="*", s=190, color=INK, edgecolors="white", label="user")
    axes.scatter(0, 0, marker="^", s=90, color=INK, label="array", clip_on=False)
    axes.set(aspect="equal", xlabel="y, m   (0° at the right, 180° at the left)", ylabel="x, m")
    axes.use_sticky_edges = False
    axes.margins(0.03)
    axes.invert_xaxis()  # Seen from above with x ahead, +y is to the left.
    figure.legend(loc="outside upper center", ncols=6, handletextpad=0.1, columnspacing=1)
    return figure


def _tag_grid(findings: Findings, values: pd.Series, label: str, **look: Any) -> tuple[Figure, Any]:
    """`values` by EPC and codeword, with the tags in order of angle."""
    epcs = pd.Index(findings.tags.sort_values("angle_deg")["epc"], str)
    epcs = epcs.append(values.index.unique("epc").difference(epcs))
    grid = values.unstack().reindex(index=epcs, columns=range(len(findings.comparison.shown[1])))
    figure = _figure(9, max(1.2 + 0.13 * len(epcs), 2.8) if len(epcs) <= _MOST_LABELS else 5)
    axes = figure.subplots()
    image = axes.imshow(grid.to_numpy(float), aspect="auto", interpolation="nearest", **look)
    figure.colorbar(image, label=label, shrink=0.8)
    axes.set(xlabel="codeword", ylabel="tag, in order of angle")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(epcs) <= _MOST_LABELS:
        axes.set_yticks(range(len(epcs)), [f"…{e[-6:]}" for e in epcs], family="monospace", size=7)
    return figure, epcs


def read_rates(findings: Findings) -> Figure | None:
    """The share of dwells in which each codeword read each tag. Dots: predicted without errors."""
    rates = findings.read_rates
    if rates.empty:
        return None
    by_pair = rates.set_index(["epc", "codeword"])["rate"]
    figure, epcs = _tag_grid(findings, by_pair, "read rate", cmap="Blues", vmin=0, vmax=1)
    if len(due := rates[rates["predicted"]]) <= _MOST_POINTS:
        colours = np.where(due["hits"] > 0, np.where(due["rate"] > 0.5, "white", INK), RED)
        figure.axes[0].scatter(due["codeword"], epcs.get_indexer(due["epc"]), s=7, c=colours, lw=0)
    return figure


def turn_on_power(findings: Findings) -> Figure | None:
    """The least power at which each codeword reads each tag."""
    if findings.turn_on.empty:
        return None
    least_dbm = findings.turn_on.groupby(["epc", "codeword"])["turn_on_dbm"].min()
    return _tag_grid(findings, least_dbm, "turn-on power, dBm", cmap="viridis")[0]


def rssi(findings: Findings) -> Figure | None:
    """The mean RSSI of each tag under each codeword, against the prediction."""
    pairs = _some(findings.comparison.pairs.dropna(subset=["residual_db"]))
    if pairs.empty:
        return None
    figure = _figure(4.5, 4)
    axes = figure.subplots()
    floor_dbm = pairs["rssi_dbm"].min() - 30  # A read in a predicted null would squash the rest.
    predicted_dbm = pairs["predicted_rssi_dbm"].clip(lower=floor_dbm)
    axes.scatter(predicted_dbm, pairs["rssi_dbm"], s=12, color=BLUE, alpha=0.6, lw=0)
    axes.axline((pairs["rssi_dbm"].median(),) * 2, slope=1, color=GREY, lw=1, label="agreement")
    axes.set(xlabel="predicted RSSI, dBm", ylabel="measured RSSI, dBm")
    axes.legend()
    return figure


def bearing(findings: Findings) -> Figure | None:
    """Each tag's bearing, found from its RSSI across the beams, against its listed angle."""
    tags = _some(findings.tags.dropna(subset=["angle_deg", "bearing_deg"]))
    if tags.empty:
        return None
    figure = _figure(4.5, 4)
    axes = figure.subplots()
    axes.plot([0, 180], [0, 180], color=GREY, lw=1)
    axes.errorbar(
        tags["angle_deg"], tags["bearing_deg"], tags["bearing_error_deg"],
        fmt="o", ms=4, color=BLUE, ecolor="#a9cdea",
    )  # fmt: skip
    axes.set(xlabel="listed angle, degrees", ylabel="bearing from RSSI, degrees", ylim=(-5, 185))
    axes.set(xticks=range(0, 181, 30), yticks=range(0, 181, 30))
    return figure


def residuals(findings: Findings) -> Figure | None:
    """Measured less predicted RSSI: medians, with bars between the quartiles."""
    if findings.residuals["epc"].empty:
        return None
    figure = _figure(9, 4.8)
    labels = {
        "range_m": "range, m",
        "angle_deg": "angle, degrees",
        "codeword": "codeword",
        "epc": "tags, weakest first",
    }
    for axes, (key, label) in zip(
        figure.subplots(2, 2, sharey=True).flat, labels.items(), strict=True
    ):
        table = _some(findings.residuals[key].sort_values("median_db"))
        at = np.arange(len(table)) if key == "epc" else table[key]
        axes.axhline(0, color=GREY, lw=1)
        axes.vlines(at, table["low_db"], table["high_db"], color="#a9cdea", lw=2)
        axes.plot(at, table["median_db"], "o", ms=4, color=BLUE)
        axes.set(xlabel=label)
        if key in ("codeword", "epc"):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.supylabel("residual, dB", size=9.5)
    return figure


def user_sinr(findings: Findings) -> Figure | None:
    """Each user's SINR under each codeword. Grey bars span 90% of the scenario's errors."""
    served = [user for user in findings.users if user["served"]]
    if not served:
        return None
    figure = _figure(9, 0.8 + 1.9 * len(served))
    for axes, user in zip(figure.subplots(len(served), squeeze=False).flat, served, strict=True):
        own = findings.user_sinr[findings.user_sinr["user"] == user["user"]]
        axes.axhline(user["required_db"], color=RED, lw=1, label="required")
        spread = own["predicted_low_db"], own["predicted_high_db"]
        axes.vlines(own["codeword"], *spread, color="#dde1e6", lw=7)
        axes.plot(own["codeword"], own["predicted_db"], "_", ms=9, color=GREY, label="predicted")
        if user["dwells"]:
            axes.vlines(own["codeword"], own["least_db"], own["median_db"], color=BLUE, lw=1)
            label = "measured median, down to the least"
            axes.plot(own["codeword"], own["median_db"], "o", ms=4, color=BLUE, label=label)
        axes.set(xlabel="codeword", ylabel=f"user {user['user']} SINR, dB")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def beam_patterns(findings: Findings) -> Figure:
    """The EIRP of each codeword in the horizontal plane. Red lines mark the users."""
    scenario, beams = findings.comparison.shown
    response = steering(scenario.array, polar_points(1, np.linspace(0, 180, 721))).T
    patterns = {"sensing beam": to_db(power(beams.sensing @ response)) + 30}
    if beams.comm.any():
        patterns["communication beams"] = to_db(power(beams.comm @ response).sum(axis=1)) + 30
    peak_dbm = max(pattern.max() for pattern in patterns.values())
    figure = _figure(9, 3.8)
    panels = figure.subplots(1, len(patterns), sharey=True, squeeze=False).flat
    for axes, (title, pattern) in zip(panels, patterns.items(), strict=True):
        image = axes.imshow(
            pattern, aspect="auto", interpolation="nearest", origin="lower", cmap="viridis",
            extent=(0, 180, -0.5, len(beams) - 0.5), vmin=peak_dbm - 45, vmax=peak_dbm,
        )  # fmt: skip
        for user in scenario.users:
            axes.axvline(user.angle_deg, color=RED, lw=0.8, ls="--")
        axes.set(title=title, xlabel="angle, degrees", xticks=range(0, 181, 30))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.axes[0].set_ylabel("codeword")
    figure.colorbar(image, ax=figure.axes, label="EIRP, dBm")
    return figure


FIGURES: tuple[Callable[[Findings], Figure | None], ...] = (
    coverage_map, read_rates, rssi, bearing, residuals, user_sinr, turn_on_power, beam_patterns,
)  # fmt: skip
