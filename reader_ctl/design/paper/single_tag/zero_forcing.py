"""Zero forcing with power allocation: the closed form, and the linear program that it solves."""

import numpy as np

from reader_ctl.model.bound.constraints import (
    Designs,
    SinrConstraints,
    hears_through_beam,
    unit_length,
)
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes, Floats, power

_LEAST_SEPARATION = 1e-7  # Of singular values: below it, receivers count as aligned.


def zero_forcing(scenario: Scenario, points: Floats) -> Designs:
    """The closed form, for points (P, 3). The larger minimum power is the tag's or the reader's.

    A tag in line with a user has no design, nor has any if there are as many users as elements.
    """
    constraints, directions, separable = _nulled(scenario, points)
    sensing_w = constraints.min_power_w.max(axis=1, keepdims=True)
    comm_w = constraints.user_sinr * (
        constraints.backscatter_coupling * sensing_w + constraints.noise_w
    )
    gains = power(np.einsum("pbm,pbm->pb", constraints.receivers, directions))
    powers_w = np.zeros(gains.shape)
    powers_w[separable] = np.hstack([sensing_w, comm_w])[separable] / gains[separable]
    return Designs.within(scenario.array, directions * np.sqrt(powers_w)[:, :, None])


def zero_forcing_by_program(scenario: Scenario, points: Floats) -> Designs:
    """The same beams with powers from the linear program, which assumes no null to be perfect."""
    from scipy.optimize import linprog

    constraints, directions, separable = _nulled(scenario, points)
    lines = [
        constraints.balance(directions, np.full(len(constraints), slope), min_power_w)
        for slope, min_power_w in zip(constraints.slopes, constraints.min_power_w.T, strict=True)
    ]
    powers_w = np.zeros(directions.shape[:2])
    for point in np.flatnonzero(separable):
        matrix = np.vstack([m[point, :1] for m, _ in lines] + [lines[0][0][point, 1:]])
        need_w = np.append(constraints.min_power_w[point], constraints.noise_w[point])
        # Rows and columns of order one, as the solver's tolerances are absolute.
        sensing_w = constraints.min_power_w[point].max()
        user_level_w = (
            constraints.noise_w[point] + constraints.backscatter_coupling[point] * sensing_w
        )
        level_w = np.append(np.full(len(lines), sensing_w), user_level_w)
        unit_w = np.append(sensing_w, user_level_w * constraints.user_sinr)
        scaled = matrix * unit_w / level_w[:, None]
        result = linprog(unit_w / unit_w.max(), -scaled, -need_w / level_w)
        if result.success:
            powers_w[point] = result.x * unit_w
    return Designs.within(scenario.array, directions * np.sqrt(powers_w)[:, :, None])


def _nulled(scenario: Scenario, points: Floats) -> tuple[SinrConstraints, Complexes, Bools]:
    """Unit beams (P, 1 + U, M) that each null the other receivers, and where they may serve."""
    constraints = SinrConstraints.of(scenario, points)
    receivers = constraints.receivers
    inverse = np.linalg.pinv(receivers, rcond=_LEAST_SEPARATION)
    rank = np.einsum("pbm,pmb->p", receivers, inverse).real
    directions, _ = unit_length(np.asarray(inverse.swapaxes(1, 2)))
    if hears_through_beam(scenario):
        constraints = constraints.with_combiner(
            power(np.einsum("pm,pm->p", constraints.tag, directions[:, 0]))
        )
    in_range = constraints.min_power_w.max(axis=1) <= constraints.budget.power_w
    return constraints, directions, in_range & (rank > receivers.shape[1] - 0.5)
