"""Measuring the users' channels through a rig."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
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
from reader_ctl.control.experiment.dwells import (
    PILOT_DWELL_S,
    first_sounding_dwell,
    listen_for_pilots,
    measure_with,
)
from reader_ctl.control.experiment.power_control import measuring_beams
from reader_ctl.control.experiment.preflight import check_measurement
from reader_ctl.control.experiment.record_folder import record_folder
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig, RigInfo, require_permission
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.sounding import SoundingFile
from reader_ctl.model.beams import Beams, to_pairs
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Scenario, unsounded
from reader_ctl.model.sounding import REPEATS
from reader_ctl.model.units import Bools, Complexes, Floats, from_db, power, to_db
from reader_ctl.runs.records import DwellLog, Origin, Pilot

_DWELL_S, _DWELL_BESIDE_READER_S = 0.002, 0.06  # A reader's carrier must outlast the probe.
_LEAST_ERROR_DB, _LOOSE_DB, _USELESS_DB = -60.0, -25.0, -10.0
_FINE_PILOT_DB = -38
_MOST_MISFIT = 0.04
_REMEDY = "Check that its probe hears the array, and that nothing moves meanwhile"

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
    record: str | Path | None = None,
    force: bool = False,
) -> SoundingFile:
    """Measure each user's channel through the rig, with the calibration that sweeps will use.

    Args:
        scenario: A scenario, its file or a preset's name.
        rig: A rig file, or "sim" for the simulator.
        calibration: The calibration that the sweeps will apply, or its file.
        seed: Of the beams that are sent, and of the simulator.
        transmit: Allow a real rig to radiate.
        progress: Called with the passes done and in all.
        record: A folder in which an SDR saves its samples.
        force: Record into a folder that is not empty.

    Returns:
        The sounding, to `save` or to give to `design_codebook`.
    """
    site = as_scenario(scenario)
    applied = as_calibration(calibration)
    folder = record_folder(record, force)
    check_seed(seed)
    check_calibration(applied, site, calibration)
    devices = load_rig(rig, transmit=transmit)
    require_permission(devices.origin, transmit)
    with opened(devices):
        held = applied.conditions if applied else {}
        info = devices.prepare(Context(site, seed=seed, record_folder=folder, conditions=held))
        require_permission(info.origin, transmit)
        check_soundable(info, site)
        sounder = Sounder(devices, info, seed)
        sounder.check_probes(site, applied)
        sounding = sounder.measure(site, applied, 0, progress).file()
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


@dataclass(eq=False)
class Sounded:
    """What one sounding found, filled in as it goes.

    Attributes:
        channels: (U, paths, M), the users' path first. Zero for a user in `failures`.
        failures: Why a user's channel was not found.
        span_s: Its start and end on the rig's clock.
    """

    origin: Origin
    frequency_mhz: float
    calibration: str | None
    channels: Complexes
    error_db: list[float]
    method: Method = "amplitude"
    span_s: tuple[float, float] = (np.inf, -np.inf)
    air_time_s: float = 0.0
    conditions: dict[str, float] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def heard(self) -> Bools:
        return np.array([user not in self.failures for user in range(len(self.channels))])

    @property
    def comm(self) -> Complexes:
        return self.channels[:, 0]

    @property
    def sensing(self) -> Complexes:
        return self.channels[:, -1]

    @property
    def relative_error(self) -> Floats:
        return from_db(np.array(self.error_db))

    def note_on_air(self, logs: list[DwellLog], info: RigInfo) -> None:
        """The array stays on between these dwells, unless its probes receive frames."""
        if info.gives_pilots:
            self.air_time_s += sum(dwell.end_s - dwell.start_s for dwell in logs)
        else:
            self.air_time_s += logs[-1].end_s - logs[0].start_s
        self.span_s = min(self.span_s[0], logs[0].start_s), logs[-1].end_s

    def note_user(self, user: int, estimate: Callable[[], Estimate]) -> None:
        try:
            found = estimate()
        except SoundingError as error:
            self.failures[user] = str(error)
            return
        self.channels[user] = found.channels
        self.error_db[user] = round(float(max(to_db(found.relative_error), _LEAST_ERROR_DB)), 1)

    def file(self) -> SoundingFile:
        """Raises unless every user was heard."""
        if self.failures:
            raise SoundingError(self.failures[min(self.failures)])
        two_paths = self.channels.shape[1] > 1
        return SoundingFile.model_validate(
            {
                "origin": self.origin,
                "frequency_mhz": self.frequency_mhz,
                "calibration": self.calibration,
                "channels": to_pairs(self.comm),
                "sensing_channels": to_pairs(self.sensing) if two_paths else None,
                "error_db": self.error_db,
                "method": self.method,
                "air_time_s": round(self.air_time_s, 4),
                "conditions": self.conditions,
                "warnings": self.warnings,
            }
        )


class Sounder:
    """Sounds a prepared rig: by its pilots, or else by what the users get of random beams."""

    def __init__(self, rig: Rig, info: RigInfo, seed: int) -> None:
        self.info = info
        self._rig = rig
        self._seed = seed
        self._gives_amplitudes: tuple[bool, ...] | None = None

    def _two_paths(self, scenario: Scenario) -> bool:
        return self.info.separate_comm or scenario.array.analog is not None

    def _uses_pilots(self, scenario: Scenario) -> bool:
        return self.info.gives_pilots and not self._two_paths(scenario)

    def check_probes(self, scenario: Scenario, calibration: Calibration | None) -> None:
        """Send one codeword, and refuse a rig on which some user has no probe or no beam."""
        _, silent = self._try_probes(scenario, calibration)
        if silent:
            raise InputError(
                f"the users cannot be sounded or tracked: no probe reports on user {silent[0]}; "
                "name one for each user under [[probes]] in the rig file"
            )

    def _try_probes(
        self, scenario: Scenario, calibration: Calibration | None
    ) -> tuple[tuple[bool, ...], list[int]]:
        """Whose probes give amplitudes, and the users of whom nothing is reported."""
        beams = sounding_beams(scenario, 1, self._two_paths(scenario), np.random.default_rng(0))
        made, (heard,) = self._send(beams, scenario, calibration, first_sounding_dwell(0) - 1)
        if not made.comm.any():
            raise InputError("the users cannot be sounded or tracked: this rig sends them no beams")
        users = range(len(scenario.users))
        direct = tuple(_entry(heard.receptions, user) is not None for user in users)
        reports = heard.receptions, heard.user_sinr_db, tuple(p or None for p in heard.pilots)
        silent = [user for user in users if all(_entry(of, user) is None for of in reports)]
        if not silent:
            self._gives_amplitudes = direct
        return direct, silent

    def measure(
        self,
        scenario: Scenario,
        calibration: Calibration | None,
        number: int,
        progress: Progress | None = None,
    ) -> Sounded:
        """`number` seeds the beams, and numbers the dwells."""
        users = len(scenario.users)
        paths = 2 if self._two_paths(scenario) else 1
        found = Sounded(
            self.info.origin,
            scenario.array.frequency_mhz,
            calibration.digest() if calibration else None,
            np.zeros((users, paths, scenario.array.elements), complex),
            [0.0] * users,
        )
        if self._uses_pilots(scenario):
            self._by_pilots(found, scenario, calibration, number)
        else:
            self._by_beams(found, scenario, calibration, number, progress)
        modelled = power(user_channels(unsounded(scenario))).sum(axis=1)
        for user in np.flatnonzero(found.heard).tolist():
            level_db = to_db(float(power(found.comm[user]).sum() / modelled[user]))
            found.warnings += _doubts(user, found.error_db[user], level_db)
        return found

    def _by_pilots(
        self, found: Sounded, scenario: Scenario, calibration: Calibration | None, number: int
    ) -> None:
        rig = self._rig
        beams = sounding_beams(scenario, 1, False, np.random.default_rng(0))
        rig.upload(
            measuring_beams(beams, calibration, scenario, self.info), found.frequency_mhz * 1e6
        )
        logs = []
        for dwell in listen_for_pilots(rig, 0, [REPEATS] * len(scenario.users), number):
            logs.append(dwell)
            if all(_suffice(_entry(dwell.pilots, user)) for user in range(len(scenario.users))):
                break
        rig.mute()
        found.note_on_air(logs, self.info)
        found.conditions = rig.conditions()
        for user in range(len(scenario.users)):
            pilots = [pilot for dwell in logs for pilot in _entry(dwell.pilots, user) or ()]
            found.note_user(user, partial(_averaged, pilots, user))
        if calibration:
            found.channels *= calibration.correction()

    def _by_beams(
        self,
        found: Sounded,
        scenario: Scenario,
        calibration: Calibration | None,
        number: int,
        progress: Progress | None,
    ) -> None:
        direct = self._gives_amplitudes or self._try_probes(scenario, calibration)[0]
        two_paths = self._two_paths(scenario)
        found.method = "sinr" if not all(direct) else "power" if two_paths else "amplitude"
        rng = np.random.default_rng([self._seed, 7, number])
        size = codewords_per_pass(scenario, found.method, two_paths)
        logs: list[DwellLog] = []

        def send(beams: Beams) -> tuple[Beams, list[DwellLog]]:
            first = first_sounding_dwell(number) + len(logs)
            made, heard = self._send(beams, scenario, calibration, first)
            logs.extend(heard)
            found.note_on_air(heard, self.info)
            return made, heard

        passes = []
        for _ in range(REPEATS):
            passes.append(send(sounding_beams(scenario, size, two_paths, rng))[0])
            if progress:
                progress(len(passes), REPEATS)
        found.conditions = self._rig.conditions()
        sent = Beams.joined(passes)
        for user, is_direct in enumerate(direct):
            found.note_user(user, partial(_fitted, sent, logs, user, is_direct, two_paths))

        modelled = power(user_channels(unsounded(scenario))).sum(axis=1)
        for user in np.flatnonzero(found.heard & ~np.array(direct)).tolist():
            channels = found.channels[user]  # An SINR gives only their shape.
            channels *= np.sqrt(modelled[user] / power(channels[0]).sum())
            gain = None
            if not two_paths:
                made, heard = send(strength_beams(scenario, channels[0], user))
                gain = strength(scenario, channels[0], user, made, _sinr(heard, user))
            if gain is None:
                found.warnings.append(
                    f"user {user}'s SINR gives its channel's shape but not its strength, "
                    "which is taken from the scenario"
                )
            channels *= np.sqrt(gain or 1)

    def _send(
        self, beams: Beams, scenario: Scenario, calibration: Calibration | None, first: int
    ) -> tuple[Beams, list[DwellLog]]:
        """Returns the beams in a codebook's terms, which the calibration has yet to correct."""
        sent = measuring_beams(beams, calibration, scenario, self.info)
        frequency_mhz = scenario.array.frequency_mhz
        dwell_s = _dwell_s(self.info)
        made, logs = measure_with(self._rig, sent, frequency_mhz, first, dwell_s, sounding=True)
        return made.through(calibration.gains()) if calibration else made, logs


