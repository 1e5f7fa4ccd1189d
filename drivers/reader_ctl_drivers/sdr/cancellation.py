"""Estimating the sensing signal at a user, from its samples alone.

Gen2's commands are ASK: the carrier times a real envelope of two levels. So the edges are found,
a clean envelope is built from them, and the pulse's shape is fitted. Arrays are (frames, FRAME).
"""

import numpy as np
from scipy.ndimage import correlate1d

from reader_ctl.gen2.pie import DEPTH
from reader_ctl.gen2.waveform import NdArray, sample_steps
from reader_ctl_drivers.sdr.ofdm import FRAME

_MIDDLE = 1 - DEPTH / 2
_REACH = 10
"""Samples to each side that shape an edge. Gen2's slowest rises in 8 µs."""
_FITTED_SAMPLES = 4000
_SMOOTHING = np.array([1, 2, 1], np.float32)
_SYMBOL_SAMPLES = (5, 55)
"""Gen2's data symbols last from 6.25 to 50 µs."""
_ALIKE = 0.11
"""Lengths within this share of each other are one length. A data-1 is 1.5 data-0s or more."""
_NEIGHBOURS = 12
"""Pulses to each side whose timing is averaged."""
_HIGH_QUANTILE = 0.7
"""The envelope is high for more than half of the time."""
_LEVEL_STRIDE = 7
_LEAST_LEVEL = 2.5
"""The carrier over the noise on one rail, in amplitude. Under it, noise would pass for edges."""


def steady_carrier(samples: NdArray, carrier: NdArray) -> NdArray:
    """The carrier's mean in each frame, which any receiver removes."""
    return np.asarray(carrier * (samples * carrier.conj()).real.mean(axis=1, keepdims=True))


def fitted_sensing(samples: NdArray, carrier: NdArray) -> NdArray:
    """The sensing signal, from samples out of which most of the user's own has been taken."""
    along, level, noise = _rails(samples, carrier)
    clear = (level > _LEAST_LEVEL * noise)[:, 0]
    envelope = np.ones_like(along)
    envelope[clear] = _rebuilt((along[clear] / level[clear]).ravel()).reshape(-1, along.shape[1])
    # Each frame has its own level, its own depth and, for a user who walks, its own slope.
    ramp = np.linspace(-1, 1, along.shape[1], dtype=np.float32)
    terms = np.stack([envelope, envelope * ramp, 1 - envelope], axis=1)
    gram = terms @ terms.swapaxes(1, 2)
    gram[:, 2, 2] += 1  # Bare carrier has no depth to fit.
    weights = np.linalg.solve(gram, terms @ along[..., None])
    return np.asarray(carrier * (weights.swapaxes(1, 2) @ terms)[:, 0])


