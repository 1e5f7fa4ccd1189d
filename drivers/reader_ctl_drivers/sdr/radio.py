"""What the Gen2, sounding and probe code asks of a software-defined radio."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from reader_ctl.gen2.waveform import Array


@dataclass(frozen=True)
class Capabilities:
    """Ranges are (least, greatest).

    Attributes:
        channels: How many it sends and receives on at once, coherently.
        tx_gain_db: Counted from the gain at which the rig file's full scale holds, and net of
            any loss in the radio's own filters.
        max_buffer_samples: The longest loop or capture, for each channel, at the radio's own rate.
    """

    channels: int
    dac_bits: int
    tx_gain_db: tuple[float, float]
    tx_gain_step_db: float
    rx_gain_db: tuple[float, float]
    max_buffer_samples: int


class Radio(ABC):
    """Samples are complex64 (channels, count), with 1 at full scale. Making one touches nothing.

    The order is `connect`, `configure`, `tune`, then `transmit`, `capture` and `mute` at will.
    Every failure is a `DeviceError`, or an `InputError` for a request that it can never meet.

    Attributes:
        name: How messages refer to it.
        capabilities: Known from `connect` on. `configure` may narrow them.
        tx_rate_hz, rx_rate_hz: As read back by `configure`.
        buffer_advice: How the user can get longer buffers, as a sentence with no full stop.
    """

    name: str
    capabilities: Capabilities
    tx_rate_hz = rx_rate_hz = 0
    buffer_advice = ""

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
    def transmit(self, samples: Array, gain_db: float) -> None:
        """Repeat these samples until the next `transmit` or `mute`. The carrier may drop first."""

    @abstractmethod
    def capture(self, count: int) -> Array:
        """Samples from now on, which may start anywhere in the loop."""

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
    def dac_top(self) -> int:
        """The converters' word for full scale."""
        return int(2 ** (self.capabilities.dac_bits - 1) - 1)

    def quantised(self, samples: Array) -> Array:
        """What the converters make of these samples."""
        return np.asarray(np.round(samples * self.dac_top) / self.dac_top)
