"""`read`, `served` and `outage`, by sampling tag positions and errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import sample_region, tabulated_region
from reader_ctl.model.link import LIMITS, passes_of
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
        user_rate: A user's log2(1 + SINR) in bit/s/Hz with no tag about, as a mean over the
            codewords, the users and the draws. It is 0 with no users.
        lost_to: The share of the positions that each of `LIMITS` stops, if that was asked for.
    """

    read_by_draw: Floats
    served_by_draw: Floats
    read_pairs: Floats
    outage_pairs: Floats
    read_by_area: float
    served_by_area: float
    user_rate: float = 0.0
    lost_to: dict[str, float] = field(default_factory=dict)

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
    with_limits: bool = False,
) -> Coverage:
    """Score `beams` on `positions` in all, shared out among `draws` of the scenario's errors.

    `errors` (draws, M) replaces those draws with known ones, and takes a sounding to be exact.
    `with_limits` is as for `tally`.
    """
    rng = np.random.default_rng(seed)
    places = region_positions(scenario, min(positions, _MOST_POSITIONS), rng)
    if errors is not None:
        samples = Samples.of(places, max(1, positions // len(errors)), errors)
    elif is_uncertain(scenario):
        samples = Samples.draw(places, draws, max(1, positions // draws), rng)
    else:
        samples = Samples.draw(places, 1, len(places), rng)
    return tally(samples, beams, with_limits=with_limits)


def outcomes(samples: Samples, beams: Beams) -> Iterator[tuple[slice, Samples, Bools, Bools]]:
    """Block by block: its draws, its samples, and which codewords read and serve (N, K, D)."""
    for draws, block, margins, users_ok in _margins(samples, beams):
        read = margins.read >= 1
        yield draws, block, read, read & users_ok


def _margins(samples: Samples, beams: Beams) -> Iterator[tuple[slice, Samples, Margins, Bools]]:
    """Block by block: its draws, its samples, their margins, and where all users are content."""
    weights = stacked(beams).astype(np.complex64)
    fed_w = None
    if passes_of(samples.scenario, beams) == 2:
        fed_w = power(beams.sensing).sum(axis=1) if beams.drive_w is None else beams.drive_w
    waiting = ~beams.scheduled.T[:, :, None, None]
    least_sinr = samples.positions.budget.user_sinr[:, None, None]
    for draws, block in samples.blocks(len(beams)):
        margins = Margins(block, weights, fed_w)
        if waiting.any():
            has_a_turn = (margins.signal >= least_sinr * margins.interference).any(axis=1)
            kept = (margins.each_user >= 1) | (waiting & has_a_turn[:, None, None])
            yield draws, block, margins, kept.all(axis=0)
        else:
            yield draws, block, margins, margins.users >= 1


def tally(
    samples: Samples,
    beams: Beams,
    on_scored: Callable[[int], None] = lambda count: None,
    *,
    with_limits: bool = False,
) -> Coverage:
    """Score `beams` on these samples. `on_scored` is told how many each block had.

    `with_limits` also finds `lost_to`: at each place, what stops the codeword that gets furthest.
    """
    each, draws = samples.index.shape
    # The first row of these three is for `read`, and the second for `served`.
    covered = np.zeros((2, draws))
    pairs = np.zeros((2, draws))
    area = np.zeros(2)
    rates = np.zeros(draws)
    stopped = np.zeros(len(LIMITS))
    for some, block, margins, users_ok in _margins(samples, beams):
        read = margins.read >= 1
        counts = np.array([ok.sum(axis=0, dtype=np.uint16) for ok in (read, read & users_ok)])
        pairs[:, some] += counts.sum(axis=1)
        covered[:, some] += (counts > 0).sum(axis=1)
        area += (counts > 0).reshape(2, -1) @ samples.positions.area[block.index.ravel()]
        if len(margins.signal):
            rates[some] = np.log2(1 + margins.signal / margins.interference).mean(axis=(0, 1))
        if with_limits:
            furthest = margins.limits_passed(users_ok).max(axis=0)[counts[1] == 0]
            stopped += np.bincount(furthest.clip(max=len(LIMITS) - 1), minlength=len(LIMITS))
        on_scored(block.index.size)
    area /= max(samples.positions.area[samples.index].sum(), 1e-300)
    shares = (stopped / samples.index.size).tolist()
    return Coverage(
        read_by_draw=covered[0] / each,
        served_by_draw=covered[1] / each,
        read_pairs=pairs[0] / each,
        outage_pairs=pairs[0] / each - pairs[1] / each,
        read_by_area=float(area[0]),
        served_by_area=float(area[1]),
        user_rate=float(rates.mean()),
        lost_to=dict(zip(LIMITS, shares, strict=True)) if with_limits else {},
    )
