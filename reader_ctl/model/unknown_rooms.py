"""What a codebook made for free space may serve in a room that nobody has modelled.

Each random room adds to the scenario's line of sight a floor's echo, diffuse multipath, the
shadows of obstacles and coupling between the elements. The ranges span a bare hall to a cluttered
laboratory.
"""

import math
from dataclasses import replace

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors, draw_user_channels
from reader_ctl.model.geometry import element_positions, sample_region, user_points
from reader_ctl.model.metrics import tally
from reader_ctl.model.propagation import UserChannels, user_channels
from reader_ctl.model.propagation.box_room import coupling_matrix
from reader_ctl.model.samples import Positions, Samples
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, from_db, power

_PLACES = 400  # In each room: enough for its share to within 0.02.
_SHARES_HELD = np.arange(99, 89, -1) / 100
_USEFUL_WIDTH_PERCENT = 30
# Each of these is drawn evenly from its range, once for each room.
_DIFFUSE_DB = (-14, -2)  # Over the line of sight, at the region's median path loss.
_FLOOR_ECHO = (0.1, 0.6)  # In amplitude, over the line of sight.
_COUPLING_DB = (-25, -14)
_OBSTACLES = (0, 6)
# And these for each obstacle: from a pillar to a rack, and from wood to metal.
_RADIUS_M = (0.2, 1.0)
_SHADOW_DB = (5, 30)


def served_by_room(
    scenario: Scenario, beams: Beams, rooms: int, rng: np.random.Generator, *, users_known: bool
) -> Floats:
    """(rooms,) `served` in each. The room leaves the users' channels alone if they are known."""
    points = sample_region(scenario, _PLACES, rng)
    free = Positions.at(scenario, points)
    unit = free.budget.tag_sensitivity_w**0.5
    direct = np.vstack([free.tags.T * unit, user_channels(scenario)])
    places = np.vstack([points, user_points(scenario)])
    in_rooms = np.array([_in_a_room(scenario, places, direct, rng) for _ in range(rooms)])
    tags, users = in_rooms[:, :_PLACES], in_rooms[:, _PLACES:]

    errors = draw_errors(scenario.errors, scenario.array.elements, rooms, rng)
    if users_known:
        paths = draw_user_channels(scenario, errors, rng)
    else:
        paths = UserChannels(users * errors[:, None], users * errors[:, None])
    positions = replace(
        free,
        tags=(tags.reshape(rooms * _PLACES, -1).T / unit).astype(np.complex64, order="C"),
        backscatter=np.tile(free.backscatter, rooms),
        area=np.tile(free.area, rooms),
    )
    return tally(Samples.of(positions, _PLACES, errors, paths), beams).served_by_draw


def _in_a_room(
    scenario: Scenario, places: Floats, direct: Complexes, rng: np.random.Generator
) -> Complexes:
    """(P, M) the channels to the places (P, 3) in one room, from those in free space."""
    direct_w = power(direct)
    passed = _passed_by_obstacles(scenario, places, rng)
    floor = 1 + rng.uniform(*_FLOOR_ECHO) * np.exp(2j * np.pi * rng.random((len(places), 1)))
    # Diffuse power falls about half as fast with distance as the line of sight, in decibels.
    diffuse_w = from_db(rng.uniform(*_DIFFUSE_DB)) * np.sqrt(direct_w * np.median(direct_w, axis=0))
    diffuse_w *= passed**_DIFFUSE_SHADOW
    fading = rng.standard_normal((*direct.shape, 2)).view(complex)[..., 0]
    field = direct * floor * np.sqrt(passed) + fading * np.sqrt(diffuse_w / 2)
    return np.asarray(field @ coupling_matrix(scenario.array, rng.uniform(*_COUPLING_DB)))


_DIFFUSE_SHADOW = 0.15


def _passed_by_obstacles(scenario: Scenario, places: Floats, rng: np.random.Generator) -> Floats:
    """(P, M) the share of each line of sight's power that upright cylinders let by."""
    elements = element_positions(scenario.array) @ [1, 1j, 0]  # Seen from above, as x + jy.
    spots = places @ [1, 1j, 0]
    rays = spots[:, None] - elements
    loss_db = np.zeros(rays.shape)
    low, high = places.min(axis=0), places.max(axis=0)
    for _ in range(rng.integers(*_OBSTACLES, endpoint=True)):
        centre = rng.uniform(low, high) @ [1, 1j, 0]
        radius_m = rng.uniform(*_RADIUS_M)
        to_centre = centre - elements
        if np.abs(to_centre).min() < 2 * radius_m:  # Nobody sets an array up against an obstacle.
            continue
        along = ((to_centre * rays.conj()).real / np.maximum(power(rays), 1e-12)).clip(0, 1)
        loss_db += rng.uniform(*_SHADOW_DB) * (power(along * rays - to_centre) < radius_m**2)
    return from_db(-loss_db)


def likely_range(served: Floats) -> tuple[float, float]:
    """The narrowest range that holds nearly all of the rooms' shares, in hundredths.

    Where that is too wide to plan with, it holds fewer of them, but never under nine in ten.
    """
    ordered = np.sort(served)
    for share in _SHARES_HELD:
        count = math.ceil(share * len(ordered))
        first = (ordered[count - 1 :] - ordered[: len(ordered) - count + 1]).argmin()
        low = math.floor(100 * ordered[first])
        high = math.ceil(100 * ordered[first + count - 1])
        if high - low < _USEFUL_WIDTH_PERCENT:
            break
    return low / 100, high / 100
