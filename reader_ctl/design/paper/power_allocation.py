"""From beam directions to a codeword: the powers, the board's states and the final check.

A codeword's beams are held as factors (1 + U, R, M), sensing first. A beam's covariance is the sum
of the outer products of its R rows, so R is 1 for real weights and more for a relaxed solution.
"""

from dataclasses import dataclass

import numpy as np

from reader_ctl.model.array import AntennaArray
from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.constraints import SinrConstraints, as_beams, hears_through_beam
from reader_ctl.model.front_end import as_uploaded, load, quantise
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, power

_BOARD_PHASES = 16
_MAX_SWAPS = 50
_USER_MARGIN = 1 + 1e-6  # So that a check from the file's rounded grid points passes too.


@dataclass(frozen=True, eq=False)
class Candidate:
    """Factors that keep the users and the limits, with each grid point's margin (G,) as a ratio."""

    factors: Complexes
    margin: Floats

    @property
    def covered(self) -> Bools:
        return self.margin >= 1

    @property
    def score(self) -> tuple[int, float]:
        """The points covered; then the margin of the weakest, which covers more between them."""
        covered = self.margin[self.covered]
        return len(covered), float(covered.min() if len(covered) else 0)


def best_of(*candidates: Candidate | None) -> Candidate | None:
    return max(filter(None, candidates), key=lambda candidate: candidate.score, default=None)


def received(channels: Complexes, factors: Complexes) -> Floats:
    """(N, 1 + U) power of each beam along channels (N, M)."""
    return np.asarray(power(factors @ channels.T).sum(axis=1).T)


def summed(factors: Complexes) -> Beams:
    """One codeword that loads the front end as these factors do."""
    return as_beams(factors.reshape(1, -1, factors.shape[-1]))


def allocate(
    scenario: Scenario, constraints: SinrConstraints, factors: Complexes
) -> Candidate | None:
    """These beams at full power, the users getting just what the worst point's tag leaves them."""
    factors = _at_full_power(scenario.array, constraints, factors)
    if not factors.any():
        return None
    at_tag_w = received(constraints.tag, factors)
    if hears_through_beam(scenario):
        constraints = constraints.with_combiner(at_tag_w[:, 0] / power(factors[0]).sum())
    shortfall = constraints.shortfall(at_tag_w[:, 0], at_tag_w[:, 1:].sum(axis=1))
    return Candidate(factors, 1 / shortfall)


def uploadable(
    scenario: Scenario, constraints: SinrConstraints, points: Floats, weights: Complexes
) -> Candidate | None:
    """The best codeword with these directions (1 + U, M) that the front end can really send.

    It is judged by the link model alone, and is None if it loses a user at any of `points`.
    """
    array = scenario.array
    sensing = weights[:1]
    if array.analog is not None:
        # A beam's common phase is free, and each choice of it rounds differently.
        turns = np.exp(1j * np.arange(_BOARD_PHASES))
        sensing = quantise(array.analog, turns[:, None] * sensing).weights
    best = None
    for beam in sensing:
        factors = _at_full_power(array, constraints, np.vstack([beam, weights[1:]])[:, None])
        if factors.any():
            beams = as_beams(factors.swapaxes(0, 1))
            links = Links(scenario, as_uploaded(array, beams), points)
            if links.users_ok.all() and load(array, beams)[0] <= 1:
                margin = np.minimum(links.forward_link_margin, links.reverse_link_margin)[:, 0]
                best = best_of(best, Candidate(factors, margin))
    return best


def failed_vectors(scenario: Scenario) -> str:
    """The reason to give when a design had beams, and none passed the final check."""
    if scenario.array.analog is not None:
        return "array.analog binds: in the board's states, no beam reads a tag and keeps the users"
    return "no weights were found that read a tag and keep the users; use narrower sectors"


def _at_full_power(
    array: AntennaArray, constraints: SinrConstraints, factors: Complexes
) -> Complexes:
    """Zeros if no powers keep the users."""
    norms = power(factors).sum(axis=(1, 2))
    if not (norms > 0).all():
        return np.zeros_like(factors)
    unit: Complexes = factors / np.sqrt(norms)[:, None, None]
    at_tag = received(constraints.tag, unit)
    at_user = received(constraints.users, unit)

    def with_sensing(sensing_w: float) -> tuple[Complexes, float]:
        comm_w = _comm_powers_w(constraints, at_tag, at_user, sensing_w)
        if comm_w is None:
            return 0 * unit, np.inf
        scaled = unit * np.sqrt(np.append(sensing_w, comm_w))[:, None, None]
        return scaled, float(load(array, summed(scaled))[0])

    most_w = 1 / float(load(array, summed(unit[:1]))[0])
    (_, idle), (_, full) = with_sensing(0), with_sensing(most_w)
    if idle >= 1 or full == np.inf:
        return np.zeros_like(unit)
    # The load is convex in the sensing power, so the chord's answer is within the limit. From
    # there all beams grow together, which raises every SINR.
    scaled, used = with_sensing(most_w * (1 - idle) / (full - idle))
    return np.asarray(scaled * np.sqrt((1 - 1e-12) / used))


def _comm_powers_w(
    constraints: SinrConstraints, at_tag: Floats, at_user: Floats, sensing_w: float
) -> Floats | None:
    """The least that keep every user against every point: solve for the worst, and repeat."""
    users = np.arange(len(constraints.users))
    clutter = (
        at_user + constraints.backscatter_coupling[:, :, None] * at_tag[:, None]
    )  # (G, U, 1 + U)
    clutter[:, users, users + 1] = constraints.backscatter_coupling * at_tag[:, 1:]
    signal = np.diag(at_user[users, users + 1] / (constraints.user_sinr * _USER_MARGIN))
    fixed_w = clutter[:, :, 0] * sensing_w + constraints.noise_w
    comm_w = np.zeros(len(users))
    for _ in range(_MAX_SWAPS):
        worst = (fixed_w + clutter[:, :, 1:] @ comm_w).argmax(axis=0), users
        try:
            needed_w = np.linalg.solve(signal - clutter[worst][:, 1:], fixed_w[worst])
        except np.linalg.LinAlgError:
            return None
        if not (needed_w > 0).all():
            return None
        if (needed_w <= comm_w * (1 + 1e-12)).all():
            return np.asarray(needed_w)
        comm_w = np.asarray(needed_w)
    return None
