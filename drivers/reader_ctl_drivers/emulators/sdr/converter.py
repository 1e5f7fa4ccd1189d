"""An emulated radio's analog-to-digital converters."""

from functools import cache

import numpy as np

from reader_ctl.gen2.waveform import NdArray

_POOL = 2**21


@cache
def _uniform() -> NdArray:
    """From -0.5 to 0.5. Drawing noise afresh is too slow for real time."""
    return np.random.default_rng(0).random(_POOL, np.float32) - np.float32(0.5)


def digitise(samples: NdArray, top: int, noise_steps: float, rng: np.random.Generator) -> None:
    """Turn contiguous complex64, where 1 is full scale, into whole steps up to `top`, in place.

    The converters' own noise is uniform, over a width of `noise_steps`.
    """
    rails = samples.view(np.float32).reshape(-1)
    rails *= np.float32(top / noise_steps)
    for first in range(0, len(rails), _POOL // 2):
        part = rails[first : first + _POOL // 2]
        part += _uniform()[rng.integers(_POOL // 2) :][: len(part)]
    rails *= np.float32(noise_steps)
    np.clip(np.rint(rails, out=rails), -top, top - 1, out=rails)
