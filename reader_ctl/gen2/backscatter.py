"""FM0 and Miller, the tag's side of the link.

A chip is half a cycle of the link frequency, and is +1 or −1. After its preamble, a reply in
either code is a row of cells, each a square wave of one sign or the other: half a bit in Miller,
and in FM0 the two chips around a bit boundary.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from reader_ctl.gen2.link import Link, frequency_tolerance
from reader_ctl.gen2.waveform import NdArray

DRIFT = 0.025
"""By what share the link frequency may change during one reply."""

_FM0_PREAMBLE = (1, 1, -1, 1, -1, -1, 1, -1, -1, -1, 1, 1)
_MILLER_PREAMBLE = "010111"


@dataclass(frozen=True)
class LineCode:
    """`miller` is 1 for FM0. `pilot` asks for the long preamble."""

    miller: int
    pilot: bool

    @cached_property
    def known_chips(self) -> NdArray:
        """The chips before the first cell."""
        if self.miller == 1:  # The first bit starts with an inversion, whatever it is.
            return np.array([1, -1] * (12 if self.pilot else 0) + [*_FM0_PREAMBLE, -1], float)
        lead = [1] * (32 if self.pilot else 8)
        return np.outer(lead + _miller_cells(_MILLER_PREAMBLE, 1), self.cell).ravel()

    @cached_property
    def cell(self) -> NdArray:
        return np.resize([1.0, -1.0], max(self.miller, 2))

    def chip_count(self, bits: int) -> int:
        """Of a whole reply, with its closing dummy bit."""
        # FM0's known chips reach one into the first bit.
        preamble = len(self.known_chips) - (1 if self.miller == 1 else 0)
        return preamble + 2 * self.miller * (bits + 1)

    def encode(self, bits: str) -> NdArray:
        """The chips of a reply."""
        if self.miller == 1:
            cells = np.cumprod([-1 if bit == "1" else 1 for bit in bits])
            body = np.outer(cells, self.cell).ravel()
            return np.concatenate([self.known_chips, body, body[-1:]])
        body = np.outer(_miller_cells(bits + "1", self._level_after_preamble), self.cell).ravel()
        return np.concatenate([self.known_chips, body])

    def decide(self, cells: NdArray) -> str:
        """The likeliest bits, given how well each cell of a whole reply matches `cell`."""
        if self.miller == 1:
            signs = np.concatenate([[True], cells > 0])
            return "".join("1" if flipped else "0" for flipped in signs[1:] != signs[:-1])
        return _viterbi(cells.reshape(-1, 2).tolist(), self._level_after_preamble)

    @property
    def _level_after_preamble(self) -> int:
        return _miller_cells(_MILLER_PREAMBLE, 1)[-1]


@dataclass(frozen=True)
class ReplyFormat(LineCode):
    """What a Query asks for, and how far a tag may stray from it.

    Attributes:
        tolerance: Of the link frequency, as a share.
        t1_s: The earliest and the latest start of a reply, after the end of the command.
    """

    blf_hz: float
    tolerance: float
    t1_s: tuple[float, float]

    @classmethod
    @lru_cache(maxsize=16)
    def of(cls, link: Link) -> "ReplyFormat":
        share = frequency_tolerance(link.divide_ratio, link.trcal_s)
        t1_s = link.t1_s * (1 - share) - 2e-6, link.t1_s * (1 + share) + 2e-6
        return cls(link.miller, link.pilot, link.blf_hz, share, t1_s)

    def longest_s(self, bits: int) -> float:
        """The latest end of a reply, after the end of the command."""
        slowest_hz = self.blf_hz * (1 - self.tolerance - DRIFT)
        return self.t1_s[1] + self.chip_count(bits) / (2 * slowest_hz)


def _miller_cells(bits: str, level: int) -> list[int]:
    """The phase inverts in the middle of a 1, and between two 0s."""
    cells = []
    previous = "1"
    for bit in bits:
        first = -level if previous == bit == "0" else level
        level = -first if bit == "1" else first
        previous = bit
        cells += [first, level]
    return cells


def _viterbi(halves: list[list[float]], level: int) -> str:
    """Each state is the best (score, bits) that ends in a 0 or a 1, at a high or a low level."""
    never = (-math.inf, "")
    zero_high = zero_low = never
    one_high, one_low = ((0.0, ""), never) if level > 0 else (never, (0.0, ""))
    for first, second in halves:
        sources = (
            (max(one_high, zero_low), first + second, "0"),
            (max(one_low, zero_high), -first - second, "0"),
            (max(one_low, zero_low), second - first, "1"),
            (max(one_high, zero_high), first - second, "1"),
        )
        zero_high, zero_low, one_high, one_low = (
            (score + gain, bits + bit) for (score, bits), gain, bit in sources
        )
    return max(one_high, one_low)[1][:-1]  # The dummy bit is a 1.
