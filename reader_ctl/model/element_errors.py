"""Random gain and phase errors of the elements."""

import numpy as np

from reader_ctl.model.scenario import Errors
from reader_ctl.model.units import Complexes


def draw_errors(errors: Errors, elements: int, draws: int, rng: np.random.Generator) -> Complexes:
    """(draws, M) complex factors by which real elements differ from ideal ones."""
    gain, phase = rng.standard_normal((2, draws, elements))
    amplitude = 10 ** (gain * errors.gain_db / 20)
    return np.asarray(amplitude * np.exp(1j * np.radians(phase * errors.phase_deg)))
