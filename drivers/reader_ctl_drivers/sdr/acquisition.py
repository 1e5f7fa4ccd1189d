"""Finding the users' frames in a probe's samples, with no clock in common with the array.

The array stops and starts at will, so each frame is found by itself, by its match to the known one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.fft import fft, fftfreq, ifft, next_fast_len
from scipy.ndimage import convolve1d, maximum_filter1d

from reader_ctl.gen2.waveform import NdArray, block_means
from reader_ctl.model.frame import FRAME_S, SPACING_HZ
from reader_ctl_drivers.sdr.ofdm import FRAME, RATE_HZ, UserSignal

MAX_OFFSET_HZ = 45e3
"""How far the array's carrier may lie from where the probe's own crystal puts it."""
_SEPARATE_CARRIER_HZ = 16e3
"""A weak line is taken for the carrier only this near it. Further out it may be a pilot."""
_STRONG_CARRIER = 0.1
"""Of all power. No line of the users' signal holds so much."""
_WEAK_CARRIER = 3e-4
"""Nor does one of its skirts, between the pilots and their mirror images, hold this much."""
_PHASE_BLOCK = 25
_PHASE_WINDOW = np.hanning(23)
"""Over blocks: half a millisecond follows the carrier's phase, and rejects the subcarriers."""
_SAME_OFFSET_HZ = 60
"""Such an error costs a match 0.2 dB."""
_SEARCH_STEPS = 2
"""Trial frequencies for each line of a frame's spectrum. Between two the match loses 0.9 dB."""
_LEAST_MATCH = 0.09
_LEAST_MATCH_PER_USER = 0.015
"""Shares of the power on the data subcarriers. Noise matches 0.005 per user, at times 0.07."""
_LEAST_PILOT_MATCH = 0.7
"""Of the power on the pilots' subcarriers. These are few, so noise matches up to half of it."""
_SLIP = 8
"""Samples by which two frames may seem to overlap."""
_SIDELOBES = 40
"""A match this near an end of the samples may be the sidelobe of a frame that lies beyond it."""
_OCCUPIED_HZ = 295e3
"""From the centre: the outermost subcarrier, its skirt, and the greatest offset."""
_NOISE_ONLY_HZ = 380e3
"""Between the two lies only noise. Further out is the radio's own offset."""
_LEAST_RISE = 1.05
"""In density. Noise alone varies by 2%, and frames that add less can't be decoded."""
_POWER_BLOCK = 50
_SILENT = 0.03
"""Of a frame's median power. Neither a Gen2 pulse nor OFDM stays so low for a whole block."""


