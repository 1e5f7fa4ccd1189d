"""The dwell loops of calibrations and soundings, and how their dwells are numbered."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from reader_ctl.control.devices import Singulation
from reader_ctl.control.rig.interface import Rig
from reader_ctl.model.beams import Beams
from reader_ctl.runs.records import DwellLog

_RIGS_OWN = Singulation()
"""In the plan's session a measurement would silence tags, which the run would then never read."""
MAX_DWELLS = 10_000_000
"""A run's own dwells are numbered below this, and those of its measurements above."""
MAX_CALIBRATION_DWELLS = 10_000
_MAX_SOUNDING_DWELLS, _SOUNDINGS = 2_000, 1_000_000
_CODEWORDS_PER_UPLOAD = 128
PILOT_DWELL_S = 0.02
_MOST_PILOT_DWELLS = 25
"""A user that gives no pilots in half a second is out of reach."""


def first_calibration_dwell(calibration: int) -> int:
    return MAX_DWELLS + calibration * MAX_CALIBRATION_DWELLS


def first_sounding_dwell(sounding: int) -> int:
    return 2 * MAX_DWELLS + sounding % _SOUNDINGS * _MAX_SOUNDING_DWELLS


def pilots_since(dwell: DwellLog, time_s: float) -> DwellLog:
    """Without those sent before an upload or a retune, which may still be on their way."""
    fresh = (tuple(pilot for pilot in own if pilot.time_s >= time_s) for own in dwell.pilots)
    return replace(dwell, pilots=tuple(fresh))


def listen_for_pilots(
    rig: Rig, codeword: int, wanted: list[int], sounding: int
) -> Iterator[DwellLog]:
    """Sounding dwells on one codeword, until each user has its `wanted` pilots, or time is up."""
    missing = list(wanted)
    began_s = math.inf
    for number in range(_MOST_PILOT_DWELLS):
        own_number = first_sounding_dwell(sounding) + number
        dwell = rig.dwell(own_number, codeword, PILOT_DWELL_S, True, _RIGS_OWN)
        began_s = min(began_s, dwell.start_s)
        dwell = pilots_since(dwell, began_s)
        yield dwell
        for user, pilots in enumerate(dwell.pilots[: len(wanted)]):
            missing[user] -= len(pilots)
        if max(missing) <= 0:
            return


def measure_with(
    rig: Rig,
    beams: Beams,
    frequency_mhz: float,
    first: int,
    dwell_s: float,
    *,
    sounding: bool = False,
    on_dwell: Callable[[DwellLog], None] = lambda log: None,
) -> tuple[Beams, list[DwellLog]]:
    """Upload and send each codeword once, then mute. Returns the beams as made, and the logs."""
    made, logs = [], []
    for start in range(0, len(beams), _CODEWORDS_PER_UPLOAD):
        batch = beams.take(slice(start, start + _CODEWORDS_PER_UPLOAD))
        made.append(rig.upload(batch, frequency_mhz * 1e6))
        for codeword in range(len(batch)):
            log = rig.dwell(first + start + codeword, codeword, dwell_s, sounding, _RIGS_OWN)
            logs.append(log)
            on_dwell(log)
    rig.mute()
    return Beams.joined(made), logs
