"""What the Gen2, sounding and probe code asks of a software-defined radio."""

import math
import threading
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from reader_ctl.control.devices import Clock, Context
from reader_ctl.control.regulation.limits import ELSEWHERE
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.gen2.waveform import NdArray
from reader_ctl_drivers.sdr.edges import MARGIN_S, OFF_S, RAMP_S, looped_edge, ramped

__all__ = ["MARGIN_S", "AirTimeUp", "Burst", "Capabilities", "Capture", "Radio"]

_TEST_SAMPLES = 2**14
_DMA_SAMPLES = 8
"""A looping buffer's length is a multiple of this."""


class AirTimeUp(DeviceError):
    """A burst was not sent, as it would have overstayed the limit on air time."""


@dataclass(frozen=True)
class Capabilities:
    """Ranges are (least, greatest).

    Attributes:
        channels: How many it sends and receives on at once, coherently.
        tx_gain_db: Counted from the gain at which the rig file's full scale holds, and net of
            any loss in the radio's own filters.
        max_buffer_samples: The longest loop or capture, for each channel, at the radio's own rate.
        timed: It sends and captures at stated times, so a capture shows the true delay.
    """

    channels: int
    dac_bits: int
    tx_gain_db: tuple[float, float]
    tx_gain_step_db: float
    rx_gain_db: tuple[float, float]
    max_buffer_samples: int
    timed: bool = False


class Capture(NamedTuple):
    """`start_s` is on the radio's `clock`. Unless it is `unbroken`, it may lack samples."""

    samples: NdArray
    start_s: float
    unbroken: bool


class Burst:
    """One that was queued. Its attributes hold once `wait` or `capture` has returned.

    Attributes:
        start_s: When its first sample left, on the radio's `clock`.
        margin_s: How long before that a timed radio was given its first samples.
        delay_s: From its end to the arrival of its capture.
    """

    def __init__(self) -> None:
        self.start_s = math.nan
        self.margin_s: float | None = None
        self.delay_s = 0.0
        self._outcome: NdArray | Exception | None = None
        self._done = threading.Event()

    def finish(self, outcome: NdArray | Exception | None) -> None:
        """For the radio: give its capture, or the reason why it failed. The first call counts."""
        if not self._done.is_set():
            self._outcome = outcome
            self._done.set()

    def wait(self) -> None:
        """Until it has left the antennas."""
        self._done.wait()
        if isinstance(self._outcome, Exception):
            raise self._outcome

    def capture(self) -> NdArray:
        """What was heard meanwhile, and for `MARGIN_S` before and after, to within some 25 µs."""
        self.wait()
        if not isinstance(self._outcome, np.ndarray):
            raise DeviceError("the burst was sent without listening")
        return self._outcome


