"""One dwell's reads and the users' measurements, gathered from a rig's devices."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from typing import TypeVar

from reader_ctl.control.devices import Clock, Dwell
from reader_ctl.control.rig.file import Parts
from reader_ctl.errors import ReaderCtlError
from reader_ctl.runs.records import DwellLog, Read, Reception

T = TypeVar("T")
_Measured = tuple[tuple[float | None, ...], tuple[Reception | None, ...]]


def listen(parts: Parts, clock: Clock, dwell: Dwell) -> DwellLog:
    """With the codeword on the air."""
    start_s = clock.now_s()
    if parts.probes and "reader" in parts.devices:
        # A separate reader's carrier is on only while it reads, so measure meanwhile.
        over = Event()
        with ThreadPoolExecutor(1) as beside:
            measuring = beside.submit(_measure_meanwhile, parts, dwell, over)
            try:
                reads = parts.reader.read(dwell)
            except BaseException:
                over.set()
                with suppress(ReaderCtlError):  # Not only once the probes have finished.
                    parts.devices["reader"].mute()
                raise
            over.set()
            sinr_db, receptions = measuring.result()
    elif dwell.sounding:  # The front end's own carrier is on already.
        reads, (sinr_db, receptions) = (), _measure(parts, dwell)
        clock.sleep(max(start_s + dwell.duration_s - clock.now_s(), 0))
    else:
        reads = parts.reader.read(dwell)
        sinr_db, receptions = _measure(parts, dwell)
    end_s = clock.now_s()
    return DwellLog(
        dwell.number,
        dwell.codeword,
        start_s,
        end_s,
        dwell.power_dbm,
        tuple(map(_plain, reads)),
        sinr_db,
        receptions,
        _number(parts.reader.sensitivity_dbm),
    )


def _measure_meanwhile(parts: Parts, dwell: Dwell, over: Event) -> _Measured:
    """Nothing, unless the reader's carrier was on throughout."""
    carrier = parts.reader.carrier_on
    while carrier and not carrier.wait(0.002) and not over.is_set():
        pass
    if over.wait(dwell.duration_s / 4):
        return (), ()
    measured = _measure(parts, dwell)
    too_late = not carrier.is_set() if carrier else dwell.sounding and over.is_set()
    return ((), ()) if too_late else measured


def _measure(parts: Parts, dwell: Dwell) -> _Measured:
    sinr_db: dict[int, float | None] = {}
    receptions: dict[int, Reception] = {}
    for probe in parts.probes:
        if dwell.sounding and (received := probe.receive(dwell)):
            receptions |= {u: Reception(*map(complex, pair)) for u, pair in received.items()}
        else:
            sinr_db |= {user: _number(db) for user, db in probe.measure(dwell).items()}
    return _by_user(sinr_db), _by_user(receptions)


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
