"""The joint design of least total power, by uplink-downlink duality, for many points at once.

With one line for the tag this is a downlink power minimisation, whose Lagrange multipliers are
the fixed point of an increasing map. The tag has two to four lines, and what they allow is a
convex set, so one of its tangents gives the same optimum: bisection on the slope finds it.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from reader_ctl.model.bound.constraints import SinrConstraints, unit_length
from reader_ctl.model.units import Complexes, Floats, power

_TOLERANCE = 1e-6
_MAX_TANGENTS = 40
_MULTIPLIER_TOLERANCE = 1e-8
_PLAIN_STEPS = 12
_MAX_STEPS = 100
_MAX_MULTIPLIER = 1e13  # Beyond this, 1 / multiplier is lost beside a unit channel gain.
_FLAT_SLOPE = 1e-9


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best weights found (P, 1 + U, M), zero if none, and a power (P,) that none undercuts."""

    weights: Complexes
    at_least_w: Floats


def least_power(constraints: SinrConstraints, limit_w: float, enough_w: float = 0.0) -> Optimum:
    """Give up on a point once it needs over `limit_w`; settle for any design under `enough_w`."""
    weights = np.zeros(
        (len(constraints), 1 + len(constraints.users), constraints.tag.shape[1]), complex
    )
    best_w = np.full(len(constraints), np.inf)
    at_least_w = constraints.min_power_w.max(axis=1) + constraints.noise_w @ constraints.user_sinr
    slope = constraints.slopes[constraints.min_power_w.argmax(axis=1)]
    low = np.maximum(slope, _FLAT_SLOPE)
    high = np.full(len(constraints), constraints.slopes.max())
    open_ = np.flatnonzero(at_least_w <= limit_w)
    for _ in range(_MAX_TANGENTS):
        if not len(open_):
            break
        part = constraints.take(open_)
        min_power_w, touch_w = _tangent(part, slope[open_])
        multipliers, dual_w = _multipliers(part, slope[open_], min_power_w, limit_w)
        at_least_w[open_] = np.maximum(at_least_w[open_], dual_w)
        within = dual_w <= limit_w
        open_ = open_[within]
        part = part.take(within)
        touch_w = touch_w[within]

        candidate = _weights(part, multipliers[within], slope[open_], min_power_w[within])
        at_tag_w = power(np.einsum("pm,pbm->pb", part.tag, candidate))
        comm_w = at_tag_w[:, 1:].sum(axis=1)
        growth = np.maximum(part.shortfall(at_tag_w[:, 0], comm_w), 1)
        candidate_w = growth * np.maximum(power(candidate).sum(axis=(1, 2)), 1e-300)
        better = candidate_w < best_w[open_]
        best_w[open_[better]] = candidate_w[better]
        weights[open_[better]] = candidate[better] * np.sqrt(growth[better])[:, None, None]

        leaky = comm_w > touch_w
        low[open_[leaky]] = np.maximum(slope[open_[leaky]], _FLAT_SLOPE)
        high[open_[~leaky]] = slope[open_[~leaky]]
        slope = np.sqrt(low * high)
        settled = best_w[open_] <= np.maximum(at_least_w[open_] * (1 + _TOLERANCE), enough_w)
        open_ = open_[~settled & candidate.any(axis=(1, 2)) & (high[open_] > low[open_])]
    return Optimum(weights, at_least_w)


def _tangent(constraints: SinrConstraints, slope: Floats) -> tuple[Floats, Floats]:
    """The intercept of the tangent of this slope to the tag's lines, and where it touches."""
    slopes = constraints.slopes
    min_power_w = constraints.min_power_w
    corners = [np.zeros(len(constraints))] + [
        np.maximum((min_power_w[:, i] - min_power_w[:, j]) / (slopes[j] - slopes[i]), 0)
        for i, j in combinations(range(len(slopes)), 2)
        if slopes[i] != slopes[j]
    ]
    corners_w = np.stack(corners, axis=1)
    rise = (slopes - slope[:, None])[:, None] * corners_w[:, :, None]
    heights_w = (min_power_w[:, None] + rise).max(axis=2)
    lowest = np.arange(len(constraints)), heights_w.argmin(axis=1)
    return heights_w[lowest], corners_w[lowest]


