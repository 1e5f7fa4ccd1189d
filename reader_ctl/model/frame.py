"""The users' OFDM frame in numbers, and how often it is lost at a given SINR.

docs/users.md describes it in full. Subcarriers are counted from the carrier.
"""

import math
from dataclasses import dataclass
from typing import Literal

Modulation = Literal["qpsk", "16-qam"]

FRAME_S = 2e-3
SYMBOLS = 16
"""In a frame. The first is the preamble."""
SPACING_HZ = 10_000
HEADER_BYTES = 2
CRC_BYTES = 4
BITS_PER_SYMBOL: dict[Modulation, int] = {"qpsk": 2, "16-qam": 4}
PILOT_SHARE = 1e-4
"""The power of all elements' pilots, over that of the codeword's beams."""
SINR_BAND_HZ = 1_000_000
"""A probe's SINR counts all that lies in this band about the carrier."""
_LEAST_16_QAM_DB = 20
"""From here on under 1% of its frames are lost, even if all interference is on the subcarriers."""


@dataclass(frozen=True)
class Layout:
    """Data on subcarriers `first` to `last` on both sides of the carrier, and pilots inside."""

    name: str
    first: int
    last: int

    @property
    def data(self) -> tuple[int, ...]:
        """In rising frequency."""
        return (*range(-self.last, 1 - self.first), *range(self.first, self.last + 1))

    @property
    def pilots(self) -> tuple[int, int]:
        """Their mirror images stay empty, and so show what the commands put on the pilots."""
        return self.first - 2, self.first - 1

    def bits(self, modulation: Modulation) -> int:
        """All that follow the preamble."""
        return (SYMBOLS - 1) * len(self.data) * BITS_PER_SYMBOL[modulation]

    def payload_bits(self, modulation: Modulation) -> int:
        return 8 * (self.bits(modulation) // 8 - HEADER_BYTES - CRC_BYTES)


WIDE = Layout("wide", 4, 13)
NARROW = Layout("narrow", 4, 8)
"""For a channel of 200 kHz."""
OUTER = Layout("outer", 14, 22)
"""For slow links, whose replies lie near the carrier."""
LAYOUTS = (WIDE, NARROW, OUTER)


def modulation_for(sinr_db: float) -> Modulation:
    """For a user with this SINR target."""
    return "16-qam" if sinr_db >= _LEAST_16_QAM_DB else "qpsk"


def symbol_snr(sinr: float, layout: Layout = WIDE, users_share: float = 0) -> float:
    """The SNR of a data symbol, which is 1 over the squared EVM.

    Noise spreads evenly over the SINR's band, so the subcarriers meet only a share of it. About
    the same share of the sensing signal falls on them during commands.

    Args:
        sinr: As a ratio.
        layout: The subcarriers in use.
        users_share: The share of noise and interference that is other users' beams. All of that
            falls on the subcarriers.
    """
    occupied = len(layout.data) * SPACING_HZ / SINR_BAND_HZ
    return sinr / (users_share + (1 - users_share) * occupied)


def bit_error_rate(snr: float, modulation: Modulation) -> float:
    """Of Gray-coded symbols in Gaussian noise, at this `symbol_snr`."""
    if modulation == "qpsk":
        return _gaussian_tail(math.sqrt(snr))
    step = math.sqrt(snr / 5)
    return (3 * _gaussian_tail(step) + 2 * _gaussian_tail(3 * step) - _gaussian_tail(5 * step)) / 4


def frame_error_rate(snr: float, modulation: Modulation, layout: Layout = WIDE) -> float:
    """At this `symbol_snr`. One wrong bit loses a frame, as there is no error correction."""
    return 1 - (1 - bit_error_rate(snr, modulation)) ** layout.bits(modulation)


def _gaussian_tail(deviations: float) -> float:
    return math.erfc(deviations / math.sqrt(2)) / 2
