"""The single-tag designs as the paper states them, to check the fast forms against."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

from reader_ctl.design.paper.benders.program import solved
from reader_ctl.design.paper.single_tag.joint import joint_by
from reader_ctl.design.paper.single_tag.zero_forcing import nulled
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


def zero_forcing_by_program(scenario: Scenario, points: Floats) -> Designs:
    """The same beams with powers from the linear program, which assumes no null to be perfect."""
    constraints, directions, separable = nulled(scenario, points)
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
