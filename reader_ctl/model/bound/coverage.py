"""`bound`: the share of the region that beams made for each very position could serve."""

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.model.array import AntennaArray
from reader_ctl.model.bound.constraints import SinrConstraints, total_limit_w, unit_length
from reader_ctl.model.bound.duality import least_power
from reader_ctl.model.geometry import steering
from reader_ctl.model.metrics import region_points
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, from_db, power, watts

_WEIGHTS_PER_BLOCK = 200_000
_EIRP_SLACK_DB = 0.03  # The cap is checked on a grid of directions, which can miss a peak by this.


def bound(
    scenario: Scenario, *, positions: int = 100_000, seed: int = 0, users_wait: bool = False
) -> float:
    """An upper bound on any codebook's `served` without element errors.

    A position counts unless it is proven out of reach. It is exact for a digital array with a
    total power limit. The `transmit` combiner is taken to be as good as `mrc`, an analog board to
    make any weight at its least loss, and element and EIRP caps only limit the total
    and the power that reaches the tag. `users_wait` is for time sharing, in which tags are read
    while no user is served.
    """
    if positions < 1:
        raise InputError(f"positions must be at least 1, not {positions}")
    array = scenario.array
    limit_w = total_limit_w(array)
    points = region_points(scenario, positions, np.random.default_rng(seed))
    scenario = single_path(scenario)
    cancels = any(user.cancellation_db for user in scenario.users)  # That parts the paths as well.
    if cancels or users_wait:
        scenario = _without_users(scenario)
    block = _WEIGHTS_PER_BLOCK // (array.elements * (1 + len(scenario.users)))
    possible = 0
    for start in range(0, len(points), block):
        part = points[start : start + block]
        constraints = SinrConstraints.of(scenario, part)
        constraints = constraints.take(
            constraints.min_power_w.max(axis=1) <= _most_at_tag_w(array, constraints, part)
        )
        possible += int((least_power(constraints, limit_w, limit_w).at_least_w <= limit_w).sum())
    return possible / len(points)


def single_path(scenario: Scenario) -> Scenario:
    """Without the users if the sensing beam reaches them by a path of its own.

    Duality needs one channel per user, and leaving them out can only raise a bound.
    """
    if scenario.sounding and scenario.sounding.sensing_channels:
        return _without_users(scenario)
    return scenario


def _without_users(scenario: Scenario) -> Scenario:
    return scenario.with_sounding(None).model_copy(update={"users": ()})


def _most_at_tag_w(array: AntennaArray, constraints: SinrConstraints, points: Floats) -> Floats:
    """What the caps let any beam deliver along each tag's unit channel."""
    limit_w = total_limit_w(array)
    most_w = np.full(len(points), limit_w)
    if array.element_power_dbm is not None:
        in_phase = np.abs(constraints.tag).sum(axis=1) ** 2
        most_w = np.minimum(most_w, in_phase * watts(array.element_power_dbm))
    if array.max_eirp_dbm is not None:
        # The cap holds the part of the channel along the far-field response; the rest is free.
        directions = points / np.linalg.norm(points, axis=1, keepdims=True).clip(1e-12)
        far_field, gain = unit_length(steering(array, directions))
        along = power(np.einsum("pm,pm->p", constraints.tag, far_field.conj())).clip(max=1)
        capped_w = watts(array.max_eirp_dbm) * from_db(_EIRP_SLACK_DB) / gain
        most_w = np.minimum(
            most_w, (np.sqrt(along * capped_w) + np.sqrt((1 - along) * limit_w)) ** 2
        )
    return most_w
