"""One dwell's reads and the users' measurements, gathered from a rig's devices."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from threading import Event
from typing import TypeVar

from reader_ctl.control.devices import Clock, Dwell, FrameProbe, UserProbe
from reader_ctl.control.rig.file import Parts
from reader_ctl.errors import ReaderCtlError
from reader_ctl.runs.records import DwellLog, Frames, Pilot, Read, Reception

T = TypeVar("T")
_CARRIER_POLL_S = 0.002


@dataclass
class _Measured:
    """What the probes have reported, by user."""

    sinr_db: dict[int, float | None] = field(default_factory=dict)
    receptions: dict[int, Reception] = field(default_factory=dict)
    pilots: dict[int, tuple[Pilot, ...]] = field(default_factory=dict)
    frames: dict[int, Frames] = field(default_factory=dict)

    def add(self, probes: Sequence[UserProbe], dwell: Dwell) -> None:
        for probe in probes:
            received = probe.receive(dwell) if dwell.sounding else {}
            for user, pair in received.items():
                self.receptions[user] = Reception(*map(complex, pair))
            if not received:
                self.sinr_db |= {user: _number(db) for user, db in probe.measure(dwell).items()}
            if isinstance(probe, FrameProbe):
                self.frames |= {} if received else probe.frames(dwell)
                self.pilots |= {
                    user: tuple(own) for user, own in probe.pilots(dwell).items() if own
                }


def capturing_probes(parts: Parts) -> list[FrameProbe]:
    """Those that capture the whole dwell, and work on it once the array is off the air."""
    return [p for p in parts.probes if isinstance(p, FrameProbe) and p.listens_throughout]


class Listening:
    """One dwell. Call `run`, which transmits, and then `log`, which needs no air time."""

    def __init__(self, parts: Parts, clock: Clock, dwell: Dwell) -> None:
        self._parts = parts
        self._clock = clock
        self._dwell = dwell
        self._capturing = capturing_probes(parts)
        self._sampling = [probe for probe in parts.probes if probe not in self._capturing]
        self._measured = _Measured()
        self._reads: Sequence[Read] = ()
        self._start_s = self._end_s = math.nan

    def run(self) -> None:
        parts = self._parts
        dwell = self._dwell
        # A sounding must hear a separate reader's carrier throughout, and so can't begin yet.
        waits_for_carrier = dwell.sounding and parts.separate_reader
        whole_dwell = [] if waits_for_carrier else self._capturing
        front_ends = list(filter(None, (parts.front_end, parts.comm)))
        for probe in whole_dwell:
            probe.begin(dwell)
        frames_sent = None
        if not self._sounded_at_once():
            for front_end in front_ends:
                front_end.select(dwell.codeword)
            self._start_s = self._clock.now_s()
            self._read()
            for front_end in front_ends:
                front_end.confirm()
            if capturing_probes(parts):
                frames_sent = front_ends[-1].stop_frames()
        self._end_s = self._clock.now_s()
        for probe in whole_dwell:
            probe.end(dwell, frames_sent)

    def log(self) -> DwellLog:
        dwell = self._dwell
        measured = self._measured
        measured.add(self._capturing, dwell)
        return DwellLog(
            number=dwell.number,
            codeword=dwell.codeword,
            start_s=self._start_s,
            end_s=self._end_s,
            power_dbm=dwell.power_dbm,
            reads=tuple(map(_plain, self._reads)),
            sensitivity_dbm=_number(self._parts.reader.sensitivity_dbm),
            user_sinr_db=_by_user(measured.sinr_db),
            receptions=_by_user(measured.receptions),
            pilots=tuple(found or () for found in _by_user(measured.pilots)),
            frames=_by_user(measured.frames),
        )

    def _sounded_at_once(self) -> bool:
        """In bursts of a set length, so that a slow host costs no air time."""
        parts = self._parts
        dwell = self._dwell
        is_alone = not (parts.separate_reader or parts.comm or self._sampling)
        if not (dwell.sounding and self._capturing and is_alone):
            return False
        self._start_s = self._clock.now_s()
        return parts.front_end.send_frames(dwell.codeword, dwell.duration_s)

    def _read(self) -> None:
        parts = self._parts
        dwell = self._dwell
        if parts.separate_reader and (self._sampling or (dwell.sounding and parts.probes)):
            self._read_and_measure_meanwhile()
        elif dwell.sounding:  # The front end's own carrier is on already.
            self._measured.add(self._sampling, dwell)
            self._clock.sleep(max(self._start_s + dwell.duration_s - self._clock.now_s(), 0))
        else:
            self._reads = parts.reader.read(dwell)
            self._measured.add(self._sampling, dwell)

    def _read_and_measure_meanwhile(self) -> None:
        """A separate reader's carrier is on only while it reads."""
        over = Event()
        with ThreadPoolExecutor(1) as beside:
            measuring = beside.submit(self._measure_under_carrier, over)
            try:
                self._reads = self._parts.reader.read(self._dwell)
            except BaseException:
                over.set()
                with suppress(ReaderCtlError):  # Not only once the probes have finished.
                    self._parts.devices["reader"].mute()
                raise
            over.set()
            if not measuring.result():
                self._discard()

    def _measure_under_carrier(self, over: Event) -> bool:
        """False unless the reader's carrier was on throughout."""
        dwell = self._dwell
        carrier = self._parts.reader.carrier_on
        while carrier and not carrier.wait(_CARRIER_POLL_S) and not over.is_set():
            pass
        quarter_s = min(dwell.duration_s, dwell.singulation.quiet_s or math.inf) / 4
        if over.wait(quarter_s):
            return False
        if not dwell.sounding:
            self._measured.add(self._sampling, dwell)
            return carrier is None or carrier.is_set()
        # A probe listens for as long as a sounding dwell lasts, and must end before the carrier.
        heard = replace(dwell, duration_s=quarter_s)
        for probe in self._capturing:
            probe.begin(heard)
        self._measured.add(self._sampling, heard)
        for probe in self._capturing:
            probe.end(heard, None)
        return carrier.is_set() if carrier else not over.is_set()

    def _discard(self) -> None:
        """What was measured without the reader's carrier."""
        self._measured = _Measured()
        if self._dwell.sounding:
            self._capturing = []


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