def downconverted(capture: NdArray, rate_hz: int, centre_hz: int) -> NdArray:
    """The band of `RATE_HZ` about `centre_hz`. The first and last 50 µs of it are spoilt.

    Both rates and the centre are multiples of `SPACING_HZ`.
    """
    unit = rate_hz // SPACING_HZ
    units = next_fast_len(-(-len(capture) // unit))
    count = units * RATE_HZ // SPACING_HZ
    lines = np.rint(fftfreq(count, 1 / count)).astype(int)
    # The mean is the radio's own offset.
    spectrum = fft(capture - capture.mean(), units * unit, norm="forward")
    band = spectrum[lines + units * centre_hz // SPACING_HZ]
    band *= np.interp(np.abs(lines) / count, [0.47, 0.5], [1, 0]).astype(np.float32)
    return np.asarray(ifft(band, norm="forward")[: len(capture) * RATE_HZ // rate_hz])


def turning(frequency_hz: float, count: int) -> NdArray:
    """A unit phasor at this frequency, at `RATE_HZ`."""
    step = 2j * np.pi * frequency_hz / RATE_HZ
    size = 256
    coarse = np.exp(step * np.arange(0, count, size)).astype(np.complex64)
    return np.outer(coarse, np.exp(step * np.arange(size)).astype(np.complex64)).ravel()[:count]


@dataclass(frozen=True)
class Tuning:
    """Which signal the array sends, and how far its carrier lies from the probe's centre."""

    signal: UserSignal
    offset_hz: float


@dataclass(frozen=True, eq=False)
class FoundFrames:
    """The whole frames in some samples, turned so that the array's carrier is at 0 Hz.

    Attributes:
        starts: (F,) each one's first sample.
        delays: (F,) the fraction of a sample by which it is later still.
        samples: (F, FRAME).
        carrier: (F, FRAME) unit phasors that follow the sensing carrier, the array's own or a
            separate reader's.
    """

    tuning: Tuning
    starts: NdArray
    delays: NdArray
    samples: NdArray
    carrier: NdArray


class Search:
    """In `samples` at `RATE_HZ`, of two frames' length or more."""

    def __init__(self, samples: NdArray) -> None:
        self._samples = samples
        self._length = next_fast_len(-(-len(samples) // FRAME)) * FRAME
        self._lines = fft(samples, self._length)
        self._line_hz = fftfreq(self._length, 1 / RATE_HZ)

    @cached_property
    def _carrier_hz(self) -> float:
        return self._strongest_line_hz(0, MAX_OFFSET_HZ + _SEPARATE_CARRIER_HZ)

    @cached_property
    def _carrier(self) -> NdArray:
        return self._followed(self._carrier_hz)

    def find(
        self, signals: Sequence[UserSignal], known_hz: float | None, everywhere: bool = True
    ) -> FoundFrames | None:
        """Those of any of these signals.

        It looks at `known_hz`, the offset at which they were last found, and at the strongest line.
        To look `everywhere` else too takes about as long as the samples last.
        """
        for tuning, by_pilots in self._trials(signals, known_hz, everywhere):
            if found := self._match(tuning, by_pilots):
                return found
        return None

    @property
    def is_silent(self) -> bool:
        """The band of the widest signal holds no more than the noise beside it."""
        density = self._lines.real**2 + self._lines.imag**2
        inside = np.abs(self._line_hz) < _OCCUPIED_HZ
        beside = ~inside & (np.abs(self._line_hz) < _NOISE_ONLY_HZ)
        return bool(density[inside].mean() < _LEAST_RISE * density[beside].mean())

    @cached_property
    def carrier_amplitude(self) -> float:
        """Of the sensing carrier, or 0 if no line stands out."""
        amplitude = float(np.vdot(self._carrier, self._samples).real) / len(self._samples)
        mean_power = float(np.vdot(self._samples, self._samples).real) / len(self._samples)
        return amplitude if amplitude**2 > _STRONG_CARRIER * mean_power else 0.0

    def _trials(
        self, signals: Sequence[UserSignal], known_hz: float | None, everywhere: bool
    ) -> Iterator[tuple[Tuning, bool]]:
        """The cheap ones first. Where no user's beam is heard, the pilots alone must serve."""
        offsets_hz = [] if known_hz is None else [known_hz]
        is_new = known_hz is None or abs(self._carrier_hz - known_hz) > _SAME_OFFSET_HZ
        if is_new and self._stands_out(self._carrier_hz):
            offsets_hz.append(self._carrier_hz)
        likely = [Tuning(signal, offset_hz) for offset_hz in offsets_hz for signal in signals]
        yield from ((tuning, False) for tuning in likely)
        yield from ((tuning, True) for tuning in likely if tuning.signal.pilots)
        if everywhere:
            yield from ((Tuning(signal, self._best_offset_hz(signal)), False) for signal in signals)

    def _strongest_line_hz(self, centre_hz: float, reach_hz: float) -> float:
        near = np.flatnonzero(np.abs(self._line_hz - centre_hz) < reach_hz)
        return float(self._line_hz[near[np.abs(self._lines[near]).argmax()]])

    def _followed(self, frequency_hz: float) -> NdArray:
        """Unit phasors in phase with the line at this frequency."""
        count = len(self._samples)
        phasors = turning(frequency_hz, count)
        blocks = block_means(self._samples * phasors.conj(), _PHASE_BLOCK)
        turns = np.exp(1j * np.angle(convolve1d(blocks, _PHASE_WINDOW, mode="constant")))
        turns = np.append(turns, turns[-1]).astype(np.complex64)
        return np.asarray(phasors * turns.repeat(_PHASE_BLOCK)[:count])

    def _weak_carrier(self, offset_hz: float) -> NdArray:
        """A separate reader's if one stands out, and otherwise the array's own."""
        line_hz = self._strongest_line_hz(offset_hz, _SEPARATE_CARRIER_HZ)
        return self._followed(line_hz if self._stands_out(line_hz) else offset_hz)

    def _stands_out(self, line_hz: float) -> bool:
        line = self._lines[round(line_hz * self._length / RATE_HZ)]
        return bool(abs(line) ** 2 > _WEAK_CARRIER * np.vdot(self._lines, self._lines).real)

    @cached_property
    def _quadrature(self) -> NdArray:
        """The half of the signal at right angles to the carrier, where Gen2's ASK puts nothing."""
        return np.asarray(1j * (self._samples * self._carrier.conj()).imag * self._carrier)

    def _best_offset_hz(self, signal: UserSignal) -> float:
        """Of all offsets. Any stretch of one frame's length is that frame, rotated."""
        blocks = block_means(np.abs(self._quadrature) ** 2, FRAME // 8)
        least = np.lib.stride_tricks.sliding_window_view(blocks, 8).min(axis=1)
        stretch = self._quadrature[int(least.argmax()) * FRAME // 8 :][:FRAME]
        spectrum = fft(stretch, _SEARCH_STEPS * FRAME)
        reach = round(MAX_OFFSET_HZ * FRAME_S * _SEARCH_STEPS)
        shifts = np.arange(-reach, reach + 1)
        edge = round(signal.edge_hz * FRAME_S)
        lines = np.arange(-edge, edge)
        shifted = spectrum[shifts[:, None] + _SEARCH_STEPS * lines]
        matches = sum(
            np.abs(ifft(shifted * known[lines].conj(), next_fast_len(3 * edge))) ** 2
            for known in signal.spectra[: signal.users]
        )
        return float(shifts[np.max(matches, axis=1).argmax()] / (FRAME_S * _SEARCH_STEPS))

    def _match(self, tuning: Tuning, by_pilots: bool) -> FoundFrames | None:
        signal = tuning.signal
        count = len(self._samples)
        band, templates = _templates(signal, by_pilots, self._length)
        spectrum = fft(self._quadrature * turning(-tuning.offset_hz, count), self._length) * band
        matches = ifft(spectrum * templates)[:, : count - FRAME + 1]
        matched = (matches.real**2 + matches.imag**2).sum(axis=0)
        energy = np.cumsum(np.append(0, np.abs(ifft(spectrum)[:count]) ** 2))
        least = _LEAST_MATCH + _LEAST_MATCH_PER_USER * signal.users
        least = _LEAST_PILOT_MATCH if by_pilots else least
        # The floor keeps the silence between bursts from matching.
        energy = np.maximum(energy[FRAME:] - energy[:-FRAME], 1e-6 * energy[-1])
        starts, delays = _peaks(np.sqrt(matched), matched > least * energy)
        if len(starts):
            whole = self._are_whole(starts)
            starts, delays = starts[whole], delays[whole]
        if not len(starts):
            return None

        # From one frame to the next, what is left of the offset turns the match.
        pairs = starts[:-1][np.diff(starts) <= FRAME + _SLIP]
        pairs = pairs[pairs + FRAME < matches.shape[1]]
        turn = np.angle(np.vdot(matches[:, pairs], matches[:, pairs + FRAME]))
        offset_hz = tuning.offset_hz + float(turn) / (2 * np.pi * FRAME_S)

        carrier = self._carrier if self.carrier_amplitude else self._weak_carrier(offset_hz)
        back = turning(-offset_hz, count)
        samples, carrier = (_cut(whole * back, starts) for whole in (self._samples, carrier))
        return FoundFrames(Tuning(signal, offset_hz), starts, delays, samples, carrier)

    def _are_whole(self, starts: NdArray) -> NdArray:
        """False for a frame that the array cut short."""
        powers = block_means(np.abs(_cut(self._samples, starts)) ** 2, _POWER_BLOCK)
        return np.asarray(powers.min(axis=1) > _SILENT * np.median(powers, axis=1))


def _peaks(match: NdArray, eligible: NdArray) -> tuple[NdArray, NdArray]:
    """The highest within a frame of each other: their samples, and the fractions after those."""
    at = 1 + np.flatnonzero(eligible[1:-1] & (match[1:-1] > np.maximum(match[:-2], match[2:])))
    slopes = (match[at + 1] - match[at - 1]) / 2
    fractions = slopes / (2 * match[at] - match[at - 1] - match[at + 1])
    # Between two samples, the main lobe may seem lower than a sidelobe.
    heights = match.copy()
    heights[at] += slopes * fractions / 2
    highest = heights[at] == maximum_filter1d(heights, 2 * (FRAME - _SLIP) + 1)[at]
    highest &= (at >= _SIDELOBES) & (at < len(match) - _SIDELOBES)
    return at[highest], fractions[highest]


def _cut(samples: NdArray, starts: NdArray) -> NdArray:
    return np.asarray(np.lib.stride_tricks.sliding_window_view(samples, FRAME)[starts])


@lru_cache(maxsize=32)
def _templates(signal: UserSignal, of_pilots: bool, length: int) -> tuple[NdArray, NdArray]:
    """Which of `length` lines to match on, and each frame's conjugate spectrum, of unit energy."""
    layout = signal.layout
    waveforms = signal.waveforms(RATE_HZ)
    subcarriers = fftfreq(length, 1 / RATE_HZ) / SPACING_HZ
    if of_pilots:
        band = np.abs(subcarriers - np.mean(layout.pilots)) < 1.1
        waveforms = waveforms[signal.users :]
    else:
        band = (np.abs(subcarriers) > layout.first - 0.5) & (np.abs(subcarriers) < layout.last + 1)
        waveforms = waveforms[: signal.users]
    return band, fft(waveforms * FRAME**-0.5, length).conj()
