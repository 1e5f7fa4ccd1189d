"""Finding the reader's commands in a recording, however deep its dips are and whichever way up."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reader_ctl.gen2.decoding.catalogue import identify
from reader_ctl.gen2.pie import DEPTH, Frame, demodulate, low_pulses
from reader_ctl.gen2.waveform import NdArray, block_means

_LEVEL_S = 4e-3
_LEVEL_PERCENTILE = 70
_SMOOTHING_S = 2e-6
_MARGIN_S = 20e-6
_DEEP = 0.7
_LEAST_DIP_SIGMAS = 7
_TURNS_RAD = {0: 0.3, 3e-6: 0.3, 100e-6: 0.03, 137.5e-6: 0.03}
"""By the lag in seconds. The long ones see a slow turn, and the short ones whole turns in those."""
_STEADY = 0.3
_WITHOUT_CRC = ("QueryRep", "QueryAdjust", "ACK", "NAK")
_UNEVEN_TARIS = 0.2
_SURE_SHARE = 0.1


class Modulation(NamedTuple):
    """The commands, and (N, 2) when each low pulse begins and ends, be it in a command or not.

    `sure` are the commands that are too well formed to be noise.
    """

    frames: list[Frame]
    pulses_s: NdArray
    sure: list[Frame]

    @classmethod
    def of(cls, envelope: NdArray, rate_hz: float) -> "Modulation":
        # A carrier that is off as the recording begins or ends then makes a pulse too.
        margin = round(_MARGIN_S * rate_hz)
        padded = np.pad(envelope, margin, constant_values=1)
        pulses_s = (low_pulses(padded, rate_hz) - margin / rate_hz).clip(0)
        frames = demodulate(pulses_s)
        rising_s = pulses_s[:, 1].copy()
        widths_s = np.diff(pulses_s)[:, 0]
        sure = [frame for frame in frames if _is_sure(frame, rising_s, widths_s)]
        return cls(frames if len(sure) > _SURE_SHARE * len(frames) else sure, pulses_s, sure)


def _is_sure(frame: Frame, rising_s: NdArray, widths_s: NdArray) -> bool:
    """It has a right CRC, or even symbols and pulses after a stretch of bare carrier."""
    named = identify(frame.bits)
    if named is None or named.name not in _WITHOUT_CRC:
        return named is not None
    first, last = np.searchsorted(rising_s, [frame.start_s, frame.end_s])
    ones = np.array(list(frame.bits)) == "1"
    due_s = np.where(ones, frame.rtcal_s - frame.tari_s, frame.tari_s)
    stray_s = np.abs(np.diff(rising_s[last - len(ones) : last + 1]) - due_s).max()
    before_s = frame.start_s - rising_s[first - 1] if first else np.inf
    uneven_s = np.ptp(widths_s[first + 1 : last + 1])
    return bool(max(stray_s, uneven_s) < _UNEVEN_TARIS * frame.tari_s and before_s > frame.rtcal_s)


def carrier_turns(samples: NdArray, rate_hz: float) -> bool:
    """Whether the carrier's phase runs, as it does in a recorder that is not the reader."""
    if not np.iscomplexobj(samples):
        return False
    lags = [max(round(lag_s * rate_hz), 1) for lag_s in _TURNS_RAD]
    products = np.array([sum(np.vdot(row[:-lag], row[lag:]) for row in samples) for lag in lags])
    has_carrier = np.abs(products).min() > _STEADY * np.vdot(samples, samples).real
    return bool(has_carrier and (np.abs(np.angle(products)) > [*_TURNS_RAD.values()]).any())


def find_commands(samples: NdArray, rate_hz: float, tones_hz: Sequence[float]) -> Modulation:
    blocks = _blocks(samples, rate_hz, tones_hz)
    envelope = _against_the_carrier([np.abs(block).astype(np.float32) for block in blocks])
    best = Modulation.of(envelope, rate_hz)
    if (
        2 * len(best.sure) > len(best.frames)
        and np.median(_lows(envelope, best, rate_hz)) < 1 - _DEEP
    ):
        return best
    for upright in _directions(blocks):
        for other in _by_their_own_depth(upright, rate_hz):
            if len(other.sure) > len(best.sure):
                best = other
    return best


