"""Measuring the users' channels through a rig."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.analysis.sounding.beams import (
    CREDIBLE_STRENGTH_DB,
    codewords_per_pass,
    sounding_beams,
    strength,
    strength_beams,
)
from reader_ctl.analysis.sounding.fit import Estimate, Measurements, Method, estimate_channel
from reader_ctl.codebooks.codebook import Progress, ScenarioLike, as_scenario, check_seed
from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.conditions import (
    as_calibration,
    changed_conditions,
    check_calibration,
)
from reader_ctl.control.experiment.dwells import first_sounding_dwell, measure_with
from reader_ctl.control.experiment.preflight import check_measurement, measuring_beams
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig, RigInfo, require_permission
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.sounding import SoundingFile
from reader_ctl.model.beams import Beams, to_pairs
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Scenario, unsounded
from reader_ctl.model.sounding import REPEATS
from reader_ctl.model.units import Floats, from_db, power, to_db
from reader_ctl.runs.records import DwellLog

_DWELL_S, _DWELL_BESIDE_READER_S = 0.002, 0.06  # A reader's carrier must outlast the probe.
_LEAST_ERROR_DB, _LOOSE_DB, _USELESS_DB = -60.0, -25.0, -10.0
_MOST_MISFIT = 0.04

T = TypeVar("T")

log = logging.getLogger(__name__)


class SoundingError(ReaderCtlError):
    """The measurements fit no channel."""


def sound(
    scenario: ScenarioLike,
    *,
    rig: str | Path = "sim",
    calibration: Calibration | str | Path | None = None,
    seed: int = 0,
    transmit: bool = False,
    progress: Progress | None = None,
) -> SoundingFile:
    """Measure each user's channel through the rig, with the calibration that sweeps will use."""
    site, applied = as_scenario(scenario), as_calibration(calibration)
    check_seed(seed)
    check_calibration(applied, site, calibration)
    devices = load_rig(rig, transmit=transmit)
    require_permission(devices.origin, transmit)
    with opened(devices):
        held = applied.conditions if applied else {}
        info = devices.prepare(Context(site, seed=seed, conditions=held))
        require_permission(info.origin, transmit)
        sounder = Sounder.tried(devices, info, site, applied, seed)
        sounding, _ = sounder.sound(site, applied, 0, progress)
    if change := changed_conditions("the calibration", held, sounding.conditions):
        sounding = sounding.model_copy(update={"warnings": (*sounding.warnings, change)})
    for warning in sounding.warnings:
        log.warning("sounding: %s", warning)
    return sounding


def check_soundable(info: RigInfo, scenario: Scenario) -> None:
    """Refuse what can be told without transmitting."""
    reason = ""
    if not scenario.users:
        reason = "the scenario has no users"
    elif info.antennas:
        reason = "this rig's beams are the reader's own ports, and carry nothing for the users"
    elif info.hops or len(info.channels_hz) > 1:
        reason = (
            "this rig's reader hops, and each hop changes the users' channels; use a reader that "
            "stays on one frequency"
        )
    elif not info.has_probe:
        reason = (
            "this rig has no probe. Put a receiver at each user, and name it under [[probes]] in "
            "the rig file. A remote rig also needs a `serve` that knows soundings"
        )
    if reason:
        raise InputError(f"the users cannot be sounded or tracked: {reason}")
    dwells = REPEATS * codewords_per_pass(scenario, "amplitude", False)
    check_measurement("sounding", scenario.array.frequency_mhz, dwells, _dwell_s(info), info)


