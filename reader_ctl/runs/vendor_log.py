"""The reads in a log from Impinj ItemTest, `sllurp log`, or any table with times and EPCs."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.table import Row, read_rows
from reader_ctl.files.tags import EPC_SPELLINGS, MAX_TABLE_BYTES, epc_of
from reader_ctl.files.times import Stamp, parse_stamp

_COLUMNS = {
    "epc": EPC_SPELLINGS,
    "timestamp": ("time", "time_s", "date_time", "timestamp_utc"),
    "rssi": ("rssi_dbm", "peak_rssi", "peak_rssi_dbm"),
    "frequency": ("frequency_mhz", "frequency_khz", "frequency_hz"),
    "phase_deg": (),
    "phase_angle": ("phase_rad",),
}

log = logging.getLogger(__name__)


@dataclass(slots=True)
class LoggedRead:
    epc: str
    stamp: Stamp
    rssi_dbm: float | None
    phase_deg: float | None
    frequency_hz: float | None


def read_log(path: Path) -> list[LoggedRead]:
    reads: list[LoggedRead] = []
    angles: list[tuple[LoggedRead, float]] = []
    for row in read_rows(path, _COLUMNS, ["epc", "timestamp"], MAX_TABLE_BYTES):
        read = LoggedRead(epc_of(row), _stamp(row), _rssi(row), row.number("phase_deg"), _hz(row))
        reads.append(read)
        if (angle := row.number("phase_angle")) is not None:
            angles.append((read, angle))
    if not reads:
        raise InputError(f"{path}: holds no reads")
    # ItemTest writes radians under this heading; other tools write degrees or 4096ths of a turn.
    if any(abs(angle) > 6.3 for _, angle in angles):
        log.warning("%s: the phase is not in radians, so it is left out; head it phase_deg", path)
    else:
        for read, angle in angles:
            read.phase_deg = math.degrees(angle)
    return reads


def _stamp(row: Row) -> Stamp:
    written = row.cells.get("timestamp", "")
    try:
        return parse_stamp(written)
    except ValueError as error:
        raise row.refuse(f"the time {written[:40]!r} cannot be read: {error}") from error


def _rssi(row: Row) -> float | None:
    rssi = row.number("rssi")
    if rssi is not None and -12_000 <= rssi <= -1000:  # Impinj's fine RSSI is in hundredths.
        return rssi / 100
    if rssi is not None and not -150 <= rssi <= 20:
        raise row.refuse(f"the RSSI {rssi:g} is not a level in dBm")
    return rssi


def _hz(row: Row) -> float | None:
    frequency = row.number("frequency")
    if not frequency:
        return None
    for hz in (frequency * 1e6, frequency * 1e3, frequency):
        if 1e8 <= hz < 1e10:
            return hz
    raise row.refuse(f"the frequency {frequency:g} is not a UHF channel in MHz, kHz or Hz")
