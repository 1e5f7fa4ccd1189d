"""The DFT codebook, which a Butler matrix forms."""

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.design.baselines.sensing_only import sensing_only
from reader_ctl.errors import InputError
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes


def design_dft(scenario: Scenario, *, codewords: int | None = None) -> Codebook:
    """Equal amplitudes and evenly spaced phase steps, in order of angle within each row of beams.

    There is one beam per element by default, and those are orthogonal.
    """
    array = scenario.array
    across, left_over = divmod(codewords or array.elements, array.rows)
    if left_over:
        raise InputError(
            f"--codewords is a multiple of the array's {array.rows} rows for dft, not {codewords}"
        )
    sensing = np.kron(_dft(array.rows, array.rows), _dft(across, array.elements // array.rows))
    return sensing_only(scenario, sensing.astype(complex), "dft")


def _dft(beams: int, elements: int) -> Complexes:
    """(beams, elements), symmetric about broadside: four beams step by ±45° and ±135°."""
    steps = 2 * np.pi * ((beams - 1) / 2 - np.arange(beams)) / beams
    return np.asarray(np.exp(1j * np.outer(steps, np.arange(elements))))
