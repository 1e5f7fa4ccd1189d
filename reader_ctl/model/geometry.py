"""Where things are. Points are (..., 3) arrays of x, y, z in metres.

The array is centred on the origin and looks along +x. Range and angle are measured in the
horizontal plane: x = r sin θ and y = −r cos θ, so 90° is broadside.
"""

import numpy as np
from numpy.typing import ArrayLike

from reader_ctl.model.scenario import Array, Scenario
from reader_ctl.model.units import Bools, Complexes, Floats

# Steps of the R2 sequence, which fills a square more evenly than independent draws do.
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
_LEAST_FILL = 0.005


def polar_points(range_m: ArrayLike, angle_deg: ArrayLike, z_m: ArrayLike = 0.0) -> Floats:
    r, theta, z = np.broadcast_arrays(np.asarray(range_m, float), np.radians(angle_deg), z_m)
    return np.stack([r * np.sin(theta), -r * np.cos(theta), z], axis=-1)


def range_and_angle(points: Floats) -> tuple[Floats, Floats]:
    x, y = points[..., 0], points[..., 1]
    return np.hypot(x, y), np.degrees(np.arctan2(x, -y))


def element_positions(array: Array) -> Floats:
    """(M, 3). Element 0 is at the most negative y of the lowest row."""
    if array.positions_m is not None:
        return np.array(array.positions_m, float)
    columns = array.elements // array.rows
    row, column = np.divmod(np.arange(array.elements), columns)
    grid = np.stack([0 * row, column - (columns - 1) / 2, row - (array.rows - 1) / 2], axis=-1)
    return np.asarray(grid * array.spacing_wavelengths * array.wavelength_m)


def element_gain(array: Array, directions: Floats) -> Floats:
    """An element's linear power gain along unit vectors (..., 3)."""
    peak = 10 ** (array.element_gain_dbi / 10)
    forward = directions[..., 0]
    if array.pattern == "cosine":
        return np.asarray(peak * np.maximum(forward, 1e-6) ** array.pattern_exponent)
    if array.pattern_table is None:
        return np.full(forward.shape, peak)
    angles_deg, gains_db = np.array(array.pattern_table).T
    off_axis_deg = np.degrees(np.arccos(np.clip(forward, -1, 1)))
    if angles_deg[0] < 0:  # A two-sided table is positive towards +y.
        off_axis_deg = np.copysign(off_axis_deg, directions[..., 1])
    return np.asarray(peak * 10 ** (np.interp(off_axis_deg, angles_deg, gains_db) / 10))


def steering(array: Array, directions: Floats) -> Complexes:
    """(..., M) far-field response along unit vectors; |steering @ weights|² is the EIRP."""
    lead_m = directions @ element_positions(array).T
    amplitude = np.sqrt(element_gain(array, directions))[..., None]
    return np.asarray(amplitude * np.exp(2j * np.pi * lead_m / array.wavelength_m))


def user_points(scenario: Scenario) -> Floats:
    """(U, 3)."""
    places = np.array([(u.range_m, u.angle_deg, u.z_m) for u in scenario.users]).reshape(-1, 3)
    return polar_points(*places.T)


def in_region(scenario: Scenario, points: Floats) -> Bools:
    """Which points lie in the region and outside every user's keep-out."""
    region = scenario.region
    r, angle = range_and_angle(points)
    slack = 1e-9
    inside = (r >= region.min_range_m - slack) & (r <= region.max_range_m + slack)
    inside &= (angle >= region.min_angle_deg - slack) & (angle <= region.max_angle_deg + slack)
    for user in user_points(scenario):
        inside &= np.linalg.norm(points - user, axis=-1) >= region.user_keepout_m
    if region.polygon_m:
        inside &= _in_polygon(np.array(region.polygon_m), points)
    return inside


def _in_polygon(corners: Floats, points: Floats) -> Bools:
    x, y = points[..., 0], points[..., 1]
    inside = np.zeros(x.shape, bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def sample_region(
    scenario: Scenario, count: int, rng: np.random.Generator, *, even: bool = True
) -> Floats:
    """(count, 3) tag positions with the region's weighting.

    `even` spreads them as a randomly shifted lattice, which estimates a share with less noise;
    otherwise they are independent.
    """
    region = scenario.region
    exponent = 2 if region.weighting == "area" else 1
    near, far = region.min_range_m**exponent, region.max_range_m**exponent
    candidates = count + count // 8 + 16
    while True:
        if even:
            unit = (rng.random(2) + np.arange(candidates)[:, None] * _EVEN_STEPS) % 1
        else:
            unit = rng.random((candidates, 2))
        points = polar_points(
            (near + unit[:, 0] * (far - near)) ** (1 / exponent),
            region.min_angle_deg + unit[:, 1] * (region.max_angle_deg - region.min_angle_deg),
            region.z_m,
        )
        points = points[in_region(scenario, points)]
        if len(points) >= count:
            return points[:count]
        if candidates > 50_000 and len(points) < _LEAST_FILL * candidates:
            raise ValueError("the polygon and the users' keep-out leave almost none of the region")
        candidates *= 3
