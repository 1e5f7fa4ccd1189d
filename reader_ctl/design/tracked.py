"""Codebooks for `--track-users`: sensing beams alone, from which tracking makes each dwell's."""

from dataclasses import replace

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Ints

_GOLDEN_RATIO = (1 + 5**0.5) / 2


def without_users(scenario: Scenario) -> Scenario:
    """What the sensing beams are designed for. Users move, so no place is left out for them."""
    return scenario.changed(users=[])


def as_tracked(codebook: Codebook, scenario: Scenario) -> Codebook:
    """A codebook that was made `without_users`, with an empty beam for each of the scenario's."""
    beams = codebook.beams
    if codebook.method == "robust":
        beams = beams.take(_interleaved(len(beams)))
    shape = len(codebook), len(scenario.users), scenario.array.elements
    kept = {key: value for key, value in codebook.diagnostics.items() if key == "seed"}
    return replace(
        codebook,
        beams=replace(beams, comm=np.zeros(shape, complex)),
        diagnostics=kept | {"tracked": True},
    )


def _interleaved(count: int) -> Ints:
    """An order that puts neighbours in angle far apart in time.

    Neighbours overlap. A place that one loses to a walker's null then gets its second chance on
    another channel.
    """
    return np.argsort(np.arange(count) * _GOLDEN_RATIO % 1)
