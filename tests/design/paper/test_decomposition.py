"""Benders against exhaustive search, and against solvers that fail or lie."""

from dataclasses import replace
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from reader_ctl.design.paper.benders.master import Cut, Master
from reader_ctl.design.paper.benders.program import Program
from reader_ctl.design.paper.benders.sector import design_sector
from reader_ctl.design.paper.polar_grid import Grid
from reader_ctl.design.paper.single_tag.reach import reach_m
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.link import Budget
from reader_ctl.model.propagation import channels, tag_to_user_gain, user_channels
from reader_ctl.model.units import watts


def small_grid(scenario, angles_deg, shares):
    reaches_m = reach_m(scenario, angles_deg)
    return Grid.of(
        [
            polar_points(np.multiply(shares, r), a)
            for a, r in zip(angles_deg, reaches_m, strict=True)
        ]
    )


def exhaustive_optimum(scenario, points):
    """The largest set of points that the relaxation can cover: written plainly, for SCS."""
    budget, size = Budget.of(scenario), scenario.array.elements
    sensing, comm = (cp.Variable((size, size), hermitian=True) for _ in range(2))
    unit_w = budget.tag_sensitivity_w

    def along(rows, beam):
        rows = rows / np.sqrt(unit_w)
        return cp.real(cp.sum(cp.multiply(rows @ beam, rows.conj()), axis=1))

    tags, user = channels(scenario, points), user_channels(scenario)
    signal, leak = along(tags, sensing), along(tags, comm)
    tag_noise = budget.tag_noise_w / unit_w
    backscatter = budget.backscatter * tag_to_user_gain(scenario, points)[:, 0]
    return_gain = budget.backscatter * np.linalg.norm(tags, axis=1) ** 2
    spares = [
        signal
        - budget.reader_sinr * (leak + tag_noise + budget.reader_noise_w / unit_w / return_gain)
    ]
    if scenario.tag.model == "sinr":
        spares += [signal - budget.tag_sinr * (leak + tag_noise)]
    else:
        spares += [signal - 1, signal - budget.tag_sir * leak]
    chosen, worst = cp.Parameter(len(points)), cp.Variable()
    clutter = along(user, sensing) + cp.multiply(backscatter, signal + leak + tag_noise)
    constraints = [
        sensing >> 0,
        comm >> 0,
        cp.real(cp.trace(sensing + comm)) <= budget.power_w,
        along(user, comm) / budget.user_sinr >= clutter + budget.user_noise_w / unit_w,
        *(cp.multiply(chosen, spare - worst) + 1 - chosen >= 0 for spare in spares),
    ]
    if (cap_dbm := scenario.array.element_power_dbm) is not None:
        constraints += [cp.real(cp.diag(sensing + comm)) <= watts(cap_dbm)]
    problem = cp.Problem(cp.Maximize(worst), constraints)
    for count in range(len(points), 0, -1):
        for subset in combinations(range(len(points)), count):
            chosen.value = np.isin(range(len(points)), subset).astype(float)
            margin = problem.solve(solver=cp.SCS, eps=1e-4)
            assert problem.status == cp.OPTIMAL
            assert abs(margin) > 3e-3, "too close to call"
            if margin > 0:
                return count
    return 0


@pytest.fixture
def mild(paper):
    # A noisier tag brings the paper's 79 dB down to where no change of basis is needed.
    return paper.changed(array={"elements": 4}, tag={"noise_figure_db": 60})


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("changes", "angles_deg"),
    [
        ({}, [100, 110, 120]),
        ({}, [118, 126, 150]),
        ({"tag": {"model": "envelope"}}, [60, 80, 105]),
        ({"channel": {"model": "spherical"}}, [105, 115, 125]),
        ({"reader": {"sensitivity_dbm": -75}}, [70, 90, 110]),
        ({"array": {"element_power_dbm": 23}}, [80, 100, 120]),
    ],
)
def test_benders_finds_what_exhaustive_search_finds(mild, changes, angles_deg):
    scenario = mild.changed(**changes)
    grid = small_grid(scenario, angles_deg, [0.4, 0.7, 0.95])
    optimum = exhaustive_optimum(scenario, grid.points)
    note = design_sector(scenario, (0, 180), grid, time_limit_s=600).diagnostics
    assert 0 < optimum < len(grid)
    assert note["lower_bound"] == note["upper_bound"] == optimum
    # Under the element cap the relaxation is not tight: its optimum has rank two.
    assert len(note["covered"]) == optimum or note["rank"][0] > 1


def failed(solution, rng):
    return None


def noisy_multipliers(solution, rng):
    multipliers = solution.multipliers * rng.lognormal(0, 1, len(solution.multipliers))
    return replace(solution, multipliers=multipliers, factors=0 * solution.factors, margin=0.0)


def boastful(solution, rng):
    factors = 10 * rng.standard_normal(solution.factors.shape) + 0j
    return replace(solution, factors=factors, margin=2.0)


@pytest.mark.parametrize("fault", [failed, noisy_multipliers, boastful])
def test_a_bad_answer_moves_no_bound_past_the_optimum(mild, monkeypatch, fault):
    grid = small_grid(mild, [100, 110, 120], [0.4, 0.7, 0.95])
    optimum = design_sector(mild, (0, 180), grid, time_limit_s=600).diagnostics["upper_bound"]
    solve, rng = Program.solve, np.random.default_rng(0)
    monkeypatch.setattr(Program, "solve", lambda *arguments: fault(solve(*arguments), rng))
    note = design_sector(mild, (0, 180), grid, time_limit_s=600).diagnostics
    assert note["lower_bound"] < optimum <= note["upper_bound"]
    assert note["status"] == "open"


@pytest.mark.parametrize("seed", range(10))
def test_the_master_admits_the_best_choice_that_its_cuts_allow(seed):
    rng = np.random.default_rng(seed)
    chain, step = np.divmod(np.arange(15), 5)
    min_power_w = (1.0 + step[:, None]) ** 2 / 25
    master, cuts = Master(chain, chain, min_power_w), []
    for _ in range(3):
        cut = Cut(rng.dirichlet(np.ones(3))[:, None], rng.random(3) < 0.6, rng.uniform(0.2, 0.9))
        if cut.needs.any() and rng.random() < 0.3:  # As when nulls alone cannot be held together.
            cut = replace(cut, multipliers=0 * cut.multipliers, budget=-1e-3)
        cuts += [cut, replace(cut, multipliers=cut.multipliers * (1 + 1e-9))]
    for cut in cuts:
        master.add(cut)
    choices = (step < np.array(counts)[chain] for counts in np.ndindex(6, 6, 6))
    allowed = (y for y in choices if not any(cut.forbids(y, chain, min_power_w) for cut in cuts))
    assert master.solve(600).sum() == max(y.sum() for y in allowed)
