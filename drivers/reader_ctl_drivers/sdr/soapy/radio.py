"""One radio through SoapySDR. Nothing is assumed of it: all is set, and read back."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from reader_ctl.control.devices import Context
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.sdr.edges import MARGIN_S, OFF_S, RAMP_S
from reader_ctl_drivers.sdr.radio import Capabilities, Capture
from reader_ctl_drivers.sdr.soapy.controls import Controls
from reader_ctl_drivers.sdr.soapy.library import NOT_SUPPORTED, RX, TIME_ERROR, TX, Handle, Stream
from reader_ctl_drivers.sdr.soapy.settings import RadioSettings, TransmitSettings, parse_args
from reader_ctl_drivers.sdr.soapy.streams import Instant, Receiver, Sender, fault
from reader_ctl_drivers.sdr.streaming import ATTEMPTS, Job, StartCheck, StreamFault, Streaming

_MAX_SAMPLES = 2**18
_MOST_LATENCY_S = 0.5
_LATENCY_DECAY = 0.99
"""With each good burst, a latency that a fault has raised falls back toward the rig file's."""
_EVENT_S = 2e-3
"""For the radio's word of a fault to reach the host."""
_CLOCKS_TIED_S = 1.0
"""The host's clock and the radio's drift apart by 0.1 ms at most in this time."""
_QUICK_READING_S = 2e-3
_CLOCK_READINGS = 4


