"""The true channels from ideal antennas: in free space, in a box, or from a channel file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.channels import load_channels
from reader_ctl.files.documents import validate
from reader_ctl.files.profiles import beside
from reader_ctl.model.box import Box
from reader_ctl.model.geometry import element_gain, element_positions, user_points
from reader_ctl.model.propagation import channels, nearest_covered, user_channels
from reader_ctl.model.scenario import Channel, Scenario, unsounded
from reader_ctl.model.tags import Tag, scatter_tags
from reader_ctl.model.units import LIGHT_SPEED_M_S, Complexes, Floats

_CLOCK_ROUNDING_S = 1e-5  # A resumed run adds up its time in another order.


@dataclass(frozen=True, eq=False)
class Moves:
    """The users' states: times (K,), places (K, U, 3) and channels (K, U, M)."""

    times_s: Floats
    points: Floats
    channels: Complexes


@dataclass(frozen=True, eq=False)
class Site:
    """`scenario` has the true channel model and no sounding. `moves` comes with a channel file."""

    scenario: Scenario
    moves: Moves | None = None

    def user_state(self, elapsed_s: float) -> int:
        if self.moves is None:
            return 0
        return int(np.searchsorted(self.moves.times_s[1:], elapsed_s + _CLOCK_ROUNDING_S))

    def user_points(self, state: int) -> Floats:
        return self.moves.points[state] if self.moves else user_points(self.scenario)

    def strays(self, count: int, seed: int) -> tuple[Tag, ...]:
        return scatter_tags(self.scenario, count, seed) if count else ()

    def check_frequency(self, frequency_hz: float) -> None:
        """Refuse one for which the channel file was not made."""
        if self.moves:
            array = self.scenario.array.model_copy(update={"frequency_mhz": frequency_hz / 1e6})
            _changed(self.scenario, "the simulated room", array=array, users=[])

    def tag_channels(self, points: Floats, frequency_hz: float) -> Complexes:
        if self.scenario.channel.is_free_space:
            return self.direct_ray(points, frequency_hz)
        if self.moves:
            return self._retuned(channels(self.scenario, points), points, frequency_hz)
        tuned = self.scenario.at_frequency(frequency_hz / 1e6)
        return channels(tuned, nearest_covered(tuned, points))

    def user_channels(self, state: int, frequency_hz: float) -> Complexes:
        if self.moves:
            return self._retuned(self.moves.channels[state], self.moves.points[state], frequency_hz)
        return self.tag_channels(self.user_points(state), frequency_hz)

    def direct_ray(self, points: Floats, frequency_hz: float) -> Complexes:
        array = self.scenario.array
        elements, plane = element_positions(array), self.scenario.channel.model == "plane"
        rays = points[:, None] - (np.zeros_like(elements) if plane else elements)
        distance_m = np.maximum(np.linalg.norm(rays, axis=2), 1e-12)
        heading = rays / distance_m[..., None]
        # A plane wave keeps the centre's strength; an element nearer the point leads in phase.
        path_m = distance_m - (heading * elements).sum(axis=2) if plane else distance_m
        return np.sqrt(element_gain(array, heading)) * wave(distance_m, path_m, frequency_hz)

    def _retuned(self, tabulated: Complexes, points: Floats, frequency_hz: float) -> Complexes:
        """An emulated reader picks its own channels. A file can follow only by the direct delay."""
        array = self.scenario.array
        distance_m = np.linalg.norm(points[:, None] - element_positions(array), axis=2)
        turns = distance_m * (frequency_hz - array.frequency_mhz * 1e6) / LIGHT_SPEED_M_S
        return np.asarray(tabulated * np.exp(-2j * np.pi * turns))


def load_site(
    scenario: Scenario, model: str | None, box: Box | None, file: str | None, folder: Path
) -> Site:
    """The scenario's own room, unless a free-space `model`, a `box` or a `file` replaces it."""
    scenario = unsounded(scenario)
    if file is not None:
        return _from_file(scenario, beside(folder, file))
    if box:
        return Site(_changed(scenario, "room.box", channel={"model": "room", "room": box}))
    if model:
        return Site(scenario.changed(channel={"model": model}))
    if scenario.channel.file:
        points, to_users = user_points(scenario)[None], user_channels(scenario)[None]
        return Site(scenario, Moves(np.zeros(1), points, to_users))
    return Site(scenario)


def _from_file(scenario: Scenario, path: Path) -> Site:
    """Its users are the scenario's in order, wherever the scenario believes them to be."""
    file, users = load_channels(path), len(scenario.users)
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
