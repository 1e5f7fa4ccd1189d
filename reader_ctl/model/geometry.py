"""Where things are. Points are (..., 3) arrays of x, y, z in metres.

The array is centred on the origin and looks along +x. Range and angle are measured in the
horizontal plane: x = r sin θ and y = −r cos θ, so 90° is broadside.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from reader_ctl.errors import InputError
from reader_ctl.model.array import AntennaArray
from reader_ctl.model.channel_table import SAME_PLACE_M
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats

# Steps of the R2 and R3 sequences, which fill a square or a cube more evenly than random draws.
_EVEN_STEPS_2D = np.array([0.7548776662466927, 0.5698402909980532])
_EVEN_STEPS_3D = 1.2207440846057596 ** -np.arange(1.0, 4)
_LEAST_FILL = 0.005


def polar_points(range_m: ArrayLike, angle_deg: ArrayLike, z_m: ArrayLike = 0.0) -> Floats:
    r, theta, z = np.broadcast_arrays(np.asarray(range_m, float), np.radians(angle_deg), z_m)
    return np.stack([r * np.sin(theta), -r * np.cos(theta), z], axis=-1)


def range_and_angle(points: Floats) -> tuple[Floats, Floats]:
    x, y = points[..., 0], points[..., 1]
    return np.hypot(x, y), np.degrees(np.arctan2(x, -y))


def element_positions(array: AntennaArray) -> Floats:
    """(M, 3). Element 0 is at the most negative y of the lowest row."""
    return array.element_points


def element_axes(array: AntennaArray) -> tuple[Floats, Floats]:
    """Unit vectors (M, 3): each element's boresight, and the level direction to its left."""
    if array.orientations_deg is None:
        return np.tile([1.0, 0, 0], (array.elements, 1)), np.tile([0, 1.0, 0], (array.elements, 1))
    angle_deg, tilt_deg = np.array(array.orientations_deg).T
    tilt = np.radians(tilt_deg)
    return polar_points(np.cos(tilt), angle_deg, np.sin(tilt)), polar_points(1, angle_deg + 90)


def element_up(array: AntennaArray) -> Floats:
    """Unit vectors (M, 3): each element's own vertical, which tilts with it."""
    return np.cross(*element_axes(array))


def element_gain(array: AntennaArray, directions: Floats) -> Floats:
    """The elements' linear power gains (..., M) along unit vectors (..., M or 1, 3).

    Elements that all face one way give one value for each vector.
    """
    if array.orientations_deg is None:
        return pattern_gain(array, directions[..., 0], directions[..., 1])
    forward, leftward = ((directions * axis).sum(axis=-1) for axis in element_axes(array))
    return pattern_gain(array, forward, leftward)


def pattern_gain(array: AntennaArray, forward: Floats, leftward: Floats) -> Floats:
    """The linear power gain, from a direction's components along the `element_axes`."""
    peak = 10 ** (array.element_gain_dbi / 10)
    if array.pattern == "cosine":
        return np.asarray(peak * np.maximum(forward, 1e-6) ** array.pattern_exponent)
    if array.pattern_table is None:
        return np.full_like(forward, peak)
    angles_deg, gains_db = np.array(array.pattern_table).T
    off_axis_deg = np.degrees(np.arccos(np.clip(forward, -1, 1)))
    if angles_deg[0] < 0:  # A two-sided table is positive towards the left.
        off_axis_deg = np.copysign(off_axis_deg, leftward)
    return np.asarray(peak * 10 ** (np.interp(off_axis_deg, angles_deg, gains_db) / 10))


def steering(array: AntennaArray, directions: Floats) -> Complexes:
    """(..., M) far-field response along unit vectors; |steering @ weights|² is the EIRP."""
    lead_m = directions @ element_positions(array).T
    amplitude = np.sqrt(element_gain(array, directions[..., None, :]))
    return np.asarray(amplitude * np.exp(2j * np.pi * lead_m / array.wavelength_m))


def user_points(scenario: Scenario) -> Floats:
    """(U, 3)."""
    return np.array([user.point for user in scenario.users]).reshape(-1, 3)


