"""One radio through SoapySDR. Nothing is assumed of it: all is set, and read back."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from reader_ctl.errors import DeviceError, InputError
from reader_ctl.gen2.waveform import Array
from reader_ctl_drivers.sdr.radio import Capabilities, Radio
from reader_ctl_drivers.sdr.soapy.controls import Controls
from reader_ctl_drivers.sdr.soapy.library import NOT_SUPPORTED, RX, TX, Handle, Stream
from reader_ctl_drivers.sdr.soapy.settings import RadioSettings, TransmitSettings, parse_args
from reader_ctl_drivers.sdr.soapy.streams import Burst, Instant, Receiver, StreamFault

_MAX_SAMPLES = 2**18
_ATTEMPTS = 5
_MOST_LATENCY_S = 0.5
_GUARD_S = 0.2e-3
"""Longer than the delay through the converters, so that a capture lies within its burst."""

T = TypeVar("T")

log = logging.getLogger(__name__)


class SoapyRadio(Radio):
    """It only receives, unless its settings are a transmitter's."""

    def __init__(self, settings: RadioSettings, folder: Path) -> None:
        self.name, self._settings = settings.args, settings
        self._module = (folder / settings.module).resolve() if settings.module else None
        self._controls: Controls | None = None
        self._streams = ExitStack()
        self._sender: Stream | None = None
        self._receiver: Receiver | None = None
        self._burst: Burst | None = None
        self._loop: Array | None = None
        self._frequency_hz: float | None = None
        self._tx_gain_db: float | None = None
        self._configured: tuple[int, int] | None = None
        self._rx_gain_db = self._most_gain_db = 0.0
        self._latency_s = settings.latency_ms / 1000

    @contextmanager
    def _named(self) -> Iterator[Controls]:
        """The open radio. Errors say which one it is."""
        try:
            if self._controls is None:
                raise DeviceError("not connected")
            yield self._controls
        except (DeviceError, InputError) as error:
            kind = InputError if isinstance(error, InputError) else DeviceError
            raise kind(f"{self.name}: {error}") from error

    def connect(self) -> None:
        self.disconnect()
        settings = self._settings
        # SoapyUHD sets a source on the first motherboard only. In the args it reaches them all.
        sources = settings.model_dump(include={"clock_source", "time_source"}, exclude_none=True)
        try:
            self._controls = Controls(
                Handle(parse_args(self.name) | sources, self._module), settings
            )
        except DeviceError as error:
            raise DeviceError(f"{self.name}: {error}") from error
        with self._named() as controls:
            controls.mute()
            controls.set_up()
            least_db, most_db, step_db = controls.gain_range(TX if controls.transmits else RX)
            self._most_gain_db = most_db
            self.capabilities = Capabilities(
                len(controls.channels),
                settings.dac_bits if isinstance(settings, TransmitSettings) else 12,
                (least_db - most_db, 0),
                step_db or 1,
                controls.gain_range(RX)[:2],
                _MAX_SAMPLES,
            )

    def configure(self, channels: int, rate_hz: int, rx_gain_db: float) -> None:
        self._rx_gain_db = rx_gain_db
        if self._configured == (channels, rate_hz):
            return
        self.mute()
        with self._named() as controls:
            self._close_streams()
            controls.use(channels)
            self.tx_rate_hz = self.rx_rate_hz = controls.set_rate(rate_hz)
            stream = self._open(controls, RX)
            self._receiver = Receiver(stream, channels, self.rx_rate_hz)
            if controls.transmits:
                self._sender = self._open(controls, TX)
                self._sender.activate()
                if self._sender.status(0)[0] == NOT_SUPPORTED:
                    raise InputError("its SoapySDR module reports no underflow or late burst")
            self._configured = channels, rate_hz

    def _open(self, controls: Controls, way: int) -> Stream:
        stream = Stream(controls.handle, way, controls.used)
        self._streams.callback(stream.close)
        self._streams.callback(stream.deactivate)
        return stream

    def _close_streams(self) -> None:
        self._sender = self._receiver = self._configured = self._frequency_hz = None
        self._streams.close()

    def tune(self, frequency_hz: float) -> bool:
        retunes = frequency_hz != self._frequency_hz
        with self._named() as controls:
            if retunes:
                self._frequency_hz = None
                controls.set_frequency(frequency_hz)
                self._frequency_hz = frequency_hz
            controls.set_gain(RX, self._rx_gain_db)
            return retunes and self.phases_wander

    @property
    def phases_wander(self) -> bool:
        """Its channels take new phases against each other at each retune, and each opening."""
        with self._named() as controls:
            return len(controls.used) > 1 and not controls.phase_repeats

    def transmit(self, samples: Array, gain_db: float) -> None:
        with self._named() as controls:
            loop = np.ascontiguousarray(samples, np.complex64)
            if np.abs(loop.view(np.float32)).max() > 1:
                raise DeviceError("the samples exceed full scale")
            if gain_db != self._tx_gain_db:
                self._drain()  # Or the samples that are queued would leave at the new gain.
                self._tx_gain_db = None
                controls.set_gain(TX, self._most_gain_db + gain_db)
                self._tx_gain_db = gain_db
            self._loop = self.quantised(loop)

            def attempt() -> None:
                self._restart(controls, 0)
                self._confirm()

            self._persistently(attempt)

    def capture(self, count: int) -> Array:
        """The loop starts over for it, so that no earlier gap has put the channels out of step."""
        with self._named() as controls:
            if (receiver := self._receiver) is None:
                raise DeviceError("not configured")

            def attempt() -> Array:
                receiver.flush()
                if not controls.transmits and len(controls.used) == 1:
                    return receiver.capture(None, count)  # The array is on the air meanwhile.
                start = self._restart(controls, count + round(2 * _GUARD_S * self.rx_rate_hz))
                samples = receiver.capture(start.after(_GUARD_S), count)
                self._confirm()
                return samples

            return self._persistently(attempt)

    def confirm(self) -> None:
        """Raise if the loop has not stayed on the air since it last started."""
        with self._named():
            try:
                self._confirm()
            except StreamFault as fault:
                raise self._advised(f"{fault}") from fault

    def _confirm(self) -> None:
        if self._burst:
            self._burst.confirm()

    def _restart(self, controls: Controls, vital: int) -> Instant:
        """Play the loop, if there is one, from the earliest time that the radio can be ready."""
        free_s = self._burst.end() if self._burst else 0
        now = controls.now()
        start = now.after(max(self._latency_s, free_s + _GUARD_S - now.host_s))
        if self._loop is not None:
            if self._sender is None:
                raise DeviceError("not configured")
            rate_hz = self.tx_rate_hz
            self._burst = Burst(self._sender, self._loop, rate_hz, start, vital, self._latency_s)
            self._burst.begin()
        return start

    def _persistently(self, attempt: Callable[[], T]) -> T:
        for _ in range(_ATTEMPTS - 1):
            try:
                return attempt()
            except StreamFault as fault:
                self._latency_s = min(2 * self._latency_s, _MOST_LATENCY_S)
                log.warning(
                    "%s: %s. Repeating, with %g ms of latency",
                    *(self.name, fault, self._latency_s * 1000),
                )
        try:
            return attempt()
        except StreamFault as fault:
            raise self._advised(f"{fault}, in the last of {_ATTEMPTS} failed attempts") from fault

    @staticmethod
    def _advised(cause: str) -> DeviceError:
        return DeviceError(f"{cause}. Check the link and the host's load, or raise latency_ms")

    def _drain(self) -> None:
        if self._burst:
            time.sleep(max(self._burst.end() - time.monotonic(), 0))
        self._burst = None

    def mute(self) -> None:
        if self._controls is None:
            return
        self._loop = self._tx_gain_db = None
        with self._named() as controls:
            try:
                controls.mute()
            finally:
                self._drain()

    def disconnect(self) -> None:
        self._drain()
        controls, self._controls = self._controls, None
        self._loop = self._tx_gain_db = None
        if controls:
            try:
                self._close_streams()
            finally:
                controls.handle("unmake")

    def read_settings(self) -> dict[str, Any]:
        with self._named() as controls:
            return controls.read() | {"latency_ms": self._latency_s * 1000}
