"""`read`, `served` and `outage`, by sampling tag positions and element errors."""

from dataclasses import dataclass

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats

_PAIRS_PER_BLOCK = 100_000  # Keeps the working arrays in the processor's cache.


@dataclass(frozen=True, eq=False)
class Coverage:
    """One entry per draw of the element errors; pairs are (position, codeword), per position."""

    read_by_draw: Floats
    served_by_draw: Floats
    read_pairs: Floats
    outage_pairs: Floats

    @property
    def read(self) -> float:
        return float(self.read_by_draw.mean())

    @property
    def served(self) -> float:
        return float(self.served_by_draw.mean())

    @property
    def outage(self) -> float:
        return float(self.outage_pairs.sum() / max(self.read_pairs.sum(), 1e-300))

    @property
    def outage_by_draw(self) -> Floats:
        return np.asarray(self.outage_pairs / np.maximum(self.read_pairs, 1e-300))


def coverage(
    scenario: Scenario,
    beams: Beams,
    *,
    positions: int = 400_000,
    draws: int = 400,
    seed: int = 0,
    errors: Complexes | None = None,
) -> Coverage:
    """Score `beams` on `positions` in all, shared out among `draws` of the scenario's errors.

    `errors` (draws, M) replaces those draws with known ones.
    """
    rng = np.random.default_rng(seed)
    if errors is None:
        draws = draws if scenario.errors.present else 1
        errors = draw_errors(scenario.errors, scenario.array.elements, draws, rng)
    per_draw = max(1, positions // len(errors))
    block = max(1, _PAIRS_PER_BLOCK // len(beams))
    totals = np.zeros((len(errors), 4))
    for total, draw in zip(totals, errors, strict=True):
        points = sample_region(scenario, per_draw, rng)
        for start in range(0, per_draw, block):
            links = Links(scenario, beams, points[start : start + block], draw)
            read = links.read
            served = read & links.users_ok
            pairs = np.count_nonzero(read)
            lost = pairs - np.count_nonzero(served)
            total += read.any(axis=1).sum(), served.any(axis=1).sum(), pairs, lost
    return Coverage(*(totals / per_draw).T)
