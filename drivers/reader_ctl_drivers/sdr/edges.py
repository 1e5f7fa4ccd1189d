"""A burst's edges: making them, and finding the first in a capture."""

import numpy as np

from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import power

RAMP_S = 0.2e-3
"""Gen2 has the carrier rise and fall within 1 to 500 µs. A slower ramp is narrower in spectrum."""
OFF_S = 1e-3
"""Gen2's least time between switching the carrier off and on again."""
MARGIN_S = 0.5e-3
"""A burst's capture has this much before and after it: the ramp, and some silence."""

_BLOCK_S = 8e-6
_LEAST_RISE = 4
"""In power, of the leakage over what is heard between bursts."""
_BEFORE_S = 0.5e-3
_AFTER_S = 0.2e-3


def ramped(samples: NdArray, rate_hz: float) -> NdArray:
    """`samples` (M, count) between two raised-cosine ramps, made of their cyclic extension."""
    length = round(RAMP_S * rate_hz)
    rise = np.sin(np.pi / 2 * np.arange(length, dtype=np.float32) / length) ** 2
    before = samples.take(np.arange(-length, 0), axis=1, mode="wrap")
    after = samples.take(np.arange(length), axis=1, mode="wrap")
    return np.hstack([before * rise, samples, after * rise[::-1]]).astype(np.complex64, copy=False)


def rising_edge(capture: NdArray, rate_hz: float) -> int | None:
    """Where the first ramp out of silence ends in (M, count), or None if there is none.

    The capture must hold `MARGIN_S` of silence before the ramp, and as much after it.
    """
    size = max(round(_BLOCK_S * rate_hz), 1)
    before, ramp, after = (round(s * rate_hz / size) for s in (_BEFORE_S, RAMP_S, _AFTER_S))
    count = capture.shape[1] // size
    if count <= before + ramp + after:
        return None
    blocks = capture[:, : count * size].reshape(len(capture), count, size)
    levels = power(blocks).mean(axis=2).sum(axis=0, dtype=float)
    sums = np.append(0, np.cumsum(levels))
    starts = np.arange(before, count - ramp - after + 1)
    silent = (sums[starts] - sums[starts - before]) / before
    loud = (sums[starts + ramp + after] - sums[starts + ramp]) / after
    if not (rises := loud > _LEAST_RISE * silent + 1e-20).any():
        return None
    # A strong burst passes the test as soon as its ramp enters the later window.
    first = int(rises.argmax())
    nearby = slice(first, first + 2 * ramp + after)
    best = first + int((np.sqrt(loud[nearby]) - _LEAST_RISE * np.sqrt(silent[nearby])).argmax())
    return _middle_of_ramp(capture, int(starts[best]) * size, rate_hz) + round(RAMP_S * rate_hz / 2)


def looped_edge(capture: NdArray, period: int, rate_hz: float) -> int:
    """The same for a burst that is looped with its off time, in a capture of over one `period`.

    The off time is its quietest stretch. Elsewhere a strong reply might pass for an edge.
    """
    off, ramp = round(OFF_S * rate_hz), round(RAMP_S * rate_hz)
    sums = np.cumsum(power(capture[:, : period + off]).sum(axis=0), dtype=float)
    quiet = int((sums[off:] - sums[:-off]).argmin())
    edge = rising_edge(capture[:, quiet : quiet + 2 * off], rate_hz)
    return quiet + min(max(edge or off + ramp, off), off + 2 * ramp)


def _middle_of_ramp(capture: NdArray, near: int, rate_hz: float) -> int:
    """Where the amplitude reaches half, for a ramp that starts within a ramp's length of `near`."""
    length = round(RAMP_S * rate_hz)
    around = capture[:, near - 2 * length : near + 2 * length]
    offset = around[:, :length].mean(axis=1, keepdims=True)  # The receivers' own, at DC.
    levels = power(around - offset).sum(axis=0, dtype=float)
    levels -= levels[:length].mean()
    top = max(levels[-length // 2 :].mean(), 1e-30)
    # A raised cosine's square has a mean of 3/8, so the energy so far tells where it began.
    since_end = levels.sum() / top - 3 / 8 * length
    return near + 2 * length - round(float(np.clip(since_end, 0, 2 * length))) - length // 2
