"""What a rig hands back, and a run keeps."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

Origin = Literal["hardware", "emulated", "simulated"]


class Read(NamedTuple):
    """One sighting of a tag. What the device doesn't measure is None.

    Attributes:
        epc: Upper-case hex.
        time_s: Seconds since 1970 on the host's clock, not the reader's.
        dwell: The number of the dwell that was on the air, which is an earlier one for a late
            report. None if that can't be told: such a read is kept, but counts for no codeword.
        phase_deg: The reply's phase, with the reader's own sign, up to a constant per tag
            and frequency.
    """

    epc: str
    time_s: float
    dwell: int | None
    rssi_dbm: float | None = None
    phase_deg: float | None = None
    frequency_hz: float | None = None


@dataclass(frozen=True)
class DwellLog:
    """What came of one dwell. `user_sinr_db` has an entry per user, or none without a probe."""

    number: int
    codeword: int
    start_s: float
    end_s: float
    power_dbm: float
    reads: tuple[Read, ...] = ()
    user_sinr_db: tuple[float | None, ...] = ()


class Sweep(NamedTuple):
    """One planned pass through a codebook, which `codebook` numbers within the run."""

    codebook: int
    power_offset_db: float
    frequency_mhz: float
    repeat: int
