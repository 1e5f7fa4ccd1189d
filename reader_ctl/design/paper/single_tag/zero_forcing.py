"""Zero forcing with power allocation, in closed form."""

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
    constraints, directions, separable = nulled(scenario, points)
    sensing_w = constraints.min_power_w.max(axis=1, keepdims=True)
    comm_w = constraints.user_sinr * (
        constraints.backscatter_coupling * sensing_w + constraints.noise_w
    )
    gains = power(np.einsum("pbm,pbm->pb", constraints.receivers, directions))
    powers_w = np.zeros(gains.shape)
    powers_w[separable] = np.hstack([sensing_w, comm_w])[separable] / gains[separable]
    return Designs.within(scenario.array, directions * np.sqrt(powers_w)[:, :, None])


def nulled(scenario: Scenario, points: Floats) -> tuple[SinrConstraints, Complexes, Bools]:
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