def _blocks(samples: NdArray, rate_hz: float, tones_hz: Sequence[float]) -> list[NdArray]:
    """The channels combined and the users' tones removed, in pieces over which the level holds."""
    heard = samples[0] if len(samples) == 1 else samples.mean(axis=1).conj() @ samples
    blocks = np.array_split(heard, max(len(heard) // int(_LEVEL_S * rate_hz), 1))
    for number, block in enumerate(blocks if len(tones_hz) else ()):
        tones = np.exp(2j * np.pi * np.outer(tones_hz, np.arange(len(block))) / rate_hz)
        blocks[number] = (block - (tones.conj() @ block / len(block)) @ tones).astype(np.complex64)
    return blocks


def _levels(blocks: list[NdArray]) -> tuple[NdArray, NdArray]:
    """The unmodulated level of each block, and the higher of its neighbours'."""
    levels = np.array([np.percentile(block, _LEVEL_PERCENTILE) for block in blocks])
    padded = np.pad(levels, 1, "edge")
    return levels, np.maximum(padded[:-2], padded[2:])


def _against_the_carrier(blocks: list[NdArray]) -> NdArray:
    levels, nearby = _levels(blocks)
    # A block in which the carrier comes or goes takes its level from a neighbour.
    levels = np.where(levels > nearby / 2, levels, nearby).clip(1e-20)
    return np.concatenate([block / level for block, level in zip(blocks, levels, strict=True)])


def _lows(signal: NdArray, found: Modulation, rate_hz: float) -> NdArray:
    """At the middle of each sure command's delimiter."""
    starts_s = [frame.start_s for frame in found.sure]
    middles_s = found.pulses_s[np.searchsorted(found.pulses_s[:, 0], starts_s)].mean(axis=1)
    return np.asarray(signal[(middles_s * rate_hz).astype(int).clip(0, len(signal) - 1)])


def _directions(blocks: list[NdArray]) -> Iterator[list[NdArray]]:
    """Real signals in which the dips may point down, whatever offset or second carrier is added."""
    turns: list[complex] = [1, -1]
    if np.iscomplexobj(blocks[0]):
        # Along the line on which the samples move most and, as that may be a tag's, across it.
        spread = sum(np.sum((block - block.mean()) ** 2, dtype=complex) for block in blocks)
        turns = [complex(np.exp(-0.5j * np.angle(spread))) * turn for turn in (1, -1, 1j, -1j)]
    return ([(block * turn).real for block in blocks] for turn in turns)


def _by_their_own_depth(blocks: list[NdArray], rate_hz: float) -> Iterator[Modulation]:
    size = max(int(_SMOOTHING_S * rate_hz), 1)
    lengths = [len(block) for block in blocks]
    if min(lengths) < 8 * size:
        return
    smooth = [block_means(block, size) for block in blocks]
    levels, nearby = _levels(smooth)
    lows, highs = np.array([(block.min(), block.max()) for block in smooth]).T
    middles = (lows + nearby) / 2
    levels = np.where((levels < middles) & (middles < highs), nearby, levels)
    noise = np.array([np.median(np.abs(np.diff(block))) for block in smooth])
    depths = np.where(levels - lows > _LEAST_DIP_SIGMAS * noise, levels - lows, np.inf)
    if np.isinf(depths).all():
        return
    below = np.concatenate(blocks) - np.repeat(levels.astype(np.float32), lengths)

    def sliced(by_block: NdArray) -> Modulation:
        scale = np.repeat(by_block.clip(1e-20).astype(np.float32), lengths)
        return Modulation.of(1 + DEPTH * below / scale, rate_hz)

    # A block's lowest point may be no dip, but a strong reply or the carrier going off.
    for share in (1, 0.5, 0.25, 0.12):
        if (found := sliced(share * depths)).sure:
            starts = [frame.start_s * rate_hz for frame in found.sure]
            yield sliced(np.interp(np.cumsum(lengths), starts, -_lows(below, found, rate_hz)))
            yield found
