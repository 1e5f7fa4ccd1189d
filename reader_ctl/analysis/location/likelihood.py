"""How well each candidate place explains a tag's RSSI, its silence and its range from phase."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from reader_ctl.analysis.location.observations import Observations
from reader_ctl.analysis.location.places import Predicted
from reader_ctl.analysis.location.ranging import Ranges
from reader_ctl.model.units import Floats, Ints

_RSSI_NOISE_DB = 0.4
"""Of a mean RSSI. It also covers the spacing of the candidate places."""
_DEGREES_OF_FREEDOM = 20.0
"""Student's t stands in for the normal law, because one deep fade must not decide a place."""
_INDEPENDENT_BEAMS_PER_ELEMENT = 1.5
"""More beams than that overlap, and each then counts for less."""
_SURPRISE = 0.02
"""The chance of a read or a silence that no margin explains."""
_MARGIN_ERROR_DB = 2.0
"""Tags' sensitivities, and the scenario's figure for them, are known no better."""
_SILENCE_WEIGHT = 0.7
"""A fade that silences a beam also shows in the RSSI, and must not count twice in full."""


class Room(NamedTuple):
    """`scatter` is the reflections' power over the direct ray's, and `compression` in dB per dB."""

    scatter: float
    compression: float


@dataclass(frozen=True, eq=False)
class BeamModel:
    """The RSSI (P, K) that a room gives, and its variance from beam to beam in dB²."""

    room: Room
    fill: Floats
    fading_db2: Floats
    rssi_dbm: Floats
    variance_db2: Floats

    @classmethod
    def of(cls, predicted: Predicted, room: Room) -> "BeamModel":
        fill, fading_db2 = predicted.fading(room.scatter)
        slope = room.compression + predicted.passes - 1
        variance_db2 = slope**2 * fading_db2 + _RSSI_NOISE_DB**2
        return cls(room, fill, fading_db2, predicted.rssi_dbm(room.compression, fill), variance_db2)


def beam_weight(seen: Observations) -> float:
    """What one of an array's beams counts for."""
    independent = _INDEPENDENT_BEAMS_PER_ELEMENT * seen.scenario.array.elements
    return 1.0 if seen.elements is not None else min(independent / seen.rssi_dbm.shape[1], 1.0)


def full_power_rssi_dbm(seen: Observations, rows: Ints | slice, room: Room) -> Floats:
    return np.asarray(seen.rssi_dbm[rows] - room.compression * seen.rssi_step_db[rows])


def rssi_cost(
    rssi_dbm: Floats, mean_dbm: Floats, own_db2: Floats, common_db2: Floats, weight: float
) -> Floats:
    """(T, P) minus the log likelihood of RSSI (T, K), whose mean (P, K) is known up to errors.

    Each beam has an error of variance `own_db2` (P, K), and all share one of `common_db2` (T, P).
    """
    heard = np.isfinite(rssi_dbm)
    centre_dbm = float(mean_dbm.mean())  # Keeps the squares small enough for single precision.
    level = np.where(heard, rssi_dbm - centre_dbm, 0).astype(np.float32)
    mean = (mean_dbm - centre_dbm).astype(np.float32)
    precision = (weight / own_db2).astype(np.float32)
    counted = heard.astype(np.float32)
    total = counted @ precision.T
    linear = level @ precision.T - counted @ (precision * mean).T
    square = (
        np.hstack([level**2, -2 * level, counted])
        @ np.hstack([precision, precision * mean, precision * mean**2]).T
    )
    shared = 1 + common_db2.astype(np.float32) * total
    square = (square - linear**2 * common_db2.astype(np.float32) / shared).clip(0)
    beams = np.maximum(weight * counted.sum(axis=1, keepdims=True), counted.max(axis=1)[:, None])
    volume = np.log(shared) + counted @ (weight * np.log(own_db2)).astype(np.float32).T
    return np.asarray(
        ((_DEGREES_OF_FREEDOM + beams) * np.log1p(square / _DEGREES_OF_FREEDOM) + volume) / 2
    )


class Silence:
    """Which beams read a tag, and from which power step on."""

    def __init__(
        self, seen: Observations, predicted: Predicted, model: BeamModel, level_db2: Floats
    ) -> None:
        beams = np.broadcast_to(np.arange(seen.rssi_dbm.shape[1]), seen.rssi_dbm.shape)
        steps_db, step = np.unique([seen.read_step_db, seen.missed_step_db], return_inverse=True)
        shape = beams.shape[1], len(steps_db), len(steps_db)
        outcomes, outcome = np.unique(
            np.ravel_multi_index((beams, *step.reshape(2, *beams.shape)), shape),
            return_inverse=True,
        )
        self._outcome = outcome.reshape(beams.shape)
        deviation_db = np.sqrt(model.fading_db2 + level_db2 / 4 + _MARGIN_ERROR_DB**2)
        awake = np.empty((len(steps_db), *model.fill.shape), np.float32)
        for n, step_db in enumerate(steps_db):
            if np.isfinite(step_db):
                awake[n] = ndtr(predicted.margin_db(step_db, model.fill) / deviation_db)
            else:
                awake[n] = step_db > 0
        beam, read, missed = np.unravel_index(outcomes, shape)
        chance = awake[read, :, beam] - seen.find_chance * awake[missed, :, beam]
        weight = _SILENCE_WEIGHT * beam_weight(seen)
        self._costs = (-weight * np.log(chance.clip(0) + _SURPRISE)).astype(np.float32)

    def cost(self, rows: Ints) -> Floats:
        """(T, P)."""
        happened = np.zeros((len(rows), len(self._costs)), np.float32)
        np.put_along_axis(happened, self._outcome[rows], 1, axis=1)
        return np.asarray(happened @ self._costs)


def range_cost(ranges: Ranges, rows: Ints, range_m: Floats) -> Floats:
    """(T, P) for places at these ranges (P, A)."""
    cost = np.zeros((len(rows), len(range_m)), np.float32)
    for measured_m, true_m in zip(ranges.range_m[rows].T, range_m.T, strict=True):
        known = np.isfinite(measured_m)
        misfit = (measured_m[known, None] - true_m).astype(np.float32) / ranges.error_m
        cost[known] += 2 * np.log1p(misfit**2 / 3)  # Student's t with three degrees of freedom.
    return np.asarray(cost)
