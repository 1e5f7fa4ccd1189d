"""The joint design: the beams of least total power that read one tag and keep every user."""

from collections.abc import Callable

import numpy as np

from reader_ctl.model.bound.constraints import (
    Designs,
    SinrConstraints,
    hears_through_beam,
    total_limit_w,
    unit_length,
)
from reader_ctl.model.bound.duality import least_power
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, power

_COMBINER_ROUNDS = 3


def joint(scenario: Scenario, points: Floats) -> Designs:
    """The fast path, for points (P, 3)."""
    limit_w = total_limit_w(scenario.array)
    return joint_by(lambda constraints: least_power(constraints, limit_w).weights, scenario, points)


def joint_by(
    solve: Callable[[SinrConstraints], Complexes], scenario: Scenario, points: Floats
) -> Designs:
    """The joint design with `solve` for its convex part, which gives weights (P, 1 + U, M).

    An array that receives through its sensing weights makes the problem non-convex. It is then
    solved again with the receive gain of the last answer, and scaled up until the tag is heard.
    """
    constraints = SinrConstraints.of(scenario, points)
    weights = solve(constraints)
    if hears_through_beam(scenario):
        for _ in range(_COMBINER_ROUNDS):
            weights = solve(_with_own_combiner(constraints, weights))
        at_tag_w = power(np.einsum("pm,pbm->pb", constraints.tag, weights))
        growth = _with_own_combiner(constraints, weights).shortfall(
            at_tag_w[:, 0], at_tag_w[:, 1:].sum(axis=1)
        )
        growth = np.where(np.isfinite(growth), np.maximum(growth, 1), 0)
        weights = weights * np.sqrt(growth)[:, None, None]
    return Designs.within(scenario.array, weights)


def _with_own_combiner(constraints: SinrConstraints, weights: Complexes) -> SinrConstraints:
    combiner, _ = unit_length(weights[:, 0])
    return constraints.with_combiner(power(np.einsum("pm,pm->p", constraints.tag, combiner)))
