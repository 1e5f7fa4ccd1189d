"""One codeword for each element alone, as a reader with several antenna ports sends them."""

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.design.baselines.sensing_only import sensing_only
from reader_ctl.model.scenario import Scenario


def design_ports(scenario: Scenario) -> Codebook:
    """Codeword n is element n at full power."""
    return sensing_only(scenario, np.eye(scenario.array.elements, dtype=complex), "ports")
