"""What a codebook made for free space may serve in a room that nobody has modelled.

It is scored in many random rooms. Each adds to the line of sight a floor's echo, diffuse multipath,
the shadows of obstacles and coupling between the elements. A sounding is evidence of the room: only
those rooms are used in which the users' channels depart from free space as the sounded ones do.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors, draw_user_channels
from reader_ctl.model.geometry import element_positions, sample_region, user_points
from reader_ctl.model.metrics import tally
from reader_ctl.model.propagation import UserChannels, matched_channels
from reader_ctl.model.propagation.box_room import coupling_matrix
from reader_ctl.model.samples import Positions, Samples
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import Complexes, Floats, Ints, from_db, power, to_db

ROOMS = 300
_PLACES = 400  # In each room: enough for its share to within 0.02.
_CANDIDATES = 6  # So many rooms are drawn for each that a sounding keeps.
_USER_GAIN_DB = 3  # The standard deviation of a real user's antenna gain and calibration.
_PATHS_PER_BLOCK = 30_000

# Each of these is drawn evenly from its range. They span a bare hall to a cluttered laboratory.
_DIFFUSE_DB = (-14, -2)  # Over the line of sight, at the region's median path loss.
_SCATTERED = (0.2, 0.9)  # The share of the line of sight that a cluttered room makes diffuse.
_FLOOR_ECHO = (0.1, 0.7)  # In amplitude, over the line of sight.
_GUIDING_DB = (-0.5, 2)  # What floor, ceiling and walls add by guiding the wave.
_COUPLING_DB = (-25, -14)
_RADIUS_M = (0.2, 1.0)  # Of an obstacle: from a pillar to a rack.
_SHADOW_DB = (5, 30)  # From wood to metal.
_MOST_OBSTACLES = 6
_CLUTTERED_ROOMS = 0.1
_DIFFUSE_SHADOW = 0.15  # The diffuse field loses this share of a shadow's decibels.

# The least share of the rooms that the range holds. Their lower tail is longer than that of
# ray-traced rooms, unless users who weren't sounded make the result a matter of luck.
_HELD_IF_SOUNDED, _HELD_IF_UNSOUNDED = 0.75, 0.9
_USEFUL_WIDTH_PERCENT = 30
_SPARE_PERCENT = 2  # On each side if there is room, since real rooms are not these.


class _Rooms(NamedTuple):
    """R rooms. Obstacles are upright cylinders (R, O), with their centres as x + jy."""

    diffuse: Floats
    scattered: Floats
    floor_echo: Floats
    coupling: Floats
    guiding: Floats
    centres_m: Complexes
    radii_m: Floats
    shadows_db: Floats

    @classmethod
    def draw(cls, count: int, places: Floats, rng: np.random.Generator) -> Self:
        """With obstacles among these places (P, 3)."""
        shape = count, _MOST_OBSTACLES
        centres_m = rng.uniform(places.min(axis=0), places.max(axis=0), (*shape, 3))
        obstacles = rng.integers(_MOST_OBSTACLES, size=(count, 1), endpoint=True)
        is_present = np.arange(_MOST_OBSTACLES) < obstacles
        is_cluttered = rng.random(count) < _CLUTTERED_ROOMS
        return cls(
            diffuse=from_db(rng.uniform(*_DIFFUSE_DB, count)),
            scattered=np.where(is_cluttered, rng.uniform(*_SCATTERED, count), 0),
            floor_echo=rng.uniform(*_FLOOR_ECHO, count),
            coupling=from_db(rng.uniform(*_COUPLING_DB, count)) ** 0.5,
            guiding=from_db(rng.uniform(*_GUIDING_DB, count)) ** 0.5,
            centres_m=_from_above(centres_m),
            radii_m=rng.uniform(*_RADIUS_M, shape),
            shadows_db=np.where(is_present, rng.uniform(*_SHADOW_DB, shape), 0),
        )

    def take(self, rows: Ints) -> "_Rooms":
        chosen: list[Any] = [values[rows] for values in self]
        return _Rooms(*chosen)


def served_in_rooms(
    scenario: Scenario, beams: Beams, evidence: Sounding | None, rooms: int = ROOMS, seed: int = 0
) -> tuple[float, float] | None:
    """The likely range of `served`, or None if the scenario models its room.

    `evidence` is a sounding made in the real room. The scenario's own may stand for tracking.
    """
    if not scenario.channel.is_free_space:
        return None
    rng = np.random.default_rng([seed, 0])
    served = _served_by_room(scenario, beams, rooms, rng, evidence=evidence)
    is_unsounded = scenario.users and not scenario.sounding
    return _likely_range(served, _HELD_IF_UNSOUNDED if is_unsounded else _HELD_IF_SOUNDED)


def _served_by_room(
    scenario: Scenario,
    beams: Beams,
    count: int,
    rng: np.random.Generator,
    *,
    evidence: Sounding | None,
) -> Floats:
    """(count,) `served` in each room, of rooms that resemble the `evidence`.

    The rooms change the users' channels too, unless the scenario has a sounding.
    """
    points = sample_region(scenario, _PLACES, rng)
    free = Positions.at(scenario, points)
    unit = free.budget.tag_sensitivity_w**0.5
    to_tags = free.tags.T * unit
    to_users = matched_channels(scenario, user_points(scenario))
    median_w = np.median(power(to_tags), axis=0)

    rooms = _Rooms.draw(count * _CANDIDATES if evidence else count, points, rng)
    users = _channels(scenario, rooms, user_points(scenario), to_users, median_w, rng)
    if evidence:
        users *= from_db(rng.normal(0, _USER_GAIN_DB, (*users.shape[:2], 1))) ** 0.5
        sounded = _departure_db(evidence.sensing, to_users)
        unlike = np.linalg.norm(_departure_db(users, to_users) - sounded, axis=1)
        rooms = rooms.take(unlike.argsort()[:count])
    tags = _channels(scenario, rooms, points, to_tags, median_w, rng)

    errors = draw_errors(scenario.errors, scenario.array.elements, count, rng)
    if scenario.sounding:
        paths = draw_user_channels(scenario, errors, rng)
    else:
        users = users * errors[:, None]
        paths = UserChannels(users, users)
    positions = replace(
        free,
        tags=(tags.reshape(count * _PLACES, -1).T / unit).astype(np.complex64, order="C"),
        backscatter=np.tile(free.backscatter, count),
        area=np.tile(free.area, count),
    )
    return tally(Samples.of(positions, _PLACES, errors, paths), beams).served_by_draw


def _likely_range(served: Floats, least_share: float) -> tuple[float, float]:
    """The narrowest range that holds the rooms' shares, in hundredths.

    Where that is too wide to plan with, it leaves rooms out, but holds `least_share` of them.
    """
    ordered = np.sort(served)
    for share in np.linspace(1, least_share, 26):
        count = math.ceil(share * len(ordered))
        first = (ordered[count - 1 :] - ordered[: len(ordered) - count + 1]).argmin()
        low = math.floor(100 * ordered[first])
        high = math.ceil(100 * ordered[first + count - 1])
        if high - low < _USEFUL_WIDTH_PERCENT:
            break
    spare = np.clip((_USEFUL_WIDTH_PERCENT - 1 - (high - low)) // 2, 0, _SPARE_PERCENT).item()
    return max(low - spare, 0) / 100, min(high + spare, 100) / 100


def _departure_db(channels: Complexes, direct: Complexes) -> Floats:
    """(..., 2) the power along the line of sight and across it, over that of free space.

    Each is a mean over the users, of `channels` (..., U, M).
    """
    direct_w = power(direct).sum(axis=-1)
    along = power(np.vecdot(direct, channels)) / direct_w**2
    across = power(channels).sum(axis=-1) / direct_w - along
    floor = 0.01  # Below this the array's own errors hide the room.
    return np.asarray(to_db(np.stack([along, across], axis=-1).clip(floor)).mean(axis=-2))


def _channels(
    scenario: Scenario,
    rooms: _Rooms,
    places: Floats,
    direct: Complexes,
    median_w: Floats,
    rng: np.random.Generator,
) -> Complexes:
    """(R, P, M) to the places (P, 3), from the `direct` channels and the region's median gain."""
    direct_w = power(direct)
    # In decibels, diffuse power falls about half as fast with distance as the line of sight.
    reverberant_w = np.sqrt(direct_w * median_w)
    coupled = coupling_matrix(scenario.array, 0) - np.eye(scenario.array.elements)
    count = len(rooms.diffuse)
    blocks = min(1 + count * direct.size // _PATHS_PER_BLOCK, count)
    found = []
    for rows in np.array_split(np.arange(count), blocks):
        some = rooms.take(rows)
        diffuse, scattered, echo, coupling, guiding = (v[:, None, None] for v in some[:5])
        loss_db = _shadow_db(scenario, some, places)
        floor = 1 + echo * np.exp(2j * np.pi * rng.random((len(rows), len(places), 1)))
        field = direct * guiding * floor * np.sqrt((1 - scattered) * from_db(-loss_db))
        diffuse_w = (1 - scattered) * diffuse * reverberant_w + scattered * direct_w
        diffuse_w *= from_db(-_DIFFUSE_SHADOW * loss_db)
        fading = rng.standard_normal((*field.shape, 2)).view(complex)[..., 0]
        field += fading * np.sqrt(diffuse_w / 2)
        found.append((field + coupling * (field @ coupled)).astype(np.complex64))
    return np.concatenate(found)


def _shadow_db(scenario: Scenario, rooms: _Rooms, places: Floats) -> Floats:
    """(R, P, M) what the obstacles take from each line of sight."""
    elements = _from_above(element_positions(scenario.array))
    rays = _from_above(places)[:, None] - elements
    lengths_m = np.abs(rays).clip(1e-6)
    turn_back = rays.conj() / lengths_m
    loss_db = np.zeros((len(rooms.diffuse), *rays.shape))
    for room, obstacle in np.argwhere(rooms.shadows_db):
        to_centre = rooms.centres_m[room, obstacle] - elements
        radius_m = rooms.radii_m[room, obstacle]
        if np.abs(to_centre).min() > 2 * radius_m:  # Nobody sets an array up against an obstacle.
            seen = to_centre * turn_back  # How far along each ray it stands, and how far beside it.
            blocks = (np.abs(seen.imag) < radius_m) & (seen.real > 0) & (seen.real < lengths_m)
            loss_db[room][blocks] += rooms.shadows_db[room, obstacle]
    return loss_db


def _from_above(points: Floats) -> Complexes:
    return np.asarray(points[..., 0] + 1j * points[..., 1])
