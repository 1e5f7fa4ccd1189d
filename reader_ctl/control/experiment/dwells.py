"""The one dwell loop, for sweeps, calibrations and soundings, and how their dwells are numbered."""

from collections.abc import Callable, Iterator

from reader_ctl.control.rig.interface import Rig
from reader_ctl.model.beams import Beams
from reader_ctl.runs.records import DwellLog

MAX_DWELLS = 10_000_000
"""A run's own dwells are numbered below this, and those of its measurements above."""
MAX_CALIBRATION_DWELLS = 10_000
_MAX_SOUNDING_DWELLS, _SOUNDINGS = 2_000, 1_000_000
_CODEWORDS_PER_UPLOAD = 128


def first_calibration_dwell(calibration: int) -> int:
    return MAX_DWELLS + calibration * MAX_CALIBRATION_DWELLS


def first_sounding_dwell(sounding: int) -> int:
    return 2 * MAX_DWELLS + sounding % _SOUNDINGS * _MAX_SOUNDING_DWELLS


def dwell_on(
    rig: Rig, codewords: range, first: int, dwell_s: float, sounding: bool = False
) -> Iterator[DwellLog]:
    """One dwell on each of these uploaded codewords. Codeword 0 has the dwell number `first`."""
    for codeword in codewords:
        yield rig.dwell(first + codeword, codeword, dwell_s, sounding)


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
        for log in dwell_on(rig, range(len(batch)), first + start, dwell_s, sounding):
            logs.append(log)
            on_dwell(log)
    rig.mute()
    return Beams.joined(made), logs
