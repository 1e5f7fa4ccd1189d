"""The results for one tag at a known place."""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from paper.drawing import BLUE, ORANGE, draw_pattern, over_angle, panels, save
from reader_ctl.design.paper.single_tag.reach import METHODS, reach_m
from reader_ctl.model.bound.constraints import SinrConstraints
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import to_db

ANGLES_DEG = np.arange(181.0)
ELEMENTS = 4, 8
USER_SINRS_DB = 0, 10
_TAG_RANGE_M = 6
_NAMES = {"joint": "Joint", "zero-forcing": "Zero forcing"}
_STYLES = {"joint": "-", "zero-forcing": "--"}


def variant(scenario: Scenario, elements: int, sinr_db: float | None = None) -> Scenario:
    """With a line of so many elements, and this requirement for every user."""
    need = {} if sinr_db is None else {"sinr_db": sinr_db}
    return scenario.changed(
        array={"elements": elements, "rows": 1, "positions_m": None},
        users=[user.model_dump() | need for user in scenario.users],
    )


def reader_limited_from_m(scenario: Scenario) -> float:
    """The range at broadside beyond which hearing a tag takes more power than waking it."""

    def excess(range_m: float) -> float:
        constraints = SinrConstraints.of(scenario, polar_points([range_m], 90))
        to_wake_w = constraints.min_power_w[0, : len(constraints.budget.wake)].max()
        return float(np.log(constraints.to_hear_w[0] / to_wake_w))

    return 0.0 if excess(0.01) >= 0 else float(brentq(excess, 0.01, 1e12))


def draw_reach(scenario: Scenario, path: Path) -> dict[int, float]:
    """Returns the longest range for each array size."""
    figure, axes = panels(2, sharey=True)
    longest_m = dict.fromkeys(ELEMENTS, 0.0)
    for ax, sinr_db in zip(axes, USER_SINRS_DB, strict=True):
        for elements, colour in zip(ELEMENTS, (ORANGE, BLUE), strict=True):
            for method, name in _NAMES.items():
                ranges_m = reach_m(variant(scenario, elements, sinr_db), ANGLES_DEG, method)
                label = f"{name}, {elements} elements"
                ax.plot(ANGLES_DEG, ranges_m, _STYLES[method], color=colour, label=label)
                longest_m[elements] = max(longest_m[elements], float(ranges_m.max()))
        over_angle(ax, scenario, f"User SINR {sinr_db} dB")
    axes[0].set(ylabel="Longest range (m)", ylim=0)
    save(figure, "Range of one tag", path)
    return longest_m


def draw_power(scenario: Scenario, path: Path) -> None:
    figure, axes = panels(2, sharey=True)
    points = polar_points(_TAG_RANGE_M, ANGLES_DEG, scenario.region.height_m)
    for ax, sinr_db in zip(axes, USER_SINRS_DB, strict=True):
        for (method, name), colour in zip(_NAMES.items(), (BLUE, ORANGE), strict=True):
            designs = METHODS[method](variant(scenario, 4, sinr_db), points)
            power_dbm = np.where(designs.feasible, to_db(designs.beams.total_power_w) + 30, np.nan)
            ax.plot(ANGLES_DEG, power_dbm, _STYLES[method], color=colour, label=name)
        ax.axhline(scenario.array.power_dbm, color="black", linewidth=0.8, label="Limit")
        over_angle(ax, scenario, f"User SINR {sinr_db} dB")
    axes[0].set(ylabel="Total power (dBm)")
    title = f"Least power for a tag at {_TAG_RANGE_M} m with 4 elements; blank where none will do"
    save(figure, title, path)


def draw_patterns(scenario: Scenario, path: Path) -> None:
    figure, axes = panels(2, sharey=True)
    tag = polar_points([_TAG_RANGE_M], 90, scenario.region.height_m)
    for ax, (method, name) in zip(axes, _NAMES.items(), strict=True):
        designs = METHODS[method](scenario, tag)
        draw_pattern(ax, scenario, designs.beams, name + ("" if designs.feasible[0] else ": none"))
    save(figure, f"Beams for one tag at 90° and {_TAG_RANGE_M} m", path)