def _rails(samples: NdArray, carrier: NdArray) -> tuple[NdArray, NdArray, NdArray]:
    """What is in phase with the carrier; and (F, 1) the bare carrier's level and a rail's noise."""
    turned = samples * carrier.conj()
    along = np.ascontiguousarray(turned.real)
    noise_power = (turned.imag**2).mean(axis=1, keepdims=True) + np.float32(1e-20)
    # The level is the median of what lies above the middle, which in turn depends on the level.
    few = np.sort(along[:, ::_LEVEL_STRIDE], axis=1)
    level = few[:, round(_HIGH_QUANTILE * few.shape[1]), None]
    for _ in range(2):
        high = (few > _MIDDLE * level).sum(axis=1, keepdims=True)
        level = np.take_along_axis(few, few.shape[1] - 1 - high // 2, axis=1)
    return along, level.clip(1e-10), np.sqrt(noise_power)


def _rebuilt(envelope: NdArray) -> NdArray:
    """A noisy envelope, which is about 1 under bare carrier, made anew from its edges."""
    if len(envelope) < 2:
        return envelope
    excess = np.convolve(envelope - np.float32(_MIDDLE), _SMOOTHING, "same")
    before = np.flatnonzero((excess[:-1] < 0) != (excess[1:] < 0))
    if not len(before):
        return np.ones_like(envelope)
    edges = before + 0.5 + excess[before] / (excess[before] - excess[before + 1])
    first = int(excess[0] < 0)
    pulses = edges[first : first + (len(edges) - first) // 2 * 2].reshape(-1, 2)
    pulses[:] = _in_rhythm(pulses)
    levels = (np.arange(len(edges) + 1) + (excess[0] >= 0)) % 2
    steps = sample_steps(np.concatenate([[0], edges, [len(envelope)]]), levels, len(envelope))
    # An edge's own term lets rising and falling edges differ, and corrects the slicing level.
    inputs = np.pad([steps, np.abs(np.gradient(steps))], ((0, 0), (_REACH, _REACH)), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(inputs, 2 * _REACH + 1, axis=1)
    fitted = slice(None, None, 1 + len(envelope) // _FITTED_SAMPLES)
    terms = np.column_stack([*windows[:, fitted], np.ones(len(envelope[fitted]))])
    gram = terms.T @ terms
    taps = np.linalg.solve(gram + 1e-4 * np.eye(len(gram)), terms.T @ envelope[fitted])
    filters = taps[:-1].astype(np.float32).reshape(2, -1)
    shaped = sum(correlate1d(row, own) for row, own in zip(inputs, filters, strict=True))
    return np.asarray(np.float32(taps[-1]) + shaped)[_REACH:-_REACH]


def _in_rhythm(pulses: NdArray) -> NdArray:
    """(N, 2) the low pulses' edges, with the jitter taken out that the users' signal gave them.

    Most pulses have one width, and follow the one before by a data-0 or a data-1.
    """
    if len(pulses) <= 2 * _NEIGHBOURS:
        return pulses
    centres = pulses.mean(axis=1)
    widths = pulses[:, 1] - pulses[:, 0]
    usual = np.abs(widths / np.median(widths) - 1) <= 3 * _ALIKE
    intervals = np.diff(centres)
    errors = np.zeros(len(intervals))
    regular = np.zeros(len(intervals), bool)
    shortest, longest = _SYMBOL_SAMPLES
    free = usual[1:] & usual[:-1] & (intervals > shortest) & (intervals < longest)
    free &= np.diff(centres // FRAME) == 0  # The next frame may not follow sample for sample.
    for _ in range(2):
        if free.sum() < _NEIGHBOURS:
            break
        alike = free & (np.abs(intervals / _commonest(intervals[free]) - 1) < _ALIKE)
        errors[alike] = intervals[alike] - intervals[alike].mean()
        regular |= alike
        free &= ~alike
    # Each pulse moves to where its neighbours in the same run of regular intervals put it.
    lateness = np.append(0, np.cumsum(errors))
    runs = np.append(0, np.cumsum(~regular))
    index = np.arange(len(centres))
    first = np.maximum(np.searchsorted(runs, runs, "left"), index - _NEIGHBOURS)
    last = np.minimum(np.searchsorted(runs, runs, "right"), index + _NEIGHBOURS + 1)
    sums = np.append(0, np.cumsum(lateness))
    centres += (sums[last] - sums[first]) / (last - first) - lateness
    # A delimiter has a width of its own, and no regular interval before it.
    if (of_data := np.append(False, regular)).any():
        widths[of_data] = widths[of_data].mean()
    edges = centres[:, None] + widths[:, None] * [-0.5, 0.5]
    return np.asarray(np.maximum.accumulate(edges.ravel()).reshape(-1, 2))


def _commonest(lengths: NdArray) -> float:
    lengths = np.sort(lengths)
    ends = np.searchsorted(lengths, lengths * (1 + _ALIKE), "right")
    first = int((ends - np.arange(len(lengths))).argmax())
    return float(np.median(lengths[first : ends[first]]))