def _fitted(
    sent: Beams, logs: list[DwellLog], user: int, direct: bool, two_paths: bool
) -> Estimate:
    if direct:
        heard = [_entry(dwell.receptions, user) for dwell in logs]
        received = np.array([(r.own, r.sensing) if r else (np.nan, np.nan) for r in heard])
    else:
        received = _sinr(logs, user)
    known = np.isfinite(received.reshape(len(logs), -1)).all(axis=1)
    if known.mean() < 0.8 or not received[known].any():
        raise SoundingError(f"user {user} was not heard throughout the sounding. {_REMEDY}")
    others = np.delete(sent.comm, user, axis=1)
    weights = np.concatenate([sent.comm[:, [user]], sent.sensing[:, None], others], axis=1)
    repeat = np.arange(len(logs)) * REPEATS // len(logs)
    data = Measurements(weights[known], received[known], repeat[known], two_paths)
    if data.is_off_scale:
        raise SoundingError(
            f"user {user}'s probe reported little but its lowest or highest SINR, and a "
            f"sounding needs a scale that covers 0 to 10 dB. {_REMEDY}"
        )
    found = estimate_channel(data)
    if not (error_db := to_db(found.relative_error)) <= _USELESS_DB or found.misfit > _MOST_MISFIT:
        raise SoundingError(
            f"what user {user} received fits no single channel (the passes differ by "
            f"{error_db:.0f} dB, and {found.misfit:.0%} of the power is unexplained). {_REMEDY}"
        )
    return found