class Radio(ABC):
    """Samples are complex64 (channels, count), with 1 at full scale. Making one touches nothing.

    The order is `connect`, `configure`, `tune`, then the rest at will. A radio that can only loop
    a buffer needs no more than the abstract methods.
    Every failure is a `DeviceError`, or an `InputError` for a request that it can never meet.

    Attributes:
        name: How messages refer to it.
        capabilities: Known from `connect` on. `configure` may narrow them.
        tx_rate_hz, rx_rate_hz: As read back by `configure`.
        buffer_advice: How the user can get longer buffers, as a sentence with no full stop.
        lo_offset_hz: How far its synthesizers are from the carrier, from the next `tune` on. The
            samples have the carrier at DC whatever it is.
        on_air_s: How long all that it has sent lasted, without the edges.
        bounds_bursts: It falls silent by itself if the host stalls, and takes the rests that
            `obey` asks for.
    """

    name: str
    capabilities: Capabilities
    tx_rate_hz = rx_rate_hz = 0
    buffer_advice = ""
    lo_offset_hz = 0.0
    on_air_s = 0.0
    bounds_bursts = False
    clock = Clock()

    _capture_began_s = math.nan

    @cached_property
    def stream_faults(self) -> Counter[str]:
        """How often samples were late or lost: late, underflow, overflow, lost-packet, timeout."""
        return Counter()

    @abstractmethod
    def connect(self) -> None:
        """Mute it, and undo whatever another program left that the signal depends on."""

    @abstractmethod
    def configure(self, channels: int, rate_hz: int, rx_gain_db: float) -> None:
        """Use the first channels, at this rate if it can be set.

        The gain holds from the next `tune` on. Calling it again for another gain is cheap.
        A radio that transmits receives its own carrier, at DC, untouched.
        """

    @abstractmethod
    def tune(self, frequency_hz: float) -> bool:
        """True if that may have given the channels new phases against each other."""

    @abstractmethod
    def transmit(self, samples: NdArray, gain_db: float) -> None:
        """Repeat these samples until the next `transmit`, `send` or `mute`.

        It returns once they are on the air. The carrier may drop between whole turns.
        """

    @abstractmethod
    def capture(self, count: int) -> NdArray:
        """Samples from now on, whatever is on the air."""

    @abstractmethod
    def mute(self) -> None:
        """Safe at any time."""

    @abstractmethod
    def disconnect(self) -> None:
        """Safe at any time."""

    @abstractmethod
    def read_settings(self) -> dict[str, Any]:
        """Identity, versions and all that the signal depends on, as read back, in JSON values."""

    @property
    def max_burst_samples(self) -> int:
        """The most that `send` takes, for each channel, at the transmit rate."""
        samples = self.capabilities.max_buffer_samples
        longest_s = min(samples / self.tx_rate_hz, samples / self.rx_rate_hz / 2 - 2 * MARGIN_S)
        return int((longest_s - OFF_S - 2 * RAMP_S) * self.tx_rate_hz) - _DMA_SAMPLES

    def send(self, samples: NdArray, gain_db: float, listen: bool = False) -> Burst:
        """Queue samples to be sent once, between ramps. It ends a `transmit`.

        The ramps continue the samples cyclically, so their end must join their start.
        Here the burst and its off time are looped, until a capture holds all of one turn.
        """
        rate_hz = self.rx_rate_hz
        burst = Burst()
        loop = ramped(samples, self.tx_rate_hz)
        off = round(OFF_S * self.tx_rate_hz)
        loop = np.pad(loop, ((0, 0), (off + -(loop.shape[1] + off) % _DMA_SAMPLES, 0)))
        duration_s = samples.shape[1] / self.tx_rate_hz
        margin = round(MARGIN_S * rate_hz)
        period = round(loop.shape[1] * rate_hz / self.tx_rate_hz)
        self.transmit(loop, gain_db)
        began_s = self.clock.now_s()
        heard = self.capture(2 * period + 4 * margin)
        self.mute()
        first = looped_edge(heard, period, rate_hz)
        burst.start_s = began_s + first / rate_hz
        self.on_air_s += duration_s
        burst.finish(heard[:, first - margin : first + round(duration_s * rate_hz) + margin])
        return burst

    def stop(self) -> None:
        """End a `transmit`, and return once it is off the air. The next may start sooner than
        after a `mute`."""
        self.mute()

    def begin_capture(self) -> None:
        """Start a capture that lasts until `end_capture`. `mute` and `tune` cancel it."""
        self._capture_began_s = self.clock.now_s()

    def take_capture(self) -> Capture:
        """What has arrived since the beginning or the last take, without waiting. Here, nothing."""
        return Capture(np.zeros((1, 0), np.complex64), self.clock.now_s(), True)

    def end_capture(self) -> Capture:
        """The rest. Here it is taken only now, and is as long as the span or a whole buffer."""
        now_s = self.clock.now_s()
        count = round(max(now_s - self._capture_began_s, 0.01) * self.rx_rate_hz)
        return Capture(self.capture(min(count, self.capabilities.max_buffer_samples)), now_s, True)

    def confirm(self) -> None:  # noqa: B027
        """Raise if the last `transmit` could not be kept on the air."""

    def check_reception(self) -> None:
        """When configured: tune the receivers, and stream from them. Nothing radiates."""
        self.tune(self._test_frequency_hz())
        self.capture(_TEST_SAMPLES)

    def _test_frequency_hz(self) -> float:
        return 915e6

    def arm(self) -> None:  # noqa: B027
        """After `tune`: the set-up that may itself radiate. The first burst does it if need be."""

    def obey(self, context: Context) -> None:
        """Keep to the jurisdiction's rests, or refuse it if its air time can't be kept."""
        if (limits := context.limits) and (limits.rest or limits.hopping):
            raise InputError(
                f"{self.name} can only loop a buffer, which would stay on the air if the host "
                f"stalled, and {limits.region} limits the time on the air. Use another radio, or "
                f"{ELSEWHERE}"
            )

    def off_by(self, time_s: float) -> None:  # noqa: B027
        """Send nothing that ends after this time on the radio's `clock`, until told another."""

    @property
    def dac_top(self) -> int:
        """The converters' word for full scale."""
        return int(2 ** (self.capabilities.dac_bits - 1) - 1)

    def quantised(self, samples: NdArray) -> NdArray:
        """What the converters make of these samples."""
        return np.asarray(np.round(samples * self.dac_top) / self.dac_top)
