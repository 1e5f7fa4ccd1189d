"""From relaxed beams to one weight vector each."""

import time

import numpy as np

from reader_ctl.design.paper.benders.program import RankPenalty
from reader_ctl.design.paper.benders.relaxation import Relaxation
from reader_ctl.design.paper.power_allocation import Candidate, allocate, best_of
from reader_ctl.model.units import Complexes, Floats

_RANK_SHARE = 1e-3
_DRAWS = 60
_RANK_COSTS = (0.1, 0.3, 0.3, 1, 1, 3, 3, 10)


def ranks(factors: Complexes) -> list[int]:
    """Each beam's count of eigenvalues above a thousandth of its largest."""
    values = np.linalg.svd(factors, compute_uv=False) ** 2
    return [int(rank) for rank in (values > _RANK_SHARE * values[:, :1]).sum(axis=1)]


def rank_one(
    relaxation: Relaxation, relaxed: Candidate, min_power_w: Floats, deadline: float
) -> Candidate | None:
    """The best vectors found for a relaxed codeword.

    Where they lose points, the relaxation is solved again with a rising cost on sensing power
    outside the best beam so far, which draws its answer to rank one.
    """
    best = _drawn(relaxation, relaxed.factors, deadline)
    towards = best
    for cost in _RANK_COSTS:
        if towards is None or best is None or time.monotonic() > deadline:
            break
        if best.score[0] >= relaxed.score[0]:
            break
        # The cost competes with the margin, per share of the sensing power.
        penalty = RankPenalty(towards.factors[0, 0], cost * max(relaxed.score[1], 1))
        factors = relaxation.penalised(relaxed.covered, min_power_w, penalty, deadline)
        towards = None if factors is None else _drawn(relaxation, factors, deadline)
        best = best_of(best, towards)
    return best


def _drawn(relaxation: Relaxation, factors: Complexes, deadline: float) -> Candidate | None:
    """The best of the dominant eigenvector and, above rank one, random draws.

    A user's beam becomes the part of its covariance that the user receives. That keeps the signal
    whole and leaks no more in any direction, so only the sensing beam can lose.
    """
    sensing = factors[0]
    comm = factors[1:]
    heard = np.einsum("urm,um->ur", comm, relaxation.constraints.users)
    vectors = np.einsum("ur,urm->um", heard.conj(), comm)
    mixtures = np.linalg.svd(sensing)[0][:, :1].conj().T
    if ranks(sensing[None])[0] > 1:
        phases = np.random.default_rng(0).random((_DRAWS, len(sensing)))
        mixtures = np.vstack([mixtures, np.exp(2j * np.pi * phases)])
    best = None
    for beam in mixtures @ sensing:
        candidate = np.vstack([beam, vectors])[:, None]
        best = best_of(best, allocate(relaxation.scenario, relaxation.constraints, candidate))
        if time.monotonic() > deadline:
            break
    return best
