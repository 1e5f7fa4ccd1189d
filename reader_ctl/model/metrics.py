"""`read`, `served` and `outage`, by sampling tag positions and errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import sample_region, tabulated_region
from reader_ctl.model.link import passes_of
from reader_ctl.model.samples import Margins, Positions, Samples, stacked
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, power

_MOST_POSITIONS = 200_000  # More would settle no fourth digit, and take memory.


@dataclass(frozen=True, eq=False)
class Coverage:
    """One entry per draw of the errors; pairs are (position, codeword), per position.

    Attributes:
        read_by_area: `read` with every square metre counting alike.
        served_by_area: The same for `served`.
    """

    read_by_draw: Floats
    served_by_draw: Floats
    read_pairs: Floats
    outage_pairs: Floats
    read_by_area: float
    served_by_area: float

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

    @property
    def outage_deviation(self) -> float:
        """The standard error of `outage` from one draw.

        It is taken over draws, since one bad array loses its user in all reads at once.
        """
        residual = self.outage_pairs - self.outage * self.read_pairs
        return float(residual.std() / max(self.read_pairs.mean(), 1e-300))


def is_uncertain(scenario: Scenario) -> bool:
    """Whether one draw of the errors differs from another."""
    return scenario.errors.present or scenario.sounding is not None


def region_points(scenario: Scenario, count: int, rng: np.random.Generator) -> Floats:
    """`count` points spread over the region, or all of a channel file's if it has fewer."""
    if scenario.channel.file:
        count = min(count, len(tabulated_region(scenario)))
    return sample_region(scenario, count, rng)


def region_positions(scenario: Scenario, count: int, rng: np.random.Generator) -> Positions:
    return Positions.at(scenario, region_points(scenario, count, rng))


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

    `errors` (draws, M) replaces those draws with known ones, and takes a sounding to be exact.
    """
    rng = np.random.default_rng(seed)
    places = region_positions(scenario, min(positions, _MOST_POSITIONS), rng)
    if errors is not None:
        return tally(Samples.of(places, max(1, positions // len(errors)), errors), beams)
    if not is_uncertain(scenario):
        positions, draws = len(places), 1
    return tally(Samples.draw(places, draws, max(1, positions // draws), rng), beams)


def outcomes(samples: Samples, beams: Beams) -> Iterator[tuple[slice, Samples, Bools, Bools]]:
    """Block by block: its draws, its samples, and which codewords read and serve (N, K, D)."""
    weights, fed_w = stacked(beams).astype(np.complex64), None
    if passes_of(samples.scenario, beams) == 2:
        fed_w = power(beams.sensing).sum(axis=1) if beams.drive_w is None else beams.drive_w
    for draws, block in samples.blocks(len(beams)):
        margins = Margins(block, weights, fed_w)
        read = margins.read >= 1
        yield draws, block, read, read & (margins.users >= 1)


def tally(
    samples: Samples, beams: Beams, on_scored: Callable[[int], None] = lambda count: None
) -> Coverage:
    """Score `beams` on these samples. `on_scored` is told how many each block had."""
    each, draws = samples.index.shape
    covered, pairs, area = np.zeros((2, draws)), np.zeros((2, draws)), np.zeros(2)
    for some, block, read, served in outcomes(samples, beams):
        counts = np.array([passed.sum(axis=0, dtype=np.uint16) for passed in (read, served)])
        pairs[:, some] += counts.sum(axis=1)
        covered[:, some] += (counts > 0).sum(axis=1)
        area += (counts > 0).reshape(2, -1) @ samples.positions.area[block.index.ravel()]
        on_scored(block.index.size)
    area /= max(samples.positions.area[samples.index].sum(), 1e-300)
    covered, pairs = covered / each, pairs / each
    return Coverage(covered[0], covered[1], pairs[0], pairs[0] - pairs[1], *area.tolist())
