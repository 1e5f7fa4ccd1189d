"""A semidefinite program over the beams' covariances, in a basis where it is well scaled."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from reader_ctl.model.bound.constraints import unit_length
from reader_ctl.model.units import Complexes, Floats

# Where the total power is not the tightest limit, this keeps the spare from being sprayed about.
_POWER_COST = 1e-4


@dataclass(frozen=True, eq=False)
class RankPenalty:
    """A cost on the sensing power that lies outside one beam (M,)."""

    beam: Complexes
    cost: float


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise t with Σ terms[r, b, p] · (beam b's power in channel p) ≥ t · need[r] − spare[r].

    The total power is at most 1.

    Attributes:
        channels: (P, M).
        terms: (R, B, P).
        need: (R,).
        spare: (R,).
    """

    channels: Complexes
    terms: Floats
    need: Floats
    spare: Floats

    def solve(
        self, basis: Complexes, time_limit_s: float, penalty: RankPenalty | None = None
    ) -> "Solution | None":
        """For beams within the span of the orthonormal rows of `basis`. None if Clarabel fails."""
        size = len(basis)
        beams = self.terms.shape[1]
        frames = [self._frame(basis, beam) for beam in range(beams)]
        rows = np.hstack(
            [self.terms[:, b] @ _powers(self.channels @ frame.T) for b, frame in enumerate(frames)]
        )
        total = np.concatenate([_powers(frame.T).sum(axis=0) for frame in frames])
        packed = cp.Variable(beams * size**2)
        margin = cp.Variable()
        margins = rows @ packed >= margin * self.need - self.spare
        cones = [
            cp.reshape(_real_form(size) @ packed[start : start + size**2], (2 * size,) * 2, "F")
            >> 0
            for start in range(0, packed.size, size**2)
        ]
        cost = _POWER_COST * total
        if penalty is not None:
            beam, _ = unit_length(penalty.beam)
            off_beam = frames[0] - np.outer(frames[0] @ beam.conj(), beam)
            cost[: size**2] += penalty.cost * _powers(off_beam.T).sum(axis=0)
        objective = cp.Maximize(margin - cost @ packed)
        problem = cp.Problem(objective, [margins, total @ packed <= 1, *cones])
        if not solved(problem, time_limit=max(time_limit_s, 1e-3), max_threads=1):
            return None
        if not np.isfinite(packed.value).all() or not np.isfinite(margins.dual_value).all():
            return None
        square = packed.value.reshape(beams, size, size)
        mirror = square.swapaxes(1, 2)
        values, vectors = np.linalg.eigh((square + mirror + 1j * (square - mirror)) / 2)
        factors = (vectors * np.sqrt(values.clip(0))[:, None]).swapaxes(1, 2) @ np.array(frames)
        return Solution(factors, float(margin.value), np.maximum(margins.dual_value, 0))

    def dual_bound(self, multipliers: Floats) -> tuple[float, Complexes]:
        """The most that Σ multipliers · (terms + spare) can be for any beams, and those beams.

        This is weak duality, by eigenvalues in the full space. It holds for any multipliers (R,)
        from zero up, so it owes nothing to the solver's accuracy or to the basis.
        """
        weights = np.tensordot(multipliers, self.terms, 1)
        values, vectors = np.linalg.eigh(
            (self.channels.conj().T * weights[:, None]) @ self.channels
        )
        rounding = 16 * np.finfo(float).eps * np.abs(weights).sum(axis=1).max()
        most = max(values[:, -1].max() + rounding, 0) + multipliers @ self.spare
        return float(most), vectors[:, :, -1]

    def _frame(self, basis: Complexes, beam: int) -> Complexes:
        """Rows that span `basis`, shrunk along each channel until no term is above order one."""
        weight = np.abs(self.terms[:, beam]).max(axis=0)
        stacked = np.vstack(
            [np.sqrt(weight)[:, None] * (self.channels @ basis.T), np.eye(len(basis))]
        )
        _, scales, axes = np.linalg.svd(stacked, full_matrices=False)
        return np.asarray(axes.conj() / scales[:, None] @ basis)


@dataclass(frozen=True, eq=False)
class Solution:
    """The solver's answer, not yet verified: factors (B, n, M), t and the multipliers (R,)."""

    factors: Complexes
    margin: float
    multipliers: Floats


def _powers(channels: Complexes) -> Floats:
    """(P, n²): the power along each channel (P, n), as a linear map of a packed covariance.

    A Hermitian matrix is packed as its real part plus its imaginary part.
    """
    outer = channels[:, :, None] * channels.conj()[:, None]
    return np.asarray((outer.real - outer.imag).reshape(len(channels), -1))


@cache
def _real_form(size: int) -> Any:
    """The map from a packed Hermitian matrix to [[Re, −Im], [Im, Re]], of equal eigenvalues."""
    square = np.eye(size**2).reshape(-1, size, size)
    real = (square + square.swapaxes(1, 2)) / 2
    imag = (square - square.swapaxes(1, 2)) / 2
    return sparse.csr_array(np.block([[real, -imag], [imag, real]]).reshape(size**2, -1).T)


def solved(problem: Any, **settings: Any) -> bool:
    """Run Clarabel, and tell whether it left an answer, though maybe not an accurate one."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem.solve(solver=cp.CLARABEL, **settings)
    except cp.SolverError:
        return False
    return all(variable.value is not None for variable in problem.variables())
