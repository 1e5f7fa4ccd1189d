"""The front end's power limits in a form that has a gradient."""

import numpy as np

from reader_ctl.model.array import AntennaArray
from reader_ctl.model.front_end import best_state_gain, cap_channels
from reader_ctl.model.samples import Singles, squared
from reader_ctl.model.units import watts

_MAX_DIRECTIONS = 1500  # The finished codebook is scaled against all of them.


def _soft_argmax(values: Singles, sharpness: float) -> Singles:
    ratio = (values / values.max(axis=1, keepdims=True)).clip(np.exp(-30 / sharpness))
    shares = ratio**sharpness
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


class PowerLimits:
    """The limits on total power, on each element and on EIRP, for weights (1 + U, N, M)."""

    def __init__(self, array: AntennaArray, rng: np.random.Generator) -> None:
        self._array = array
        elements, eirp = cap_channels(array)
        eirp = eirp[rng.permutation(len(eirp))[:_MAX_DIRECTIONS]]
        self._channels = np.concatenate([elements, eirp]).T.astype(np.complex64)
        self._total_w = watts(array.power_dbm)

    def fill(self, weights: Singles, sharpness: float) -> tuple[Singles, Singles]:
        """The weights at full power, and the gradient there of the load's logarithm."""
        amplitudes = weights.astype(np.complex64) @ self._channels
        total = squared(weights).sum(axis=(0, 2)) / self._total_w
        loads = np.column_stack([total, squared(amplitudes).sum(axis=0)]).astype(np.float32)
        slope = _soft_argmax(loads, sharpness) / loads.clip(1e-20)
        gradient = slope[:, :1] / self._total_w * weights
        gradient += (slope[:, 1:] * amplitudes) @ self._channels.conj().T
        root = np.sqrt(loads.max(axis=1, keepdims=True))
        return weights / root, gradient * root

    def feed(self, sensing: Singles, sharpness: float) -> tuple[Singles, Singles]:
        """(N,) the power fed into each sensing beam, and the gradient of its logarithm."""
        powers = squared(sensing) + 1e-30
        if self._array.analog is None:
            return powers.sum(axis=1), sensing / powers.sum(axis=1, keepdims=True)
        # A board splits its drive evenly, so the strongest element sets it.
        fed_w = powers.max(axis=1) * self._array.elements / best_state_gain(self._array.analog)
        return fed_w, _soft_argmax(powers, sharpness) * sensing / powers
