"""Line-of-sight channels. The amplitude at a point is `channel @ weights`, with no conjugate."""

import numpy as np

from reader_ctl.model.geometry import element_gain, element_positions, steering, user_points
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats


def channels(scenario: Scenario, points: Floats) -> Complexes:
    """(..., M) from each element to each point (..., 3)."""
    array = scenario.array
    if scenario.channel.model == "plane":
        distance_m, directions = _paths(points)
        spread = _free_space(distance_m, array.wavelength_m)
        return spread[..., None] * steering(array, directions)
    distance_m, directions = _paths(points[..., None, :] - element_positions(array))
    spread = _free_space(distance_m, array.wavelength_m)
    return np.asarray(np.sqrt(element_gain(array, directions)) * spread)


def user_channels(scenario: Scenario) -> Complexes:
    """(U, M)."""
    return channels(scenario, user_points(scenario))


def tag_to_user_gain(scenario: Scenario, points: Floats) -> Floats:
    """(..., U) free-space power gain from a tag at each point to each user, at most 1."""
    distance_m = np.linalg.norm(points[..., None, :] - user_points(scenario), axis=-1)
    return _amplitude(distance_m, scenario.array.wavelength_m) ** 2


def _paths(offsets_m: Floats) -> tuple[Floats, Floats]:
    distance_m = np.sqrt(np.einsum("...i,...i->...", offsets_m, offsets_m))
    return distance_m, offsets_m / np.maximum(distance_m, 1e-12)[..., None]


def _amplitude(distance_m: Floats, wavelength_m: float) -> Floats:
    # Capped at 1: nearer than λ/4π the far-field law would create power.
    return np.asarray(1 / np.maximum(4 * np.pi * distance_m / wavelength_m, 1))


def _free_space(distance_m: Floats, wavelength_m: float) -> Complexes:
    delay = np.exp(-2j * np.pi * distance_m / wavelength_m)
    return np.asarray(_amplitude(distance_m, wavelength_m) * delay)