@dataclass(frozen=True, eq=False)
class _Uplink:
    """The dual network at given users' multipliers (P, U), by the matrix inversion lemma."""

    inverse: Complexes  # (P, U, U), of the users' Gram matrix plus 1 / multiplier.
    overlap: Complexes  # (P, U): how much of each user's channel the sensing beam gives up.
    tag_multiplier: Floats
    null_depth: Floats  # How far the communication beams turn from the tag.

    @classmethod
    def at(
        cls,
        multipliers: Floats,
        gram: Complexes,
        cross: Complexes,
        backscatter: Floats,
        slope: Floats,
    ) -> "_Uplink":
        matrix = gram + np.eye(len(gram)) / multipliers[:, None]
        # LAPACK's overhead on 1 × 1 matrices would be most of the time for one user.
        inverse = np.asarray(1 / matrix if len(gram) == 1 else np.linalg.inv(matrix))
        overlap = np.einsum("puv,pv->pu", inverse, cross)
        clear = np.maximum(1 - np.einsum("pu,pu->p", cross.conj(), overlap).real, 1e-16)
        backscatter_multiplier = np.einsum("pu,pu->p", multipliers, backscatter)
        tag_multiplier = backscatter_multiplier + 1 / clear
        leak_multiplier = backscatter_multiplier + slope * tag_multiplier
        return cls(
            inverse, overlap, tag_multiplier, leak_multiplier / (1 + leak_multiplier * clear)
        )


def _couplings(constraints: SinrConstraints) -> tuple[Complexes, Complexes]:
    return (
        constraints.users @ constraints.users.conj().T,
        constraints.tag.conj() @ constraints.users.T,
    )


def _multipliers(
    constraints: SinrConstraints, slope: Floats, min_power_w: Floats, limit_w: float
) -> tuple[Floats, Floats]:
    """The users' multipliers, and the dual value at the last of them that were dual feasible."""
    gram, cross = _couplings(constraints)
    multipliers = np.tile(constraints.user_sinr, (len(constraints), 1))
    dual_w = np.zeros(len(constraints))
    moving = np.arange(len(constraints))
    for step in range(_MAX_STEPS):
        if step >= _PLAIN_STEPS and step % 4 == 0:
            multipliers[moving] = _newton_step(
                constraints.take(moving), multipliers[moving], slope[moving]
            )
        old = multipliers[moving]
        uplink = _Uplink.at(
            old, gram, cross[moving], constraints.backscatter_coupling[moving], slope[moving]
        )
        diagonal = np.einsum("puu->pu", uplink.inverse).real
        gain = 1 / (diagonal + power(uplink.overlap) * uplink.null_depth[:, None]) - 1 / old
        multipliers[moving] = new = constraints.user_sinr / np.maximum(
            gain, constraints.user_sinr / _MAX_MULTIPLIER
        )
        change = new / old - 1
        feasible = (change > -_MULTIPLIER_TOLERANCE).all(axis=1)
        users_w = np.einsum("pu,pu->p", old, constraints.noise_w[moving])
        dual_w[moving[feasible]] = (uplink.tag_multiplier * min_power_w[moving] + users_w)[feasible]
        unsettled = (np.abs(change) > _MULTIPLIER_TOLERANCE).any(axis=1)
        moving = moving[unsettled & (dual_w[moving] <= limit_w)]
        if not len(moving):
            break
    return multipliers, dual_w


def _newton_step(constraints: SinrConstraints, multipliers: Floats, slope: Floats) -> Floats:
    """The multipliers that balance the present beams, if any. Crowded arrays crawl without this."""
    matrix, need_w = constraints.balance(
        _directions(constraints, multipliers, slope), slope, 0 * slope
    )
    balanced = _positive_solution(matrix.swapaxes(1, 2), np.ones(need_w.shape))[:, 1:]
    return np.where(balanced > 0, np.minimum(balanced, _MAX_MULTIPLIER), multipliers)


def _directions(constraints: SinrConstraints, multipliers: Floats, slope: Floats) -> Complexes:
    """(P, 1 + U, M) the uplink's receive filters, which are the best beams at these multipliers."""
    uplink = _Uplink.at(
        multipliers, *_couplings(constraints), constraints.backscatter_coupling, slope
    )
    users = constraints.users.conj()
    sensing = constraints.tag.conj() - uplink.overlap @ users
    turn = uplink.overlap.conj() * uplink.null_depth[:, None]
    comm = uplink.inverse.swapaxes(1, 2) @ users - turn[:, :, None] * sensing[:, None]
    return unit_length(np.concatenate([sensing[:, None], comm], axis=1))[0]


def _weights(
    constraints: SinrConstraints, multipliers: Floats, slope: Floats, min_power_w: Floats
) -> Complexes:
    """With the powers that meet each constraint exactly; zero where none do."""
    directions = _directions(constraints, multipliers, slope)
    powers_w = _positive_solution(*constraints.balance(directions, slope, min_power_w))
    return np.asarray(directions * np.sqrt(powers_w)[:, :, None])


def _positive_solution(matrix: Floats, right: Floats) -> Floats:
    """Of each linear system, or zeros."""
    regular = np.linalg.det(matrix) != 0
    solution = np.zeros(right.shape)
    solution[regular] = np.linalg.solve(matrix[regular], right[regular, :, None])[..., 0]
    solution[~(solution > 0).all(axis=1)] = 0
    return solution
