"""Choosing from the power levels and channels that a commercial reader has."""

import logging
from collections.abc import Collection

from reader_ctl.errors import InputError

# Half of the FCC raster. The beam moves by 0.03% of its angle, which no array resolves.
_NEAR_KHZ = 250

log = logging.getLogger(__name__)


def level_at_most(levels_dbm: Collection[float], wanted_dbm: float) -> float:
    """The greatest level that is not above `wanted_dbm`, but for the rounding of dB to watts."""
    allowed = [level for level in levels_dbm if level <= wanted_dbm + 1e-6]
    if not allowed:
        raise InputError(
            f"a codeword takes at most {wanted_dbm:.2f} dBm, and the reader's least power is "
            f"{min(levels_dbm):g} dBm. Use more power, or put an attenuator after the reader and "
            "add it to front_end.loss_db"
        )
    return max(allowed)


def channel_near(channels_khz: Collection[int], frequency_hz: float, hops: bool = False) -> int:
    """The channel for `frequency_hz`. For a reader that hops, any frequency in its band will do."""
    wanted_khz = frequency_hz / 1e3
    nearest = min(channels_khz, key=lambda channel: abs(channel - wanted_khz))
    low, high = min(channels_khz), max(channels_khz)
    if abs(nearest - wanted_khz) > _NEAR_KHZ + 1e-3 and not (hops and low <= wanted_khz <= high):
        raise InputError(
            f"the reader cannot work at {wanted_khz / 1e3:g} MHz: its channels lie from "
            f"{low / 1e3:g} to {high / 1e3:g} MHz, the nearest at {nearest / 1e3:g}. Design with "
            "such an array.frequency_mhz"
        )
    return nearest


def warn_of_single_target(session: int) -> None:
    if session:
        log.warning(
            "in session %d this reader may not hear a tag again for seconds after reading it, so "
            "later beams will seem to miss it; session 0 avoids that",
            session,
        )
