"""How far along each angle one tag can be read, with every user kept."""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.design.paper.single_tag.zero_forcing import zero_forcing
from reader_ctl.errors import InputError
from reader_ctl.model.bound.constraints import Designs, total_limit_w
from reader_ctl.model.geometry import element_positions, polar_points
from reader_ctl.model.link import Budget
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Floats, from_db

METHODS: dict[str, Callable[[Scenario, Floats], Designs]] = {
    "joint": joint,
    "zero-forcing": zero_forcing,
}
RESOLUTION_M = 1e-4
_ANGLES_PER_BLOCK = 400

# Readable ranges need not start at the array: a user or the array's height can leave a hole.
_SCAN = np.concatenate([[0], np.geomspace(1 / 4096, 1 / 16, 5)[:-1], np.linspace(1 / 16, 1, 16)])


def reach_m(scenario: Scenario, angles_deg: ArrayLike, method: str = "joint") -> Floats:
    """The longest readable range at each angle, at the region's height; 0 where there is none.

    The region's limits in range and angle do not apply.
    """
    if method not in METHODS:
        raise InputError(f"no single-tag method {method!r}; choose from {', '.join(METHODS)}")
    angles = np.asarray(angles_deg, float)
    if not np.isfinite(angles).all():
        raise InputError("an angle is not a finite number")
    users = len(scenario.users)
    elements = scenario.array.elements
    if method == "zero-forcing" and users >= elements:
        logging.getLogger(__name__).warning(
            "zero forcing reads no tag: a tag and %d user(s) take %d elements, not %d",
            *(users, users + 1, elements),
        )
    blocks = np.array_split(angles.ravel(), 1 + angles.size // _ANGLES_PER_BLOCK)
    ranges_m = [_search_m(scenario, block, method) for block in blocks]
    return np.concatenate(ranges_m).reshape(angles.shape)


def _search_m(scenario: Scenario, rays: Floats, method: str) -> Floats:
    def readable(ranges_m: Floats, angles_deg: Floats) -> Bools:
        points = polar_points(ranges_m, angles_deg, scenario.region.height_m)
        feasible = METHODS[method](scenario, points.reshape(-1, 3)).feasible
        return np.asarray(feasible.reshape(points.shape[:-1]))

    scan_m = _SCAN * horizon_m(scenario)
    last = (readable(scan_m[1:-1], rays[:, None]) * np.arange(1, len(scan_m) - 1)).max(axis=1)
    near_m = scan_m[last]
    far_m = scan_m[last + 1]
    while (far_m - near_m).max(initial=0) > RESOLUTION_M:
        middle_m = (near_m + far_m) / 2
        inside = readable(middle_m, rays)
        near_m, far_m = np.where(inside, middle_m, near_m), np.where(inside, far_m, middle_m)
    return np.asarray(near_m)


def horizon_m(scenario: Scenario) -> float:
    """A range beyond which the whole array, with no user to serve, can neither wake nor hear."""
    array = scenario.array
    budget = Budget.of(scenario)
    limit_w = total_limit_w(array)
    to_wake = budget.tag_sensitivity_w / limit_w
    to_hear = np.sqrt(budget.least_reply_w / (budget.backscatter * limit_w))
    gain = array.elements * from_db(array.element_gain_dbi)
    range_m = array.wavelength_m / (4 * np.pi) * np.sqrt(gain / max(to_wake, to_hear))
    return float(range_m + np.linalg.norm(element_positions(array), axis=1).max())
