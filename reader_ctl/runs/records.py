"""What a rig hands back, and a run keeps."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

Origin = Literal["hardware", "emulated", "simulated"]


class _ReadFields(NamedTuple):
    epc: str
    time_s: float
    dwell: int | None
    rssi_dbm: float | None = None
    phase_deg: float | None = None
    frequency_hz: float | None = None


class Read(_ReadFields):
    """One sighting of a tag. What the device doesn't measure is None.

    Attributes:
        epc: Upper-case hex.
        time_s: Seconds since 1970 on the host's clock, not the reader's.
        dwell: The number of the dwell that was on the air, which is an earlier one for a late
            report. None if that can't be told: such a read is kept, but counts for no codeword.
        phase_deg: The reply's phase, with the reader's own sign, up to a constant per tag
            and frequency.
        antenna: The port that the reader names. It is no item of the tuple, because released
            programs and messages unpack a read into six.
    """

    antenna: int | None = None

    def __new__(
        cls,
        epc: str,
        time_s: float,
        dwell: int | None,
        rssi_dbm: float | None = None,
        phase_deg: float | None = None,
        frequency_hz: float | None = None,
        antenna: int | None = None,
    ) -> Self:
        read = super().__new__(cls, epc, time_s, dwell, rssi_dbm, phase_deg, frequency_hz)
        if antenna is not None:
            read.antenna = antenna
        return read

    def _replace(self, **changes: Any) -> Self:
        fields: dict[str, Any] = self._asdict() | {"antenna": self.antenna} | changes
        return type(self)(**fields)

    def __repr__(self) -> str:
        six = super().__repr__()
        return six if self.antenna is None else f"{six[:-1]}, antenna={self.antenna!r})"

    def __eq__(self, other: object) -> bool:
        """Two antennas must agree. A read that names none, or a plain tuple, matches any."""
        antennas = {self.antenna, getattr(other, "antenna", None)} - {None}
        return len(antennas) < 2 and super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = _ReadFields.__hash__


ReadRow = tuple[str | float | None, ...]
"""A read's fields, its antenna and perhaps a log's channel index. NaN counts as None."""


class Reception(NamedTuple):
    """What a user receives of the sensing beam and of its own beam, as amplitudes in √W.

    They share an unknown phase, as the user's radio has its own clock.
    """

    sensing: complex
    own: complex


class Pilot(NamedTuple):
    """A user's channel, estimated from the pilots of one instant.

    Attributes:
        time_s: When the pilots were on the air, on the rig's clock.
        channel: One value per element. The user receives `channel @ weights`, times a phase that
            is unknown and new in each estimate.
        error_db: The estimate's mean square error, relative to the channel's power.
    """

    time_s: float
    channel: tuple[complex, ...]
    error_db: float


@dataclass(frozen=True)
class Frames:
    """The data frames for one user in one dwell.

    Attributes:
        received: Those of the `sent` whose CRC was right.
        payload_bits: In the received frames together.
        evm_db: The error vector magnitude, or None if no frame was found.
        cancellation_db: How much of the sensing signal the receiver removed, if it tried.
        symbols: A sample of at most 64 equalised data symbols, of unit mean power.
        modelled: Worked out from the SINR by a simulator, and not demodulated.
    """

    sent: int
    received: int
    payload_bits: int
    modulation: Literal["qpsk", "16-qam"]
    evm_db: float | None = None
    cancellation_db: float | None = None
    symbols: tuple[complex, ...] = ()
    modelled: bool = False


@dataclass(frozen=True)
class DwellLog:
    """What came of one dwell.

    Attributes:
        user_sinr_db: An entry per user, or none without a probe.
        receptions: Likewise in a sounding, from the probes that can measure them.
        sensitivity_dbm: The weakest reply that the reader could have read, if it measured that.
        pilots: For each user, the estimates that have reached the host since the last dwell.
        frames: For each user, from the probes that receive data.
    """

    number: int
    codeword: int
    start_s: float
    end_s: float
    power_dbm: float
    reads: tuple[Read, ...] = ()
    user_sinr_db: tuple[float | None, ...] = ()
    receptions: tuple[Reception | None, ...] = ()
    sensitivity_dbm: float | None = None
    pilots: tuple[tuple[Pilot, ...], ...] = ()
    frames: tuple[Frames | None, ...] = ()


class Sweep(NamedTuple):
    """One planned pass through a codebook, which `codebook` numbers within the run."""

    codebook: int
    power_offset_db: float
    frequency_mhz: float
    repeat: int


@dataclass(frozen=True)
class Event:
    kind: str
    time_s: float
    end_s: float | None
    detail: dict[str, Any]
