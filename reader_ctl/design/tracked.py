"""Codebooks for `--track-users`: sensing beams alone, from which tracking makes each dwell's."""

from dataclasses import replace

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.scenario import Scenario


def without_users(scenario: Scenario) -> Scenario:
    """What the sensing beams are designed for. Users move, so no place is left out for them."""
    return scenario.changed(users=[])


def as_tracked(codebook: Codebook, scenario: Scenario) -> Codebook:
    """A codebook that was made `without_users`, with an empty beam for each of the scenario's."""
    shape = len(codebook), len(scenario.users), scenario.array.elements
    kept = {key: value for key, value in codebook.diagnostics.items() if key == "seed"}
    return replace(
        codebook,
        beams=replace(codebook.beams, comm=np.zeros(shape, complex)),
        diagnostics=kept | {"tracked": True},
    )
