"""A rig whose devices hang on this host. Permission and limits are enforced here."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event
from typing import Any, TypeVar

import numpy as np

from reader_ctl.control.devices import Context, Device, Dwell
from reader_ctl.control.regulation.airtime import Airtime
from reader_ctl.control.regulation.limits import check_beams
from reader_ctl.control.rig.file import Parts
from reader_ctl.control.rig.interface import MAX_DWELL_S, RigInfo, require_permission
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl.model.scenario import Array, Scenario
from reader_ctl.model.units import Floats, from_db, power, to_db
from reader_ctl.runs.records import DwellLog, Origin, Read, Reception

T = TypeVar("T")


class LocalRig:
    def __init__(self, parts: Parts, transmit: bool) -> None:
        self.parts = parts
        self._transmit = transmit
        self._clock = parts.devices["front_end"].clock
        self._scenario: Scenario | None = None
        self._airtime: Airtime | None = None
        self._frequency_hz = 0.0
        self._power_dbm: list[float] = []

    @property
    def origin(self) -> Origin:
        return self.parts.origin

    def open(self) -> None:
        # One that fails to open must not keep the others from being muted.
        self._on_every_device(lambda device: device.open())

    def snapshot(self) -> dict[str, Any]:
        return {
            name: {
                "driver": type(device).__name__,
                "settings": device.settings.model_dump(mode="json", exclude_none=True),
                **device.snapshot(),
            }
            for name, device in self.parts.devices.items()
        }

    def prepare(self, context: Context) -> RigInfo:
        limits, reader = self.parts.limits, self.parts.reader
        context = replace(
            context,
            max_on_s=limits.rest.max_on_s if limits and limits.rest else None,
            limits=limits,
            antennas=self.parts.front_end.antennas,
        )
        self._power_dbm = []
        for device in self.parts.devices.values():
            device.prepare(context)
        if context.record_folder and not reader.records:
            raise InputError("this rig's reader gives no samples to record; leave out --record")
        if limits and limits.hopping and not reader.hops and not context.tags:
            raise InputError(
                f"{limits.region} limits the time on each channel, and this reader doesn't hop: a "
                "search for unknown tags could overstay. List the tags, or work under region "
                '"shielded" or "licensed"'
            )
        self._scenario = context.scenario
        if limits and (self._airtime is None or self.origin == "simulated"):
            self._airtime = Airtime(limits, reader.hops)  # Real air time outlives a controller.
        return RigInfo(
            origin=self.origin,
            now_s=self._clock.now_s(),
            limits=limits,
            shortest_dwell_s=reader.shortest_dwell_s,
            hops=reader.hops,
            remembers=reader.remembers,
            devices=self.snapshot(),
            channels_hz=reader.channels_hz,
            bandwidth_hz=(self.parts.comm or self.parts.front_end).bandwidth_hz,
            antennas=context.antennas,
            has_probe=bool(self.parts.probes),
            separate_comm=self.parts.comm is not None,
        )

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        require_permission(self.origin, self._transmit)
        if self._scenario is None:
            raise InputError("the rig must be prepared before an upload")
        parts = self.parts
        array = self._scenario.at_frequency(frequency_hz / 1e6).array
        if parts.limits:
            check_beams(parts.limits, array, beams)
        self.mute()
        self._power_dbm = []
        made = parts.front_end.upload(beams, frequency_hz)
        if parts.comm:
            alone = parts.comm.upload(Beams(0 * beams.sensing, beams.comm), frequency_hz)
            made = replace(made, comm=alone.comm)
        if made.drive_w is not None:
            made = self._driven(array, beams, made, made.drive_w)
        port_w = power(made.sensing).sum(axis=1) if made.drive_w is None else made.drive_w
        self._frequency_hz, self._power_dbm = frequency_hz, (to_db(port_w) + 30).tolist()
        return made

    def _driven(self, array: Array, asked: Beams, made: Beams, drive_w: Floats) -> Beams:
        """`made` at a power that the reader has, and with no more sensing power than asked."""
        wanted, shaped = (Beams(b.sensing, 0 * b.comm) for b in (asked, made))
        excess = np.maximum(
            shaped.total_power_w / wanted.total_power_w.clip(1e-30),
            peak_eirp_w(array, shaped) / peak_eirp_w(array, wanted).clip(1e-30),
        )
        # The allowance keeps rounding from costing a whole step of the reader's table.
        wanted_dbm = to_db(drive_w / np.maximum(excess, 1)) + 30 + 1e-9
        given_dbm = np.array([self.parts.reader.nearest_power_dbm(p) for p in wanted_dbm], float)
        if not (given_dbm <= wanted_dbm + 1e-3).all():
            raise InputError("the reader's driver offers more power than a codeword takes")
        given_w = from_db(given_dbm - 30)
        return Beams(
            made.sensing * np.sqrt(given_w / drive_w.clip(1e-300))[:, None], made.comm, given_w
        )

    def conditions(self) -> dict[str, float]:
        front_ends = filter(None, (self.parts.comm, self.parts.front_end))
        return {key: float(value) for f in front_ends for key, value in f.conditions().items()}

    def dwell(
        self, number: int, codeword: int, duration_s: float, sounding: bool = False
    ) -> DwellLog:
        if not 0 <= codeword < len(self._power_dbm):
            raise InputError(f"codeword {codeword} has not been uploaded")
        if not 0 < duration_s <= MAX_DWELL_S:
            raise InputError(f"a dwell must last more than 0 and at most {MAX_DWELL_S:g} s")
        parts, clock, airtime = self.parts, self._clock, self._airtime
        if not sounding or "reader" in parts.devices:
            duration_s = max(duration_s, parts.reader.shortest_dwell_s)
        antenna = parts.front_end.antennas[codeword] if parts.front_end.antennas else None
        power_dbm = self._power_dbm[codeword]
        dwell = Dwell(
            number, codeword, duration_s, self._frequency_hz, power_dbm, antenna, sounding
        )
        if airtime and (
            rest_s := airtime.rest_before_s(clock.now_s(), duration_s, dwell.frequency_hz)
        ):
            self.mute()
            clock.sleep(rest_s)
        on_air_s = clock.now_s()
        try:
            parts.front_end.select(codeword)
            if parts.comm:
                parts.comm.select(codeword)
            log = self._listen(dwell)
            parts.front_end.confirm()
            return log
        finally:
            if airtime:
                airtime.spent(on_air_s, clock.now_s(), dwell.frequency_hz)

    def _listen(self, dwell: Dwell) -> DwellLog:
        parts = self.parts
        start_s = self._clock.now_s()
        if parts.probes and "reader" in parts.devices:
            # A separate reader's carrier is on only while it reads, so measure meanwhile.
            over = Event()
            with ThreadPoolExecutor(1) as beside:
                measuring = beside.submit(
                    lambda: ((), ()) if over.wait(dwell.duration_s / 4) else self._measure(dwell)
                )
                try:
                    reads = parts.reader.read(dwell)
                finally:
                    over.set()
                sinr_db, receptions = measuring.result()
        elif dwell.sounding:  # The front end's own carrier is on already.
            reads, (sinr_db, receptions) = (), self._measure(dwell)
            self._clock.sleep(max(start_s + dwell.duration_s - self._clock.now_s(), 0))
        else:
            reads = parts.reader.read(dwell)
            sinr_db, receptions = self._measure(dwell)
        end_s = self._clock.now_s()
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

    def _measure(
        self, dwell: Dwell
    ) -> tuple[tuple[float | None, ...], tuple[Reception | None, ...]]:
        sinr_db: dict[int, float | None] = {}
        receptions: dict[int, Reception] = {}
        for probe in self.parts.probes:
            if dwell.sounding and (received := probe.receive(dwell)):
                receptions |= {u: Reception(*map(complex, pair)) for u, pair in received.items()}
            else:
                sinr_db |= {user: _number(db) for user, db in probe.measure(dwell).items()}
        return _by_user(sinr_db), _by_user(receptions)

    def mute(self) -> None:
        self._on_every_device(lambda device: device.mute())

    def close(self) -> None:
        self._power_dbm = []
        self._on_every_device(lambda device: device.close())

    def _on_every_device(self, act: Callable[[Device[Any]], None]) -> None:
        failures: list[tuple[str, Exception]] = []
        for name, device in self.parts.devices.items():
            try:
                act(device)
            except Exception as error:
                failures.append((name, error))
        if failures:
            first = failures[0][1]
            kind = InputError if isinstance(first, InputError) else DeviceError
            raise kind("; ".join(f"{name}: {error}" for name, error in failures)) from first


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
