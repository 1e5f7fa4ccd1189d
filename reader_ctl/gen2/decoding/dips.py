"""Finding the reader's commands in a recording, however deep its dips are and whichever way up."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reader_ctl.gen2.decoding.catalogue import identify
from reader_ctl.gen2.pie import DEPTH, Frame, demodulate, low_pulses
from reader_ctl.gen2.waveform import Array, block_means

_LEVEL_S = 4e-3
_LEVEL_PERCENTILE = 70
_SMOOTHING_S = 2e-6
_DEEP = 0.7
_LEAST_DIP_SIGMAS = 7
_TURN_LAGS_S = (100e-6, 137.5e-6)
_TURN_RAD = 0.03
_STEADY = 0.3


class Modulation(NamedTuple):
    """The commands, and (N, 2) when each low pulse begins and ends, be it in a command or not."""

    frames: list[Frame]
    pulses_s: Array

    @classmethod
    def of(cls, envelope: Array, rate_hz: float) -> "Modulation":
        pulses_s = low_pulses(envelope, rate_hz)
        return cls(demodulate(pulses_s), pulses_s)

    @property
    def named(self) -> int:
        return sum(identify(frame.bits) is not None for frame in self.frames)


def carrier_turns(samples: Array, rate_hz: float) -> bool:
    """Whether the carrier's phase runs, as it does in a recorder that is not the reader."""
    if not np.iscomplexobj(samples):
        return False
    lags = [round(lag_s * rate_hz) for lag_s in _TURN_LAGS_S]
    products = np.array([sum(np.vdot(row[:-lag], row[lag:]) for row in samples) for lag in lags])
    has_carrier = np.abs(products).min() > _STEADY * np.vdot(samples, samples).real
    return bool(has_carrier and np.abs(np.angle(products)).max() > _TURN_RAD)


def find_commands(samples: Array, rate_hz: float, tones_hz: Sequence[float]) -> Modulation:
    blocks = _blocks(samples, rate_hz, tones_hz)
    envelope = _against_the_carrier([np.abs(block).astype(np.float32) for block in blocks])
    best = Modulation.of(envelope, rate_hz)
    if 2 * best.named > len(best.frames) and np.median(_lows(envelope, best, rate_hz)) < 1 - _DEEP:
        return best
    for other in _by_their_own_depth(blocks, rate_hz):
        if other.named > best.named:
            best = other
    return best


def _blocks(samples: Array, rate_hz: float, tones_hz: Sequence[float]) -> list[Array]:
    """The channels combined and the users' tones removed, in pieces over which the level holds."""
    heard = samples[0] if len(samples) == 1 else samples.mean(axis=1).conj() @ samples
    blocks = np.array_split(heard, max(len(heard) // int(_LEVEL_S * rate_hz), 1))
    for number, block in enumerate(blocks if len(tones_hz) else ()):
        tones = np.exp(2j * np.pi * np.outer(tones_hz, np.arange(len(block))) / rate_hz)
        blocks[number] = (block - (tones.conj() @ block / len(block)) @ tones).astype(np.complex64)
    return blocks


def _levels(blocks: list[Array]) -> tuple[Array, Array]:
    """The unmodulated level of each block, and the higher of its neighbours'."""
    levels = np.array([np.percentile(block, _LEVEL_PERCENTILE) for block in blocks])
    padded = np.pad(levels, 1, "edge")
    return levels, np.maximum(padded[:-2], padded[2:])


def _against_the_carrier(blocks: list[Array]) -> Array:
    levels, nearby = _levels(blocks)
    # A block in which the carrier comes or goes takes its level from a neighbour.
    levels = np.where(levels > nearby / 2, levels, nearby).clip(1e-20)
    return np.concatenate([block / level for block, level in zip(blocks, levels, strict=True)])


def _lows(signal: Array, found: Modulation, rate_hz: float) -> Array:
    """At the middle of each command's delimiter."""
    starts_s = [frame.start_s for frame in found.frames]
    middles_s = found.pulses_s[np.searchsorted(found.pulses_s[:, 0], starts_s)].mean(axis=1)
    return np.asarray(signal[(middles_s * rate_hz).astype(int).clip(0, len(signal) - 1)])


def _by_their_own_depth(blocks: list[Array], rate_hz: float) -> Iterator[Modulation]:
    """An offset or a second carrier leaves only the dips' shape: try each side of the level."""
    size = max(int(_SMOOTHING_S * rate_hz), 1)
    if len(blocks[0]) < 8 * size:
        return
    if np.iscomplexobj(blocks[0]):  # Along the line on which the samples move most.
        spread = sum(np.sum((block - block.mean()) ** 2, dtype=complex) for block in blocks)
        blocks = [(block * np.complex64(np.exp(-0.5j * np.angle(spread)))).real for block in blocks]
    lengths = [len(block) for block in blocks]
    for sign in (1, -1):
        upright = [sign * block for block in blocks]
        smooth = [block_means(block, size) for block in upright]
        levels, nearby = _levels(smooth)
        lows, highs = np.array([(block.min(), block.max()) for block in smooth]).T
        middles = (lows + nearby) / 2
        levels = np.where((levels < middles) & (middles < highs), nearby, levels)
        depths = levels - lows
        noise = np.array([np.median(np.abs(np.diff(block))) for block in smooth])
        depths[depths <= _LEAST_DIP_SIGMAS * noise] = np.inf
        below = np.concatenate(upright) - np.repeat(levels, lengths)
        # A block's lowest point may be no dip, but the carrier going off.
        for share in (1, 0.5, 0.25, 0.12):
            scale = np.repeat((share * depths).astype(np.float32), lengths)
            found = Modulation.of(1 + DEPTH * below / scale, rate_hz)
            if found.named:  # Sliced again at half of the commands' true depth.
                named = Modulation([f for f in found.frames if identify(f.bits)], found.pulses_s)
                starts = [frame.start_s * rate_hz for frame in named.frames]
                true = np.interp(np.cumsum(lengths), starts, -_lows(below, named, rate_hz))
                scale = np.repeat(true.clip(1e-20).astype(np.float32), lengths)
                yield Modulation.of(1 + DEPTH * below / scale, rate_hz)
                yield found