@dataclass(frozen=True)
class Sounder:
    """Sounds a prepared rig. `direct` tells which users' probes give amplitudes."""

    rig: Rig
    info: RigInfo
    seed: int
    direct: tuple[bool, ...]
    two_paths: bool

    @classmethod
    def tried(
        cls, rig: Rig, info: RigInfo, scenario: Scenario, calibration: Calibration | None, seed: int
    ) -> "Sounder":
        """Send one codeword to learn what the probes give. Refuses a rig that can't be sounded."""
        check_soundable(info, scenario)
        trial = cls(rig, info, seed, (), info.separate_comm or scenario.array.analog is not None)
        beams = sounding_beams(scenario, 1, trial.two_paths, np.random.default_rng(0))
        made, (heard,) = trial._send(beams, scenario, calibration, first_sounding_dwell(0) - 1)
        users = range(len(scenario.users))
        direct = tuple(_entry(heard.receptions, user) is not None for user in users)
        if not made.comm.any():
            raise InputError("the users cannot be sounded or tracked: this rig sends them no beams")
        for user in users:
            if not direct[user] and _entry(heard.user_sinr_db, user) is None:
                raise InputError(
                    f"the users cannot be sounded or tracked: no probe reports on user {user}; "
                    "name one for each user under [[probes]] in the rig file"
                )
        return replace(trial, direct=direct)

    @property
    def method(self) -> Method:
        return "sinr" if not all(self.direct) else "power" if self.two_paths else "amplitude"

    def sound(
        self,
        scenario: Scenario,
        calibration: Calibration | None,
        count: int,
        progress: Progress | None = None,
    ) -> tuple[SoundingFile, tuple[float, float]]:
        """The run's sounding number `count`, and its start and end on the rig's clock."""
        first, rng = first_sounding_dwell(count), np.random.default_rng([self.seed, 7, count])
        size = codewords_per_pass(scenario, self.method, self.two_paths)
        passes: list[Beams] = []
        logs: list[DwellLog] = []
        air_time_s = 0.0  # The array stays on between the dwells of a pass.
        for _ in range(REPEATS):
            beams = sounding_beams(scenario, size, self.two_paths, rng)
            made, heard = self._send(beams, scenario, calibration, first + len(logs))
            passes.append(made)
            air_time_s += heard[-1].end_s - heard[0].start_s
            logs += heard
            if progress:
                progress(len(passes), REPEATS)
        conditions, sent = self.rig.conditions(), Beams.joined(passes)
        found = [self._estimate(sent, logs, user) for user in range(len(self.direct))]
        channels = np.array([estimate.channels for estimate in found])  # (U, paths, M)
        errors_db = [max(to_db(estimate.relative_error), _LEAST_ERROR_DB) for estimate in found]

        modelled = power(user_channels(unsounded(scenario))).sum(axis=1)
        warnings = []
        for user, direct in enumerate(self.direct):
            if not direct:
                channels[user] *= np.sqrt(modelled[user] / power(channels[user, 0]).sum())
                gain = None
                if not self.two_paths:
                    beams = strength_beams(scenario, channels[user, 0], user)
                    made, heard = self._send(beams, scenario, calibration, first + len(logs))
                    logs += heard
                    air_time_s += heard[-1].end_s - heard[0].start_s
                    gain = strength(scenario, channels[user, 0], user, made, _sinr(heard, user))
                if gain is None:
                    warnings.append(
                        f"user {user}'s SINR gives its channel's shape but not its strength, "
                        "which is taken from the scenario"
                    )
                channels[user] *= np.sqrt(gain or 1)
            level_db = to_db(float(power(channels[user, 0]).sum() / modelled[user]))
            warnings += _doubts(user, errors_db[user], level_db)
        sounding = SoundingFile.model_validate(
            {
                "origin": self.info.origin,
                "frequency_mhz": scenario.array.frequency_mhz,
                "calibration": calibration.digest() if calibration else None,
                "channels": to_pairs(channels[:, 0]),
                "sensing_channels": to_pairs(channels[:, 1]) if self.two_paths else None,
                "error_db": np.round(errors_db, 1).tolist(),
                "method": self.method,
                "air_time_s": round(air_time_s, 4),
                "conditions": conditions,
                "warnings": warnings,
            }
        )
        return sounding, (logs[0].start_s, logs[-1].end_s)

    def _send(
        self, beams: Beams, scenario: Scenario, calibration: Calibration | None, first: int
    ) -> tuple[Beams, list[DwellLog]]:
        """Returns the beams in a codebook's terms, which the calibration has yet to correct."""
        sent = measuring_beams(beams, calibration, scenario, self.info)
        frequency_mhz = scenario.array.frequency_mhz
        dwell_s = _dwell_s(self.info)
        made, logs = measure_with(self.rig, sent, frequency_mhz, first, dwell_s, sounding=True)
        return made.through(calibration.gains()) if calibration else made, logs

    def _estimate(self, sent: Beams, logs: list[DwellLog], user: int) -> Estimate:
        if self.direct[user]:
            heard = [_entry(dwell.receptions, user) for dwell in logs]
            received = np.array([(r.own, r.sensing) if r else (np.nan, np.nan) for r in heard])
        else:
            received = _sinr(logs, user)
        known = np.isfinite(received.reshape(len(logs), -1)).all(axis=1)
        remedy = "Check that its probe hears the array, and that nothing moves meanwhile"
        if known.mean() < 0.8 or not received[known].any():
            raise SoundingError(f"user {user} was not heard throughout the sounding. {remedy}")
        others = np.delete(sent.comm, user, axis=1)
        weights = np.concatenate([sent.comm[:, [user]], sent.sensing[:, None], others], axis=1)
        repeat = np.arange(len(logs)) * REPEATS // len(logs)
        data = Measurements(weights[known], received[known], repeat[known], self.two_paths)
        if data.is_off_scale:
            raise SoundingError(
                f"user {user}'s probe reported little but its lowest or highest SINR, and a "
                f"sounding needs a scale that covers 0 to 10 dB. {remedy}"
            )
        found = estimate_channel(data)
        if (
            not (error_db := to_db(found.relative_error)) <= _USELESS_DB
            or found.misfit > _MOST_MISFIT
        ):
            raise SoundingError(
                f"what user {user} received fits no single channel (the passes differ by "
                f"{error_db:.0f} dB, and {found.misfit:.0%} of the power is unexplained). {remedy}"
            )
        return found


def _dwell_s(info: RigInfo) -> float:
    return _DWELL_BESIDE_READER_S if info.separate_comm else _DWELL_S


def _entry(values: tuple[T | None, ...], user: int) -> T | None:
    return values[user] if user < len(values) else None


def _sinr(logs: list[DwellLog], user: int) -> Floats:
    return from_db(np.array([_entry(dwell.user_sinr_db, user) for dwell in logs], float))


def _doubts(user: int, error_db: float, level_db: float) -> list[str]:
    doubts = []
    if error_db > _LOOSE_DB:
        doubts.append(
            f"user {user}'s channel is known only to {error_db:.0f} dB, which costs coverage. "
            "Keep the room still, and check the probe's signal"
        )
    if abs(level_db) > CREDIBLE_STRENGTH_DB:
        doubts.append(
            f"user {user}'s channel is {level_db:+.0f} dB from the scenario's. Check the user's "
            "place, and the full scales of the array and the probe"
        )
    return doubts
