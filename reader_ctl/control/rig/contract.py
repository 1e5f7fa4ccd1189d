"""The contract that every driver must keep, as a check that a driver's own tests can call."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from reader_ctl.control.devices import Context, Dwell
from reader_ctl.control.experiment.plan import reference_tags
from reader_ctl.control.regulation.limits import within_levels
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig, require_permission
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import ReaderCtlError
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import at_full_power
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.runs.records import DwellLog, Read

_DWELL_S = 0.1
_CLOCK_SLACK_S = 0.25


def check_rig(
    rig: str | Path,
    scenario: Scenario,
    tags: Sequence[Tag] | str | Path,
    *,
    transmit: bool = False,
) -> None:
    """Put a rig's drivers through their life cycle, and raise ReaderCtlError at the first breach.

    The nearest of `tags` must really be there, and well within reach.
    """
    placed = reference_tags(tags, scenario.region.z_m)
    tag = placed[np.linalg.norm(tag_points(placed), axis=1).argmin()]
    devices = load_rig(rig, transmit=transmit)
    require_permission(devices.origin, transmit)
    devices.mute()
    devices.close()
    for first in (0, 10):  # The second round stands for the reconnection after a fault.
        with opened(devices):
            _one_round(devices, Context(scenario, placed), tag, first)
        devices.mute()
        devices.close()


def _require(kept: object, rule: str) -> None:
    if not kept:
        raise ReaderCtlError(f"driver contract: {rule}")


def _one_round(rig: Rig, context: Context, tag: Tag, first: int) -> None:
    info, scenario = rig.prepare(context), context.scenario
    try:
        json.dumps(info.devices, allow_nan=False)
    except (TypeError, ValueError) as error:
        _require(False, f"a snapshot must hold only JSON values: {error}")

    # Codeword 0 points at the tag, and codeword 1 has a null there.
    elements = scenario.array.elements
    towards = np.exp(-1j * np.angle(channels(scenario, tag_points([tag]))[0]))
    sensing = np.array([towards, towards * np.exp(2j * np.pi * np.arange(elements) / elements)])
    asked = at_full_power(
        scenario.array, Beams(sensing, np.zeros((2, len(scenario.users), elements), complex))
    )
    if info.limits:
        asked = within_levels(info.limits, scenario.array, asked)
    frequency_hz = scenario.array.frequency_mhz * 1e6
    made = rig.upload(asked, frequency_hz)
    _require(
        (made.sensing.shape, made.comm.shape) == (asked.sensing.shape, asked.comm.shape),
        "upload must return beams of the shape that it was given",
    )
    _require(
        (made.total_power_w <= 1.03 * asked.total_power_w).all(),
        "upload must not put more power on the air than was asked",
    )

    logs = [rig.dwell(first + i, codeword, _DWELL_S) for i, codeword in enumerate((0, 1, 0, 1))]
    reads = [read for log in logs for read in log.reads]
    for read in reads:
        _check_read(read, {log.number: log for log in logs})
    _require(
        all(len(log.user_sinr_db) <= len(scenario.users) for log in logs),
        "a probe must number the users as the scenario does, from 0",
    )
    lit, dark, lit_again = (
        [r.rssi_dbm for r in reads if r.epc == tag.epc and r.dwell == first + i] for i in range(3)
    )
    _require(lit and lit_again, f"each dwell on a beam that points at {tag.epc} must read it")
    strong, weak = ([db for db in levels if db is not None] for levels in (lit, dark))
    _require(
        elements == 1 or not dark or not strong or np.median(weak) < np.median(strong) - 6,
        "select must change the beam: the tag was as strong in a null as in the main lobe",
    )

    if isinstance(rig, LocalRig) and "reader" in rig.parts.devices:
        rig.dwell(first + 4, 0, _DWELL_S)
        rig.mute()
        late = rig.parts.reader.read(Dwell(first + 5, 0, _DWELL_S, frequency_hz, logs[0].power_dbm))
        _require(all(r.dwell != first + 5 for r in late), "a muted front end must wake no tag")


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
