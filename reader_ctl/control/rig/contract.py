"""The contract that every driver must keep, as a check that a driver's own tests can call."""

import json
import re
from pathlib import Path

import numpy as np

from reader_ctl.control.devices import Context, Dwell
from reader_ctl.control.experiment.plan import reference_tags
from reader_ctl.control.experiment.power_control import measuring_beams
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig, RigInfo, require_permission
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import ReaderCtlError
from reader_ctl.files.scenario import ScenarioLike, as_scenario
from reader_ctl.files.tags import TagsLike
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import at_full_power
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Complexes, watts
from reader_ctl.runs.records import DwellLog, Read

_DWELL_S = 0.1
_CLOCK_SLACK_S = 0.25
_PORTS_TRIED = 4


def check_rig(
    rig: str | Path,
    scenario: ScenarioLike,
    tags: TagsLike,
    *,
    transmit: bool = False,
) -> None:
    """Put a rig's drivers through their life cycle, and raise ReaderCtlError at the first breach.

    Args:
        rig: The rig file that names the drivers.
        scenario: The array that they are tried with.
        tags: A tag list. Its nearest tag must really be there, and well within reach.
        transmit: Allow the rig to radiate.
    """
    scenario = as_scenario(scenario)
    placed = reference_tags(tags, scenario.region.height_m)
    tag = placed[np.linalg.norm(tag_points(placed), axis=1).argmin()]
    devices = load_rig(rig, transmit=transmit)
    require_permission(devices.origin, transmit)
    devices.mute()
    devices.close()
    for first in (0, 10_000):  # The second round stands for the reconnection after a fault.
        with opened(devices):
            _one_round(devices, Context(scenario, placed), tag, first)
        devices.mute()
        devices.close()


def _require(kept: object, rule: str) -> None:
    if not kept:
        raise ReaderCtlError(f"driver contract: {rule}")


def _one_round(rig: Rig, context: Context, tag: Tag, first: int) -> None:
    info = rig.prepare(context)
    scenario = context.scenario
    try:
        json.dumps(info.devices, allow_nan=False)
    except (TypeError, ValueError) as error:
        _require(False, f"a snapshot must hold only JSON values: {error}")
    towards = np.exp(-1j * np.angle(channels(scenario, tag_points([tag]))[0]))
    check = _check_ports if info.antennas else _check_steering
    check(rig, info, scenario, tag, towards, first)


def _check_steering(
    rig: Rig, info: RigInfo, scenario: Scenario, tag: Tag, towards: Complexes, first: int
) -> None:
    # Codeword 0 points at the tag, and codeword 1 has a null there.
    elements = scenario.array.elements
    null = towards * np.exp(2j * np.pi * np.arange(elements) / elements)
    _upload(rig, info, scenario, _at_full_power(scenario, np.array([towards, null])))
    logs = [rig.dwell(first + i, codeword, _DWELL_S) for i, codeword in enumerate((0, 1, 0, 1))]
    _check_logs(logs, scenario)
    lit, dark, lit_again = (_levels_dbm(logs, tag, first + i) for i in range(3))
    _require(lit and lit_again, f"each dwell on a beam that points at {tag.epc} must read it")
    strong, weak = ([db for db in levels if db is not None] for levels in (lit, dark))
    _require(
        elements == 1 or not dark or not strong or np.median(weak) < np.median(strong) - 6,
        "select must change the beam: the tag was as strong in a null as in the main lobe",
    )

    if isinstance(rig, LocalRig) and rig.parts.separate_reader:
        rig.dwell(first + 4, 0, _DWELL_S)
        rig.mute()
        frequency_hz = scenario.array.frequency_mhz * 1e6
        late = rig.parts.reader.read(Dwell(first + 5, 0, _DWELL_S, frequency_hz, logs[0].power_dbm))
        _require(all(r.dwell != first + 5 for r in late), "a muted front end must wake no tag")


