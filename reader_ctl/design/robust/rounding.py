"""Putting sensing beams on an analog board's states without losing their nulls."""

import numpy as np

from reader_ctl.model.array import AnalogStates
from reader_ctl.model.front_end import best_state_gain, nearest_gains, quantise
from reader_ctl.model.units import Complexes, power

# A beam's common phase and level are free, and each choice of them rounds differently.
_TRIES = 256
_TURNS = np.exp(2j * np.pi * 0.6180339887498949 * np.arange(_TRIES))
_LEVELS = 1 + 0.7 * np.linspace(0, 1, _TRIES) ** 3


def round_to_states(states: AnalogStates, beam: Complexes, metric: Complexes) -> Complexes:
    """(M,) weights that the board can make, near `beam` in `metric` (M, M) but for its phase.

    Elements are rounded one by one, the strongest first, and those still free make up for the
    error so far (Babai's nearest plane).
    """
    order = np.argsort(np.abs(beam))
    beam = beam[order]
    root = np.linalg.cholesky(metric[np.ix_(order, order)]).conj().T
    most = best_state_gain(states) ** 0.5
    wanted = (_TURNS * _LEVELS * most / np.abs(beam[-1]))[:, None] * beam
    made = wanted.copy()
    for element in reversed(range(len(beam))):
        owed = (wanted - made) @ root[element] / root[element, element]
        made[:, element] = nearest_gains(states, wanted[:, element] + owed)
    seen = made @ root.T
    target = root @ beam
    overlap = seen.conj() @ target
    factor = overlap / power(seen).sum(axis=1)
    best = (factor * overlap.conj()).real.argmax()
    weights = (made[best] * np.abs(factor[best]))[np.argsort(order)]
    return np.asarray(quantise(states, weights[None]).weights[0])
