"""Scoring a codebook on the true channels of a simulator's room."""

import hashlib
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from reader_ctl.codebooks.tracked_beams import STILL_ERROR_DB
from reader_ctl.control.devices import Context
from reader_ctl.control.rig.file import assemble, read_rig_file
from reader_ctl.design.free_space import in_free_space
from reader_ctl.errors import InputError
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.propagation import UserChannels
from reader_ctl.model.samples import Positions, Samples
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import Complexes, Floats, from_db, power

_PLACES = 8000  # A share is then known to about 0.004.


@runtime_checkable
class KnownRoom(Protocol):
    """A simulator that can tell what a real rig never could."""

    def true_channels(
        self, context: Context, places: int
    ) -> tuple[Floats, Complexes, UserChannels]:
        """At the start: up to so many places (P, 3) in the region, their channels, the users'."""


def _known_room(rig: str) -> KnownRoom:
    file = read_rig_file(rig)
    parts = assemble(file, rig) if file.remote is None else None
    if parts and parts.origin == "simulated" and isinstance(parts.front_end, KnownRoom):
        return parts.front_end
    raise InputError(
        f"rig: {rig} is not the simulator. A study never transmits, and is scored on true "
        'channels; give a rig file with driver = "sim"'
    )


def room_digest(rig: str, scenario: Scenario) -> str:
    """Changes with the rig file and its channel file. Refuses a room that doesn't fit."""
    _, tags, users = _known_room(rig).true_channels(Context(scenario), 8)
    channels = np.concatenate([tags, users.sensing]).astype(np.complex64)
    settings = read_rig_file(rig).model_dump_json()
    return hashlib.sha256(settings.encode() + channels.tobytes()).hexdigest()


def tracked_channels(rig: str, scenario: Scenario, seed: int) -> Sounding:
    """What tracking settles on in a still room: the truth, with the error of many pilots' mean."""
    *_, users = _known_room(rig).true_channels(Context(scenario, seed=seed), 1)
    rng = np.random.default_rng([seed, 1])

    def estimated(true: Complexes) -> list[object]:
        variance = from_db(STILL_ERROR_DB) * power(true).mean(axis=1, keepdims=True)
        noise = rng.standard_normal((*true.shape, 2)) @ [1, 1j]
        return to_pairs(true + np.sqrt(variance / 2) * noise)

    found = {
        "origin": "simulated",
        "frequency_mhz": scenario.array.frequency_mhz,
        "channels": estimated(users.comm),
        "sensing_channels": estimated(users.sensing) if scenario.array.analog else None,
        "error_db": [STILL_ERROR_DB] * len(scenario.users),
    }
    return Sounding.model_validate(found)


def room_samples(rig: str, scenario: Scenario, seed: int) -> Samples:
    """The one array that this seed draws, with its element errors in the channels."""
    points, tags, users = _known_room(rig).true_channels(Context(scenario, seed=seed), _PLACES)
    positions = Positions.at(in_free_space(scenario), points)
    in_threshold_units = tags.T / positions.budget.tag_sensitivity_w**0.5
    positions = replace(positions, tags=in_threshold_units.astype(np.complex64, order="C"))
    return Samples.of(positions, len(points), np.ones((1, scenario.array.elements), complex), users)
