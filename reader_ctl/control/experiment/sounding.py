"""Measuring the users' channels through a rig."""

import logging
from functools import partial
from pathlib import Path

import numpy as np

from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.analysis.sounding.beams import (
    codewords_per_pass,
    sounding_beams,
    strength,
    strength_beams,
)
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
from reader_ctl.control.experiment.sounded import (
    Sounded,
    doubts_of,
    from_beams,
    from_pilots,
    of_user,
    pilots_suffice,
    sinr_of,
)
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig, RigInfo, require_permission
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import InputError
from reader_ctl.files.sounding import SoundingFile
from reader_ctl.model.beams import Beams
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Scenario, unsounded
from reader_ctl.model.sounding import REPEATS
from reader_ctl.model.units import power, to_db
from reader_ctl.runs.records import DwellLog

_DWELL_S, _DWELL_BESIDE_READER_S = 0.002, 0.06  # A reader's carrier must outlast the probe.
log = logging.getLogger(__name__)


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
        direct = tuple(of_user(heard.receptions, user) is not None for user in users)
        reports = heard.receptions, heard.user_sinr_db, tuple(p or None for p in heard.pilots)
        silent = [user for user in users if all(of_user(of, user) is None for of in reports)]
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
            found.warnings += doubts_of(user, found.error_db[user], level_db)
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
            if all(
                pilots_suffice(of_user(dwell.pilots, user)) for user in range(len(scenario.users))
            ):
                break
        rig.mute()
        found.note_on_air(logs, self.info)
        found.conditions = rig.conditions()
        for user in range(len(scenario.users)):
            pilots = [pilot for dwell in logs for pilot in of_user(dwell.pilots, user) or ()]
            found.note_user(user, partial(from_pilots, pilots, user))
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
            found.note_user(user, partial(from_beams, sent, logs, user, is_direct, two_paths))

        modelled = power(user_channels(unsounded(scenario))).sum(axis=1)
        for user in np.flatnonzero(found.heard & ~np.array(direct)).tolist():
            channels = found.channels[user]  # An SINR gives only their shape.
            channels *= np.sqrt(modelled[user] / power(channels[0]).sum())
            gain = None
            if not two_paths:
                made, heard = send(strength_beams(scenario, channels[0], user))
                gain = strength(scenario, channels[0], user, made, sinr_of(heard, user))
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


def _dwell_s(info: RigInfo) -> float:
    if info.separate_comm:
        return _DWELL_BESIDE_READER_S
    return PILOT_DWELL_S if info.gives_pilots else _DWELL_S