def _check_ports(
    rig: Rig, info: RigInfo, scenario: Scenario, tag: Tag, towards: Complexes, first: int
) -> None:
    # Unless the ports are separate antennas, what they radiate is unknown here. Each then gets a
    # power that the limits allow both for all elements in phase and for one element alone.
    array = scenario.array
    ports = len(info.antennas)
    separate = array.orientations_deg is not None and ports == array.elements
    beams = _at_full_power(
        scenario, np.eye(ports, dtype=complex) if separate else np.tile(towards, (ports, 1))
    )
    if (cap_dbm := array.element_power_dbm) is not None:
        beams = beams.scaled(np.minimum(watts(cap_dbm) / beams.total_power_w, 1))
    _upload(rig, info, scenario, beams)
    logs: list[DwellLog] = []
    heard: list[DwellLog] = []
    for codeword in range(len(info.antennas)):
        logs.append(rig.dwell(first + codeword, codeword, _DWELL_S))
        heard = [log for log in logs if _levels_dbm(logs, tag, log.number)]
        if heard and len(logs) >= _PORTS_TRIED:
            break
    _require(heard, f"one of the ports must read {tag.epc}")
    best = max(heard, key=lambda log: max(db or -200 for db in _levels_dbm(logs, tag, log.number)))
    logs.append(rig.dwell(first + len(logs), best.codeword, _DWELL_S))
    _check_logs(logs, scenario)
    _require(
        _levels_dbm(logs, tag, logs[-1].number), f"a port that read {tag.epc} must do so again"
    )
    _require(
        all(read.antenna is not None for log in logs for read in log.reads),
        "on a ports rig each read must name its antenna",
    )


def _at_full_power(scenario: Scenario, sensing: Complexes) -> Beams:
    comm = np.zeros((len(sensing), len(scenario.users), scenario.array.elements), complex)
    return at_full_power(scenario.array, Beams(sensing, comm))


def _upload(rig: Rig, info: RigInfo, scenario: Scenario, beams: Beams) -> None:
    asked = measuring_beams(beams, None, scenario, info)
    made = rig.upload(asked, scenario.array.frequency_mhz * 1e6)
    _require(
        (made.sensing.shape, made.comm.shape) == (asked.sensing.shape, asked.comm.shape),
        "upload must return beams of the shape that it was given",
    )
    _require(
        (made.total_power_w <= 1.03 * asked.total_power_w).all(),
        "upload must not put more power on the air than was asked",
    )


def _levels_dbm(logs: list[DwellLog], tag: Tag, dwell: int) -> list[float | None]:
    """A late report is in the log of a later dwell."""
    return [r.rssi_dbm for log in logs for r in log.reads if (r.epc, r.dwell) == (tag.epc, dwell)]


def _check_logs(logs: list[DwellLog], scenario: Scenario) -> None:
    by_number = {log.number: log for log in logs}
    for log in logs:
        for read in log.reads:
            _check_read(read, by_number)
        _require(
            len(log.user_sinr_db) <= len(scenario.users),
            "a probe must number the users as the scenario does, from 0",
        )


def _check_read(read: Read, logs: dict[int, DwellLog]) -> None:
    _require(re.fullmatch("([0-9A-F]{2})*", read.epc), f"an EPC must be upper-case hex: {read}")
    _require(read.rssi_dbm is None or -150 < read.rssi_dbm < 20, f"RSSI must be in dBm: {read}")
    _require(read.frequency_hz is None or read.frequency_hz > 1e7, f"frequency is in Hz: {read}")
    if read.dwell is not None:
        _require(read.dwell in logs, f"Read.dwell must be the Dwell.number on the air: {read}")
        log = logs[read.dwell]
        _require(
            log.start_s - _CLOCK_SLACK_S <= read.time_s <= log.end_s + _CLOCK_SLACK_S,
            f"a read's time must lie in its dwell, on the rig's clock: {read}",
        )
