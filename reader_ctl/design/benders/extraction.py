"""From relaxed beams to one weight vector each."""

import numpy as np

from reader_ctl.design.powering import Candidate, best_of, powered, uploadable
from reader_ctl.design.single_tag.demands import Demands
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats

_RANK_SHARE = 1e-3
_DRAWS = 200


def ranks(factors: Complexes) -> list[int]:
    """Each beam's count of eigenvalues above a thousandth of its largest."""
    values = np.linalg.svd(factors, compute_uv=False) ** 2
    return [int(rank) for rank in (values > _RANK_SHARE * values[:, :1]).sum(axis=1)]


def extract(
    scenario: Scenario, demands: Demands, points: Floats, relaxed: Candidate
) -> Candidate | None:
    """The best checked codeword from the dominant eigenvector and, above rank one, random draws.

    A user's beam becomes the part of its covariance that the user receives. That keeps the signal
    whole and leaks no more in any direction, so only the sensing beam can lose.
    """
    sensing, comm = relaxed.factors[0], relaxed.factors[1:]
    heard = np.einsum("urm,um->ur", comm, demands.users)
    vectors = np.einsum("ur,urm->um", heard.conj(), comm)
    mixtures = np.linalg.svd(sensing)[0][:, :1].conj().T
    if ranks(sensing[None])[0] > 1:
        phases = np.random.default_rng(0).random((_DRAWS, len(sensing)))
        mixtures = np.vstack([mixtures, np.exp(2j * np.pi * phases)])
    trials = (np.vstack([beam, vectors])[:, None] for beam in mixtures @ sensing)
    best = best_of(*(powered(scenario, demands, trial) for trial in trials))
    return None if best is None else uploadable(scenario, demands, points, best.factors[:, 0])
