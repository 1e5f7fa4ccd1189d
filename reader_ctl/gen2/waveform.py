"""Between samples and signals that step at arbitrary instants. Sample n spans n to n + 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

NdArray = NDArray[Any]


def sample_steps(edges: NdArray, levels: NdArray, count: int) -> NdArray:
    """`count` samples of a signal that is `levels[k]` between edges k and k + 1, and 0 outside."""
    area = np.concatenate([[0], np.cumsum(levels * np.diff(edges))])
    return np.asarray(np.diff(np.interp(np.arange(count + 1), edges, area)), np.float32)


def block_means(samples: NdArray, size: int) -> NdArray:
    """The mean of each whole block of `size` along the last axis."""
    if size == 1:
        return samples
    whole = samples.shape[-1] // size * size
    if size <= 8:  # A few strided sums are several times quicker than a reduction this short.
        return np.asarray(sum(samples[..., k:whole:size] for k in range(size)) * (1 / size))
    return np.asarray(samples[..., :whole].reshape(*samples.shape[:-1], -1, size).mean(axis=-1))
