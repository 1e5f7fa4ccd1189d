"""The true channels from ideal antennas: in free space, in a box, or from a channel file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.channels import load_channels
from reader_ctl.files.documents import validate
from reader_ctl.files.profiles import beside
from reader_ctl.model.geometry import element_gain, element_positions, user_points
from reader_ctl.model.propagation import channels, matched_channels, nearest_covered, user_channels
from reader_ctl.model.propagation.free_space import dipole_factor
from reader_ctl.model.scenario import Channel, Scenario, spoken_point, unsounded
from reader_ctl.model.tags import Tag, scatter_tags
from reader_ctl.model.units import LIGHT_SPEED_M_S, Complexes, Floats, Ints
from reader_ctl_drivers.sim.settings import RoomSettings
from reader_ctl_drivers.sim.walks import Person, Trajectory, UserWalk

CLOCK_ROUNDING_S = 1e-5  # A resumed run adds up its time in another order.
_WALK_STEP_S = 0.002  # At 1.5 m/s and 915 MHz, a hundredth of a wavelength.
_BODY_RADIUS_M = 0.3  # Nearer than this, a person's scattered field stops rising.


@dataclass(frozen=True, eq=False)
class Moves:
    """The users' states: times (K,), places (K, U, 3) and channels (K, U, M)."""

    times_s: Floats
    points: Floats
    channels: Complexes


@dataclass(frozen=True, eq=False)
class Site:
    """`scenario` has the true channel model and no sounding.

    Attributes:
        moves: The users' states, if the channels come from a file.
        walks: Those of the users who walk, by their index.
        people: Each one's radar cross-section in m², and walk.
    """

    scenario: Scenario
    moves: Moves | None = None
    walks: Mapping[int, Trajectory] = field(default_factory=dict)
    people: tuple[tuple[float, Trajectory], ...] = ()

    @property
    def is_still(self) -> bool:
        has_states = self.moves is not None and len(self.moves.times_s) > 1
        return not (has_states or self.walks or self.people)

    def user_states(self, times_s: Floats) -> Ints:
        """(K,) which of the channel file's states holds at each time."""
        changes_s = self.moves.times_s[1:] if self.moves else np.zeros(0)
        return np.searchsorted(changes_s, times_s + CLOCK_ROUNDING_S)

    def instants_s(self, start_s: float, end_s: float) -> Floats:
        """Enough times to show all that the users' channels do in a span."""
        if self.moves:
            last_s = max(end_s - 2 * CLOCK_ROUNDING_S, start_s)
            first, last = self.user_states(np.array([start_s, last_s]))
            return np.append(start_s, self.moves.times_s[first + 1 : last + 1])
        if self.is_still:
            return np.array([start_s])
        return np.linspace(start_s, end_s, math.ceil((end_s - start_s) / _WALK_STEP_S - 1e-6) + 1)

    def user_points(self, times_s: Floats) -> Floats:
        """(K, U, 3)."""
        if self.moves:
            return self.moves.points[self.user_states(times_s)]
        points = np.tile(user_points(self.scenario), (len(times_s), 1, 1))
        for user, walk in self.walks.items():
            points[:, user] = walk.points(times_s)
        return points

    def strays(self, count: int, seed: int) -> tuple[Tag, ...]:
        return scatter_tags(self.scenario, count, seed) if count else ()

    def check_frequency(self, frequency_hz: float) -> None:
        """Refuse one for which the channel file was not made."""
        if self.moves:
            array = self.scenario.array.model_copy(update={"frequency_mhz": frequency_hz / 1e6})
            _changed(self.scenario, "the simulated room", array=array, users=[])

    def tag_channels(self, points: Floats, axes: Floats, frequency_hz: float) -> Complexes:
        """(T, M) to dipoles along `axes` (T, 3), or to matched tags where those are NaN."""
        if self.moves:
            return self._retuned(channels(self.scenario, points), points, frequency_hz)
        if self.scenario.channel.is_free_space:
            return self.direct_ray(points, frequency_hz, axes)
        tuned = _tuned(self.scenario, frequency_hz)
        return channels(tuned, nearest_covered(tuned, points), axes)

    def _matched_channels(self, points: Floats, frequency_hz: float) -> Complexes:
        if self.scenario.channel.is_free_space:
            return self.direct_ray(points, frequency_hz)
        tuned = _tuned(self.scenario, frequency_hz)
        return matched_channels(tuned, nearest_covered(tuned, points))

    def user_channels(self, times_s: Floats, points: Floats, frequency_hz: float) -> Complexes:
        """(K, U, M) to the users, who are at `points` (K, U, 3), but for what people scatter."""
        if self.moves:
            tabulated = self.moves.channels[self.user_states(times_s)]
            return self._retuned(tabulated, points, frequency_hz)
        distinct = points if self.walks else points[:1]
        found = self._matched_channels(distinct.reshape(-1, 3), frequency_hz)
        found = found.reshape(*distinct.shape[:2], self.scenario.array.elements)
        return found if self.walks else found.repeat(len(times_s), axis=0)

    def scattered(self, times_s: Floats, points: Floats, frequency_hz: float) -> Complexes:
        """(K, P, M) by way of the people to points (K, P, 3): the bistatic radar equation."""
        total = np.zeros((*points.shape[:2], self.scenario.array.elements), complex)
        for rcs_m2, walk in self.people:
            places = walk.points(times_s)
            onward_m = np.hypot(np.linalg.norm(points - places[:, None], axis=2), _BODY_RADIUS_M)
            delay = np.exp(-2j * np.pi * onward_m * frequency_hz / LIGHT_SPEED_M_S)
            onward = math.sqrt(rcs_m2 / (4 * np.pi)) / onward_m * delay
            total += onward[..., None] * self._matched_channels(places, frequency_hz)[:, None]
        return total

    def with_walkers(self, walks: Sequence[UserWalk], people: Sequence[Person]) -> "Site":
        if self.moves and (walks or people):
            raise InputError(
                "room.people and room.walks need a box or free space. A channel file has channels "
                "only at its own points, and its users move by its own time series"
            )
        places = user_points(self.scenario)
        by_user: dict[int, Trajectory] = {}
        for index, walk in enumerate(walks):
            user = index if walk.user is None else walk.user
            if user in by_user:
                raise InputError(f"room.walks[{index}]: user {user} has a walk already")
            if user < len(places):
                by_user[user] = Trajectory(walk, places[user, 2], origin=places[user])
                self._check_inside(f"room.walks[{index}]", by_user[user])
            elif len(places):  # Without any users, as in a calibration, walks don't matter.
                raise InputError(
                    f"room.walks[{index}]: there is no user {user}; the {len(places)} count from 0"
                )
        scatterers = tuple((person.rcs_m2, Trajectory(person, person.z_m)) for person in people)
        for index, (_, trajectory) in enumerate(scatterers):
            self._check_inside(f"room.people[{index}]", trajectory)
        return replace(self, walks=by_user, people=scatterers)

    def _check_inside(self, key: str, walk: Trajectory) -> None:
        box = self.scenario.channel.room
        if box and len(outside := walk.waypoints[~box.contains(walk.waypoints)]):
            raise InputError(f"{key}: the waypoint {spoken_point(outside[0])} is outside the box")

    def direct_ray(
        self, points: Floats, frequency_hz: float, axes: Floats | None = None
    ) -> Complexes:
        array = self.scenario.array
        elements = element_positions(array)
        plane = self.scenario.channel.model == "plane"
        rays = points[:, None] - (np.zeros_like(elements) if plane else elements)
        distance_m = np.maximum(np.linalg.norm(rays, axis=2), 1e-12)
        heading = rays / distance_m[..., None]
        # A plane wave keeps the centre's strength; an element nearer the point leads in phase.
        path_m = distance_m - (heading * elements).sum(axis=2) if plane else distance_m
        field = np.sqrt(element_gain(array, heading)) * wave(distance_m, path_m, frequency_hz)
        if axes is not None and (is_dipole := ~np.isnan(axes[:, 0])).any():
            unit = axes[is_dipole] / np.linalg.norm(axes[is_dipole], axis=1, keepdims=True)
            polarisation = self.scenario.polarisation
            field[is_dipole] *= dipole_factor(array, polarisation, rays[is_dipole], unit)
        return np.asarray(field)

    def _retuned(self, tabulated: Complexes, points: Floats, frequency_hz: float) -> Complexes:
        """An emulated reader picks its own channels. A file can follow only by the direct delay."""
        array = self.scenario.array
        distance_m = np.linalg.norm(points[..., None, :] - element_positions(array), axis=-1)
        turns = distance_m * (frequency_hz - array.frequency_mhz * 1e6) / LIGHT_SPEED_M_S
        return np.asarray(tabulated * np.exp(-2j * np.pi * turns))