def _suffice(pilots: Sequence[Pilot] | None) -> bool:
    """Two show their scatter, and more air time would not improve a design."""
    return sum(pilot.error_db <= _FINE_PILOT_DB for pilot in pilots or ()) >= 2


def _averaged(pilots: list[Pilot], user: int) -> Estimate:
    """Its error is from the pilots' scatter, or from what they state if that is more."""
    if len(pilots) < 2:
        raise SoundingError(f"user {user} was not heard throughout the sounding. {_REMEDY}")
    each = np.array([pilot.channel for pilot in pilots])
    each *= np.exp(-1j * np.angle(each @ each[0].conj()))[:, None]
    mean = each.mean(axis=0)
    scatter = power(each - mean).sum() / (len(each) - 1) / power(mean).sum().clip(1e-300)
    stated = np.mean([from_db(pilot.error_db) for pilot in pilots])
    if not (error := float(max(scatter, stated)) / len(each)) <= from_db(_USELESS_DB):
        raise SoundingError(
            f"what user {user} received fits no single channel (its pilots differ by "
            f"{to_db(error):.0f} dB). {_REMEDY}"
        )
    return Estimate(mean[None], error, 0.0)


def _dwell_s(info: RigInfo) -> float:
    if info.separate_comm:
        return _DWELL_BESIDE_READER_S
    return PILOT_DWELL_S if info.gives_pilots else _DWELL_S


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
