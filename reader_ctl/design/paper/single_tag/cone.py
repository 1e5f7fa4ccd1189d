"""The joint design as the paper states it: a second-order cone program, one point at a time."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from reader_ctl.design.paper.single_tag.joint import joint_by
from reader_ctl.model.bound.constraints import Designs, SinrConstraints
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats


def joint_by_cone_program(scenario: Scenario, points: Floats) -> Designs:
    """The slow twin of `joint`. Its weights meet the constraints to the solver's tolerance only."""

    def solve(constraints: SinrConstraints) -> Complexes:
        return np.array([_solve(constraints, point) for point in range(len(constraints))])

    return joint_by(solve, scenario, points)


def _solve(constraints: SinrConstraints, point: int) -> Complexes:
    unit_w = constraints.min_power_w[point].max()
    beams = 1 + len(constraints.users)
    weights = cp.Variable((beams, constraints.tag.shape[1]), complex=True)
    at_tag = weights @ constraints.tag[point]

    def exceeds(signal: Any, clutter: list[Any], noise_w: float) -> Any:
        # Each beam's phase is free, so its wanted amplitude may be taken to be real.
        return cp.real(signal) >= cp.norm(cp.hstack([*clutter, np.sqrt(noise_w / unit_w)]))

    cones = [
        exceeds(at_tag[0], [np.sqrt(slope) * at_tag[1:]] if beams > 1 else [], min_power_w)
        for slope, min_power_w in zip(
            constraints.slopes, constraints.min_power_w[point], strict=True
        )
    ]
    for user, channel in enumerate(constraints.users):
        at_user = weights @ channel
        others = at_user[np.arange(beams) != 1 + user]
        backscatter = np.sqrt(constraints.backscatter_coupling[point, user]) * at_tag
        signal = at_user[1 + user] / np.sqrt(constraints.user_sinr[user])
        cones.append(exceeds(signal, [others, backscatter], constraints.noise_w[point, user]))
    problem = cp.Problem(cp.Minimize(cp.norm(weights, "fro")), cones)
    if not solved(problem):
        return np.zeros(weights.shape, complex)
    return np.asarray(weights.value * np.sqrt(unit_w))


def solved(problem: Any, **settings: Any) -> bool:
    """Run Clarabel, and tell whether it left an answer, though maybe not an accurate one."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem.solve(solver=cp.CLARABEL, **settings)
    except cp.SolverError:
        return False
    return all(variable.value is not None for variable in problem.variables())