@lru_cache(maxsize=64)  # Enough for a hopping reader's channels.
def _tuned(scenario: Scenario, frequency_hz: float) -> Scenario:
    if frequency_hz == 1e6 * scenario.array.frequency_mhz:
        return scenario  # Caches then find it without comparing every key.
    return scenario.at_frequency(frequency_hz / 1e6)


def load_site(scenario: Scenario, settings: RoomSettings, folder: Path) -> Site:
    """The scenario's own room, unless the rig file gives another."""
    scenario = unsounded(scenario)
    channel = settings.true_channel
    if channel and channel.file is not None:
        return _from_file(scenario, beside(folder, channel.file))
    if channel:
        key = "room.box" if settings.box else "room.channel"
        return Site(_changed(scenario, key, channel=dict(channel)))
    if scenario.channel.file:
        points = user_points(scenario)[None]
        to_users = user_channels(scenario)[None]
        return Site(scenario, Moves(np.zeros(1), points, to_users))
    return Site(scenario)


def _from_file(scenario: Scenario, path: Path) -> Site:
    """Its users are the scenario's in order, wherever the scenario believes them to be."""
    file = load_channels(path)
    users = len(scenario.users)
    if users not in (0, file.user_points_m.shape[1]):
        raise InputError(
            f"{path}: the number of users is {file.user_points_m.shape[1]} in the channel file "
            f"but {users} in the scenario"
        )
    channel = {"model": "file", "file": file.table()}
    _changed(scenario, path, channel=channel, users=[])
    truth = scenario.model_copy(update={"channel": Channel.model_validate(channel)})
    moves = Moves(file.user_times_s, file.user_points_m[:, :users], file.user_channels[:, :users])
    return Site(truth, moves)


def _changed(scenario: Scenario, source: object, **sections: Any) -> Scenario:
    return validate(Scenario, dict(scenario) | sections, source)


def wave(distance_m: Floats, path_m: Floats, frequency_hz: float) -> Complexes:
    wavelength_m = LIGHT_SPEED_M_S / frequency_hz
    strength = wavelength_m / np.maximum(4 * np.pi * distance_m, wavelength_m)
    return np.asarray(strength * np.exp(-2j * np.pi * path_m / wavelength_m))