class SoapyRadio(Streaming):
    """It only receives, unless its settings are a transmitter's.

    Its transmitters are neither tuned nor streamed to before `arm`, as a B210 calibrates then.
    """

    stream_advice = "Check the link and the host's load, or raise latency_ms"

    def __init__(self, settings: RadioSettings, folder: Path) -> None:
        super().__init__()
        self.name = settings.args
        self._settings = settings
        self._module = (folder / settings.module).resolve() if settings.module else None
        self._controls: Controls | None = None
        self._streams = ExitStack()
        self._sender: Sender | None = None
        self._receiver: Receiver | None = None
        self._tunings: dict[int, tuple[float, float]] = {}
        self._configured: tuple[int, int] | None = None
        self._rx_gain_db = self._most_gain_db = 0.0
        self._latency_s = settings.latency_ms / 1000
        self._tie = Instant(0, -math.inf)
        self._free_ns = 0
        self._band_mhz: tuple[float, float] | None = None
        self._spans: dict[Job, tuple[Instant, Instant]] = {}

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
                timed=True,
            )

    def configure(self, channels: int, rate_hz: int, rx_gain_db: float) -> None:
        self._rx_gain_db = rx_gain_db
        if self._configured == (channels, rate_hz):
            return
        self.mute()
        self._close_streams()
        with self._named() as controls:
            controls.use(channels)
            controls.check_references()
            self.tx_rate_hz = self.rx_rate_hz = controls.set_rate(rate_hz)
            self._receiver = Receiver(self._open(controls, RX), channels, self.rx_rate_hz)
            self._configured = channels, rate_hz

    def obey(self, context: Context) -> None:
        """This also chooses the LO's offset, for the jurisdiction may have no room for it."""
        super().obey(context)
        assert isinstance(self._settings, TransmitSettings)
        limits = context.limits
        stated_mhz = self._settings.lo_offset_mhz
        if stated_mhz is not None:
            self.lo_offset_hz = stated_mhz * 1e6
        elif limits and limits.mask:  # Off the channel, the LO's leakage would break the mask.
            self.lo_offset_hz = 0.0
        else:
            with self._named() as controls:
                self.lo_offset_hz = controls.usual_lo_offset_hz()
        self._band_mhz = limits.band_mhz if limits else None

    def _open(self, controls: Controls, way: int) -> Stream:
        stream = Stream(controls.handle, way, controls.used, self._settings.stream_args)
        self._streams.callback(stream.close)
        self._streams.callback(stream.deactivate)
        return stream

    def _close_streams(self) -> None:
        self._settle()
        self._sender = self._receiver = self._configured = None
        self._tunings = {}
        self._tie = Instant(0, -math.inf)
        self._free_ns = 0
        self._streams.close()

    def tune(self, frequency_hz: float) -> bool:
        tuning = frequency_hz, self._offset_at(frequency_hz)
        if retunes := tuning != self._tunings.get(RX):
            self._settle()
        with self._named() as controls:
            if retunes:
                self._set_tuning(controls, (TX, RX) if self._sender else (RX,), tuning)
            controls.set_gain(RX, self._rx_gain_db)
            return retunes and self.phases_wander

    def _offset_at(self, frequency_hz: float) -> float:
        """The LO goes to the carrier's other side if it would leave the band, or else onto it."""
        low_mhz, high_mhz = self._band_mhz or (0, math.inf)
        for offset_hz in (self.lo_offset_hz, -self.lo_offset_hz):
            if low_mhz <= (frequency_hz + offset_hz) / 1e6 <= high_mhz:
                return offset_hz
        return 0.0

    def _set_tuning(
        self, controls: Controls, ways: tuple[int, ...], tuning: tuple[float, float]
    ) -> None:
        kept = self._tunings
        self._tunings = {}
        controls.set_frequency(ways, *tuning)
        self._tunings = kept | dict.fromkeys(ways, tuning)

    def arm(self) -> None:
        with self._named() as controls:
            if not (controls.transmits and RX in self._tunings):
                raise DeviceError("not tuned for sending")
            if self._tunings.get(TX) != self._tunings[RX]:
                self._set_tuning(controls, (TX,), self._tunings[RX])
            if self._sender is None:
                stream = self._open(controls, TX)
                stream.activate()
                if stream.status(0)[0] == NOT_SUPPORTED:
                    raise InputError("its SoapySDR module reports no underflow or late burst")
                self._sender = Sender(stream, self.tx_rate_hz)

    def _test_frequency_hz(self) -> float:
        with self._named() as controls:
            return controls.nearest_frequency_hz(super()._test_frequency_hz())

    @property
    def phases_wander(self) -> bool:
        """Its channels take new phases against each other at each retune, and each opening."""
        with self._named() as controls:
            return len(controls.used) > 1 and not controls.phase_repeats

    @property
    def _lead_s(self) -> float:
        return self._latency_s

    def _encode(self, samples: NdArray) -> NdArray:
        return self.quantised(samples)

    def _set_tx_gain(self, gain_db: float) -> None:
        with self._named() as controls:
            controls.set_gain(TX, self._most_gain_db + gain_db)

    def _instant(self, earliest_s: float) -> Instant:
        """The first that the radio can be ready for, and no earlier than this."""
        if time.monotonic() - self._tie.host_s > _CLOCKS_TIED_S:
            with self._named() as controls:
                readings = [_timed_reading(controls)]
                while readings[-1][0] > _QUICK_READING_S and len(readings) < _CLOCK_READINGS:
                    readings.append(_timed_reading(controls))
            self._tie = min(readings)[1]
        start_s = max(earliest_s, time.monotonic() + self._latency_s)
        start = self._tie.after(start_s - self._tie.host_s)
        # A new tie may shift the clocks against each other, and must not shorten the off time.
        if (short_ns := self._free_ns - start.radio_ns) > 0:
            start = start.after(short_ns / 1e9)
        return start.on_sample(self.rx_rate_hz)

    def _hand_over(self, job: Job, earliest_s: float, check: StartCheck) -> None:
        assert self._sender
        start = self._instant(earliest_s)
        check(start.host_s, start.host_s)
        job.early_s = job.late_s = start.host_s
        if (margin_s := start.host_s - time.monotonic()) <= 0:
            raise fault(TIME_ERROR)
        job.burst.margin_s = margin_s
        if job.listens:
            self._receiving().ask(*self._capture_of(job, start))
        self._free_ns = start.after(job.samples.shape[1] / self.tx_rate_hz + OFF_S).radio_ns
        self._sender.write(job.samples, start)
        # A late burst is reported with the time of its arrival, which may be after its end.
        arrived_s = time.monotonic() - start.host_s + _EVENT_S
        span_s = max(job.samples.shape[1] / self.tx_rate_hz, arrived_s)
        self._spans[job] = start, start.after(span_s)

    def _capture_of(self, job: Job, start: Instant) -> tuple[Instant, int]:
        return start.after(RAMP_S - MARGIN_S), job.count + 2 * round(MARGIN_S * self.rx_rate_hz)

    def _await(self, job: Job) -> NdArray | None:
        assert self._sender
        start, end = self._spans.pop(job)
        heard = self._receiving().read(*self._capture_of(job, start)) if job.listens else None
        time.sleep(max(end.host_s + _EVENT_S - time.monotonic(), 0))
        self._sender.confirm(start, end)
        self._latency_s = max(self._latency_s * _LATENCY_DECAY, self._settings.latency_ms / 1000)
        return heard

    def _recover(self, fault: StreamFault) -> None:
        self._latency_s = min(2 * self._latency_s, _MOST_LATENCY_S)
        self._warn(f"{self.name}: {fault}. It is repeated, with more latency", fault.kind)

    def _receiving(self) -> Receiver:
        if self._receiver is None:
            raise DeviceError("not configured")
        return self._receiver

    def capture(self, count: int) -> NdArray:
        self._stop_recording()
        self._await_captures()
        with self._named():
            attempts = 0
            while True:
                start = self._instant(0)
                try:
                    self._receiving().ask(start, count)
                    return self._receiving().read(start, count)
                except StreamFault as failure:
                    self.stream_faults[failure.kind] += 1
                    if (attempts := attempts + 1) == ATTEMPTS:
                        raise self._given_up(failure, attempts) from failure
                    self._recover(failure)

    def _record(self, keep: Callable[[Capture], bool]) -> None:
        start = self._instant(0)
        with self._named() as controls:
            timed = len(controls.used) > 1
        self._receiving().record(start if timed else self._tie, timed, keep)

    def mute(self) -> None:
        if self._controls is None:
            return
        try:
            self._stop_sending()  # First, as a B210 sends a spike if its gain changes on the air.
        finally:
            with self._named() as controls:
                controls.mute()

    def disconnect(self) -> None:
        if (controls := self._controls) is None:
            return
        try:
            self._close_streams()
        finally:
            self._controls = None
            controls.handle("unmake")

    def read_settings(self) -> dict[str, Any]:
        with self._named() as controls:
            offset_hz = self._tunings[RX][1] if RX in self._tunings else self.lo_offset_hz
            own = {"latency_ms": self._latency_s * 1000, "lo_offset_hz": offset_hz}
            return controls.read() | own


def _timed_reading(controls: Controls) -> tuple[float, Instant]:
    """How long reading the radio's clock took, and what it gave."""
    asked_s = time.monotonic()
    now = controls.now()
    return now.host_s - asked_s, now
