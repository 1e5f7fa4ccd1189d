"""One dwell's reads and the users' measurements, gathered from a rig's devices."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from threading import Event
from typing import TypeVar

from reader_ctl.control.devices import Clock, Dwell
from reader_ctl.control.rig.file import Parts
from reader_ctl.errors import ReaderCtlError
from reader_ctl.runs.records import DwellLog, Frames, Pilot, Read, Reception

T = TypeVar("T")
_CARRIER_POLL_S = 0.002


@dataclass(frozen=True)
class _Measured:
    """The fields of `DwellLog` that the probes fill."""

    user_sinr_db: tuple[float | None, ...] = ()
    receptions: tuple[Reception | None, ...] = ()
    pilots: tuple[tuple[Pilot, ...], ...] = ()
    frames: tuple[Frames | None, ...] = ()


def listen(parts: Parts, clock: Clock, dwell: Dwell) -> DwellLog:
    """With the codeword on the air."""
    start_s = clock.now_s()
    reads: Sequence[Read] = ()
    if parts.probes and parts.separate_reader:
        reads, measured = _read_and_measure_meanwhile(parts, dwell)
    elif dwell.sounding:  # The front end's own carrier is on already.
        _begin(parts, dwell)
        measured = _measure(parts, dwell)
        clock.sleep(max(start_s + dwell.duration_s - clock.now_s(), 0))
    else:
        _begin(parts, dwell)
        reads = parts.reader.read(dwell)
        measured = _measure(parts, dwell)
    return DwellLog(
        number=dwell.number,
        codeword=dwell.codeword,
        start_s=start_s,
        end_s=clock.now_s(),
        power_dbm=dwell.power_dbm,
        reads=tuple(map(_plain, reads)),
        sensitivity_dbm=_number(parts.reader.sensitivity_dbm),
        **vars(measured),
    )


def _read_and_measure_meanwhile(parts: Parts, dwell: Dwell) -> tuple[Sequence[Read], _Measured]:
    """A separate reader's carrier is on only while it reads."""
    over = Event()
    with ThreadPoolExecutor(1) as beside:
        measuring = beside.submit(_measure_under_carrier, parts, dwell, over)
        try:
            reads = parts.reader.read(dwell)
        except BaseException:
            over.set()
            with suppress(ReaderCtlError):  # Not only once the probes have finished.
                parts.devices["reader"].mute()
            raise
        over.set()
        return reads, measuring.result()


def _measure_under_carrier(parts: Parts, dwell: Dwell, over: Event) -> _Measured:
    """Nothing, unless the reader's carrier was on throughout."""
    carrier = parts.reader.carrier_on
    while carrier and not carrier.wait(_CARRIER_POLL_S) and not over.is_set():
        pass
    if not (dwell.sounding or over.is_set()) and all(p.listens_throughout for p in parts.probes):
        _begin(parts, dwell)
        over.wait()
        return _measure(parts, dwell)
    quarter_s = min(dwell.duration_s, dwell.singulation.quiet_s or math.inf) / 4
    if over.wait(quarter_s):
        return _Measured()
    # A probe listens for as long as a sounding dwell lasts, and must end before the carrier does.
    heard = replace(dwell, duration_s=quarter_s) if dwell.sounding else dwell
    _begin(parts, heard)
    measured = _measure(parts, heard)
    too_late = not carrier.is_set() if carrier else dwell.sounding and over.is_set()
    return _Measured() if too_late else measured


def _begin(parts: Parts, dwell: Dwell) -> None:
    for probe in parts.probes:
        probe.begin(dwell)


def _measure(parts: Parts, dwell: Dwell) -> _Measured:
    sinr_db: dict[int, float | None] = {}
    receptions: dict[int, Reception] = {}
    pilots: dict[int, tuple[Pilot, ...]] = {}
    frames: dict[int, Frames] = {}
    for probe in parts.probes:
        probe.end(dwell)
    for probe in parts.probes:
        if dwell.sounding and (received := probe.receive(dwell)):
            receptions |= {u: Reception(*map(complex, pair)) for u, pair in received.items()}
        else:
            sinr_db |= {user: _number(db) for user, db in probe.measure(dwell).items()}
            frames |= probe.frames(dwell)
        pilots |= {user: tuple(found) for user, found in probe.pilots(dwell).items() if found}
    return _Measured(
        user_sinr_db=_by_user(sinr_db),
        receptions=_by_user(receptions),
        pilots=tuple(found or () for found in _by_user(pilots)),
        frames=_by_user(frames),
    )


def _by_user(found: dict[int, T]) -> tuple[T | None, ...]:
    return tuple(found.get(user) for user in range(max(found, default=-1) + 1))


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _plain(read: Read) -> Read:
    """In Python's own numbers: SQLite would store NumPy's as bytes, and JSON has no NaN."""
    epc, time_s, dwell, *measured = read
    dwell, antenna = (None if n is None else int(n) for n in (dwell, read.antenna))
    rssi_dbm, phase_deg, frequency_hz = map(_number, measured)
    return Read(epc, float(time_s), dwell, rssi_dbm, phase_deg, frequency_hz, antenna)
