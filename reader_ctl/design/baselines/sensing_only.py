"""Codebooks of fixed sensing beams, as passive hardware forms them."""

import logging

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import as_uploaded, at_full_power
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes


def sensing_only(scenario: Scenario, sensing: Complexes, method: str) -> Codebook:
    """These beams (N, M) at full power, with nothing for the users."""
    array = scenario.array
    if scenario.users:
        logging.getLogger(__name__).warning(
            "the %s method makes no beams for the users, so it reads tags but serves none", method
        )
    comm = np.zeros((len(sensing), len(scenario.users), array.elements), complex)
    return Codebook(
        scenario, at_full_power(array, as_uploaded(array, Beams(sensing, comm))), method
    )
