"""Link settings, checked against EPC Gen2, and the air time that follows from them."""

import math
from dataclasses import dataclass

DELIMITER_S = 12.5e-6
DIVIDE_RATIOS = (8.0, 64 / 3)
_TRCAL_RANGE_S = {8.0: (17.2e-6, 200e-6), 64 / 3: (33.3e-6, 225e-6)}
_SLACK = 1e-6
# (up to this TRcal in µs, the tags' frequency tolerance over their extended temperature range)
_TOLERANCES = {
    8.0: ((24.99, 0.19), (31.24, 0.15), (49.99, 0.10), (75, 0.07), (math.inf, 0.04)),
    64 / 3: (
        (33.34, 0.15), (66.6, 0.22), (83.29, 0.15), (83.34, 0.10), (133.34, 0.12), (200, 0.07),
        (math.inf, 0.05),
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Link:
    """The defaults are a common dense-reader mode.

    Attributes:
        tari_s: Length of a data-0.
        data1_taris: Length of a data-1, in Tari.
        blf_hz: The tags' backscatter link frequency.
        divide_ratio: 8 or 64/3.
        miller: Subcarrier cycles per bit: 1 for FM0, else 2, 4 or 8.
        pilot: Tags lead their replies with the long preamble (TRext).
        rise_taris: The pulses' edges, from 10% to 90%. Slow ones narrow the spectrum; quick ones
            keep their timing under ripple.
    """

    tari_s: float = 25e-6
    data1_taris: float = 2.0
    blf_hz: float = 250e3
    divide_ratio: float = 64 / 3
    miller: int = 4
    pilot: bool = True
    rise_taris: float = 0.16

    def __post_init__(self) -> None:
        if self.miller not in (1, 2, 4, 8):
            raise ValueError(f"miller is {self.miller}; Gen2 has 1 (FM0), 2, 4 and 8")
        if self.divide_ratio not in DIVIDE_RATIOS:
            raise ValueError(f"the divide ratio is {self.divide_ratio:g}; Gen2 has 8 and 64/3")
        _require("Tari", self.tari_s * 1e6, 6.25, 25, " µs")
        _require("a data-1", self.data1_taris, 1.5, 2, " Tari")
        _require("the rise time", self.rise_taris, 0.01, 0.33, " Tari")
        _require("the link frequency", self.blf_hz / 1e3, 40, 640, " kHz")
        shortest_s, longest_s = _TRCAL_RANGE_S[self.divide_ratio]
        trcal = "TRcal (divide ratio over link frequency)"
        _require(trcal, self.trcal_s * 1e6, shortest_s * 1e6, longest_s * 1e6, " µs")
        _require(trcal, self.trcal_s / self.rtcal_s, 1.1, 3, " RTcal")

    @classmethod
    def quickest(
        cls, tari_s: float, blf_hz: float, miller: int, least_data1_taris: float = 1.5
    ) -> "Link":
        """The link with these settings whose commands take the least time."""
        for divide_ratio in DIVIDE_RATIOS:
            # TRcal may be at most 3 RTcal, which can call for a longer data-1.
            data1_taris = min(max(divide_ratio / blf_hz / (3 * tari_s) - 1, least_data1_taris), 2)
            try:
                return cls(tari_s, data1_taris, blf_hz, divide_ratio, miller)
            except ValueError as error:
                refusal = error
        raise refusal

    @property
    def rtcal_s(self) -> float:
        return self.tari_s * (1 + self.data1_taris)

    @property
    def trcal_s(self) -> float:
        return self.divide_ratio / self.blf_hz

    @property
    def t1_s(self) -> float:
        """Nominal time from the end of a command to the tag's reply."""
        return max(self.rtcal_s, 10 / self.blf_hz)

    @property
    def t2_s(self) -> float:
        """Least time from the end of a reply to the next command."""
        return 3 / self.blf_hz

    @property
    def t4_s(self) -> float:
        """Least time between two commands."""
        return 2 * self.rtcal_s

    def command_s(self, bits: int, *, query: bool = False) -> float:
        """Air time of a command with as many ones as zeros. Only a Query carries TRcal."""
        lead_s = DELIMITER_S + self.tari_s + self.rtcal_s + (self.trcal_s if query else 0)
        return lead_s + bits * self.rtcal_s / 2

    def reply_s(self, bits: int) -> float:
        """Air time of a reply, with its preamble and closing dummy bit."""
        preamble = (6 if self.miller == 1 else 10) + (12 if self.pilot else 0)
        return (preamble + bits + 1) * self.miller / self.blf_hz


def frequency_tolerance(divide_ratio: float, trcal_s: float) -> float:
    """By what share a tag's link frequency may differ from the one asked for."""
    return next(share for up_to_us, share in _TOLERANCES[divide_ratio] if trcal_s * 1e6 <= up_to_us)


def _require(name: str, value: float, least: float, most: float, unit: str) -> None:
    if not least * (1 - _SLACK) <= value <= most * (1 + _SLACK):
        raise ValueError(f"{name} is {value:.4g}{unit}; Gen2 allows {least:g} to {most:g}{unit}")
