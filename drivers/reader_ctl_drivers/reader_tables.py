"""What commercial readers share: tables of power levels and channels, and Gen2's options."""

import logging
import math
from collections.abc import Collection, Iterable, Sequence

from reader_ctl.control.regulation.channels import misplaced, signal_width_hz
from reader_ctl.control.regulation.limits import Limits
from reader_ctl.errors import InputError
from reader_ctl.runs.records import Read
from reader_ctl.warn_once import WarnOnce

# Half of the FCC raster. The beam moves by 0.03% of its angle, which no array resolves.
_NEAR_KHZ = 250

WITHOUT_FLAGS = "Session 0 with target dual works on every reader, though an inventory is slower"

log = logging.getLogger(__name__)


def level_at_most(levels_dbm: Collection[float], wanted_dbm: float) -> float:
    """The greatest level that is not above `wanted_dbm`, but for the rounding of dB to watts."""
    allowed = [level for level in levels_dbm if level <= wanted_dbm + 1e-6]
    if not allowed:
        least_dbm = min(levels_dbm)
        short_db = math.ceil(min(10 * (least_dbm - wanted_dbm), 1e4) - 1e-6) / 10
        raise InputError(
            f"a codeword takes at most {wanted_dbm:.2f} dBm, and the reader's "
            f"{'least' if len(levels_dbm) > 1 else 'only'} power is {least_dbm:g} dBm. Raise the "
            f"power by {short_db:g} dB, or put an attenuator of that much after the reader and "
            "add it to front_end.loss_db"
        )
    return max(allowed)


def allowed_channels(channels_khz: Iterable[int], limits: Limits | None) -> tuple[int, ...]:
    """Those that the rig's limits allow, in their order."""
    channels = tuple(channels_khz)
    if limits is None:
        return channels
    width_hz = signal_width_hz(limits, None)
    allowed = tuple(khz for khz in channels if not misplaced(limits, khz / 1e3, width_hz))
    if not allowed:
        raise InputError(
            f"the reader's channels lie from {min(channels) / 1e3:g} to {max(channels) / 1e3:g} "
            f"MHz, and the limits of {limits.region} allow none of them; check limits.region, "
            "limits.band_mhz and the scenario's array.frequency_mhz"
        )
    return allowed


def channel_near(channels_khz: Collection[int], frequency_hz: float, hops: bool = False) -> int:
    """The channel for `frequency_hz`. For a reader that hops, any frequency in its band will do."""
    wanted_khz = frequency_hz / 1e3
    nearest = min(channels_khz, key=lambda channel: abs(channel - wanted_khz))
    low, high = min(channels_khz), max(channels_khz)
    if abs(nearest - wanted_khz) > _NEAR_KHZ + 1e-3 and not (hops and low <= wanted_khz <= high):
        raise InputError(
            f"the reader cannot work at {wanted_khz / 1e3:g} MHz: the channels that it may use lie "
            f"from {low / 1e3:g} to {high / 1e3:g} MHz. Design for one of them, such as "
            f"array.frequency_mhz = {nearest / 1e3:g}"
        )
    return nearest


def with_prefix(reads: Sequence[Read], prefix: str, reader: str, warn: WarnOnce) -> list[Read]:
    """A tag that misses a Select, or a reader that sends none, lets other tags through."""
    wanted = [read for read in reads if read.epc.startswith(prefix)]
    if len(wanted) < len(reads):
        warn(
            f"{reader} reads tags outside the prefix {prefix} despite the Select. They are left "
            "out, but cost air time"
        )
    return wanted


def warn_of_single_target(session: int) -> None:
    if session:
        log.warning(
            "in session %d this reader may not hear a tag again for seconds after reading it, so "
            "later beams will seem to miss it; session 0 avoids that",
            session,
        )


def warn_of_single_level(reader: str, levels_dbm: Collection[float]) -> None:
    if len(levels_dbm) == 1:
        log.warning(
            "%s has one power level, %g dBm. Every codeword is sent at it, so power steps change "
            "nothing",
            reader,
            *levels_dbm,
        )