def in_region(scenario: Scenario, points: Floats) -> Bools:
    """Which points lie in the region, seen from above, in the room, and outside users' keep-out."""
    region = scenario.region
    r, angle = range_and_angle(points)
    slack = 1e-9
    inside = (r >= region.min_range_m - slack) & (r <= region.max_range_m + slack)
    span_deg = region.max_angle_deg - region.min_angle_deg
    inside &= (angle - region.min_angle_deg + slack) % 360 <= span_deg + 2 * slack
    for user in user_points(scenario):
        inside &= np.linalg.norm(points - user, axis=-1) >= region.user_keepout_m
    if region.polygon_m:
        inside &= _in_polygon(np.array(region.polygon_m), points)
    if scenario.channel.room:
        inside &= scenario.channel.room.contains(points)
    return inside


def _in_polygon(corners: Floats, points: Floats) -> Bools:
    x, y = points[..., 0], points[..., 1]
    inside = np.zeros(x.shape, bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def uniform_by_place(points: Floats, count: int) -> Floats:
    """(P, count) numbers from 0 to 1 that look random, but depend only on the place (P, 3)."""
    millimetres = np.rint(points * 1000).astype(np.int64).astype(np.uint64)
    state = np.tile(np.arange(count, dtype=np.uint64), (len(points), 1))
    for coordinate in millimetres.T:  # A round of SplitMix64 for each.
        state += coordinate[:, None] + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(state / 2.0**64)


def sampled_axes(scenario: Scenario, points: Floats) -> Floats | None:
    """(P, 3) if the tags lie at random: an axis for each sampled place, in any direction alike."""
    if scenario.tag.orientation != "random":
        return None
    height, turn = uniform_by_place(points, 2).T
    z = 2 * height - 1
    return polar_points(np.sqrt(1 - z**2), 360 * turn, z)


def sample_region(
    scenario: Scenario, count: int, rng: np.random.Generator, *, even: bool = True
) -> Floats:
    """(count, 3) tag positions with the region's weighting.

    `even` spreads them as a randomly shifted lattice, which estimates a share with less noise;
    otherwise they are independent. With a channel file they are its own points, in a random order
    that repeats once all are used.
    """
    if scenario.channel.file:
        points = tabulated_region(scenario)
        return np.asarray(points[np.resize(rng.permutation(len(points)), count)])
    region = scenario.region
    exponent = 2 if region.weighting == "area" else 1
    near, far = region.min_range_m**exponent, region.max_range_m**exponent
    low_m, high_m = region.z_span_m
    steps = _EVEN_STEPS_3D if low_m < high_m else _EVEN_STEPS_2D
    candidates = count + count // 8 + 16
    while True:
        if even:
            unit = (rng.random(len(steps)) + np.arange(candidates)[:, None] * steps) % 1
        else:
            unit = rng.random((candidates, len(steps)))
        points = polar_points(
            (near + unit[:, 0] * (far - near)) ** (1 / exponent),
            region.min_angle_deg + unit[:, 1] * (region.max_angle_deg - region.min_angle_deg),
            low_m + unit[:, -1] * (high_m - low_m),
        )
        points = points[in_region(scenario, points)]
        if len(points) >= count:
            return points[:count]
        if candidates > 50_000 and len(points) < _LEAST_FILL * candidates:
            cuts = "the room's walls, the polygon" if scenario.channel.room else "the polygon"
            raise InputError(f"{cuts} and the users' keep-out leave almost none of the region")
        candidates *= 3


@lru_cache(maxsize=4)
def tabulated_region(scenario: Scenario) -> Floats:
    """(P, 3) those points of the scenario's channel file that lie in its region."""
    assert scenario.channel.file
    points, (low_m, high_m) = scenario.channel.file.tags.points, scenario.region.z_span_m
    z_m = points[:, 2]
    inside = in_region(scenario, points) & (np.abs(z_m - z_m.clip(low_m, high_m)) <= SAME_PLACE_M)
    if not inside.any():
        raise InputError(
            "no point of the channel file lies in the region; their heights run from "
            f"z_m = {z_m.min():g} to {z_m.max():g}"
        )
    return np.asarray(points[inside])
