"""Faults of the array: cables in the wrong order, a dead or weak element, and wrong phases.

Multipath distorts the beams differently at each place, and a fault of the array distorts them in
one way at all places. So a fault is named only if it helps to explain tag after tag.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from reader_ctl.analysis.diagnosis.cause import (
    ENOUGH_TAGS,
    FALSE_ALARM,
    LEAST_LOG_LIKELIHOOD_RATIO,
    Cause,
)
from reader_ctl.analysis.diagnosis.evidence import Evidence
from reader_ctl.analysis.diagnosis.likelihood import Hypothesis
from reader_ctl.analysis.diagnosis.losses import at_one_range
from reader_ctl.analysis.phase import best_by_phase
from reader_ctl.analysis.statistics import normal_limit
from reader_ctl.model.units import DB_PER_NEPER, Floats, Ints

# What a fault must save over a healthy array, in nats.
_LEAST_SAVING = 10.0  # Without its best tag. Tens of faults are tried, and rooms are not Gaussian.
_LEAST_CLEAN_SAVING = 7.0  # Where it leaves only noise: odds of 1,000 to 1.
_LEAST_CLEAN_SAVING_BEYOND_ONE_TAG = 3.0  # So that one misplaced tag convicts no array.
_COST_PER_ELEMENT = 1.3  # A free gain and phase save 1 on any data; the rest is allowance.
_NOTABLE_SAVING = 0.5  # An unread tag with less says nothing either way.
_DAMPED_FROM = 3.0  # A tag that saves more than this must not count against the others.
_LEAST_T = normal_limit(FALSE_ALARM / 6)  # A few faults are really rivals in any one run.

_SCREENING_DIFFUSE = 0.15  # A middling room, for ranking faults before the likeliest are fitted.
_MOST_SWAPPED_PORTS = 8  # 28 pairs.

# Free element gains. Spreads are rms, in radians and nepers.
_WORTH_FITTING_DIFFUSE = 0.05  # Over the scenario's errors. With less, the beams are in shape.
_LEAST_SPREAD = 0.1  # Over twice the scenario's errors: two of the search's finest steps.
_GROSS_SPREAD = 0.5  # Rooms and coupling mimic up to about 0.35.
_MOST_DIFFUSE_LEFT, _MOST_DIFFUSE_SHARE = 0.12, 0.4  # Gains must explain most of the scatter.
_MOST_STEPS = 3  # Of one size: the next larger size would have gone farther.

# One weak antenna, one way: a dB, three sigmas of its gain error, and the room's fades.
_LEAST_WEAK_DB, _WEAK_DB_PER_DIFFUSE = 1.0, 6.0
_RIVAL_LOSSES_DB = (0, 1, 2)  # A small loss on all antennas must not explain the reads as well.

_SEARCH = ((0.33, 60, 0), (0.23, 30, 0), (0.16, 20, 2), (0.11, 10, 0), (0.07, 5, 1))
"""Each pass's diffuse part, and its steps of phase in degrees and of gain in dB."""


def array_state(evidence: Evidence) -> tuple[Hypothesis, Cause | None]:
    """The state of the array that the run supports, which is a healthy one unless shown not."""
    healthy = Hypothesis.nominal(evidence).fitted()
    if len(healthy.gains) == 1:
        return healthy, None
    screen = replace(healthy, diffuse=_SCREENING_DIFFUSE)
    faults = [_miswired(screen), _dead_element(screen), *_weak_antenna(healthy)]
    best, cause = min(faults, key=lambda pair: pair[0].cost)
    state = (best, cause) if _is_significant(best, healthy) else (healthy, None)
    errors = evidence.error_rms
    if (
        evidence.comparison.antennas.elements is not None
        or state[0].diffuse < errors + _WORTH_FITTING_DIFFUSE
    ):
        return state
    free = _free_gains(healthy)
    price = _COST_PER_ELEMENT * len(healthy.gains)
    spread = float(np.std(np.log(free.gains / free.gains.mean())))
    beyond_errors = spread > _LEAST_SPREAD + 2 * errors
    # Unequal gains fill nulls as fading does, so a modest saving proves nothing.
    most_left = min(_MOST_DIFFUSE_SHARE * healthy.diffuse, _MOST_DIFFUSE_LEFT + errors)
    distinct = free.is_clean or free.diffuse < most_left or spread > _GROSS_SPREAD + errors
    unrivalled = free.cost + price < best.cost or not state[1]
    if beyond_errors and distinct and unrivalled and _is_significant(free, healthy, price):
        message = (
            "The reads fit an array whose elements are out of phase, or unequal in gain, far "
            "better than a healthy one. Calibrate the array, and check the tags' places."
        )
        return free, Cause("unexplained", message)
    return state


def _is_significant(fault: Hypothesis, healthy: Hypothesis, price: float = 0) -> bool:
    """`price` is what its free parameters would save on any data."""
    evidence = fault.evidence
    savings = healthy.costs - fault.costs
    savings = savings[evidence.read.any(axis=1) | (np.abs(savings) > _NOTABLE_SAVING)]
    if len(savings) < 2:
        return False
    beyond_one_tag = savings.sum() - savings.max()
    is_many = len(savings) >= ENOUGH_TAGS
    if fault.is_clean:  # Free gains can mimic the multipath of a few places.
        least = _LEAST_CLEAN_SAVING + price * (1 if is_many else 2)
        return bool(savings.sum() > least and beyond_one_tag > _LEAST_CLEAN_SAVING_BEYOND_ONE_TAG)
    if beyond_one_tag < _LEAST_SAVING + 2 * price:
        return False
    if price and fault.diffuse <= evidence.error_rms and is_many:
        return True  # No room would leave the beams so true at so many places.
    ports = evidence.comparison.antennas.elements
    if ports is not None and not fault.gains.all():  # Reflections don't silence a whole antenna.
        return not evidence.read[:, fault.gains[ports[evidence.codewords]] == 0].any()
    return _t_value(savings - price / len(savings)) > _LEAST_T


def _t_value(savings: Floats) -> float:
    damped = np.arcsinh(savings / _DAMPED_FROM)
    return float(damped.mean() * np.sqrt(len(damped)) / max(damped.std(ddof=1), 1e-9))


def _miswired(screen: Hypothesis) -> tuple[Hypothesis, Cause]:
    comparison = screen.evidence.comparison
    straight = screen.order
    if comparison.antennas.elements is None:
        message = (
            "The reads fit the mirror image of the array, with θ and 180° − θ swapped. Reverse the "
            "order of the element cables: element 0 belongs at the most negative y."
        )
        return screen.with_changes(order=straight[::-1]).fitted(), Cause("mirrored_array", message)

    def swapped(a: int, b: int) -> Ints:
        return np.where(straight == a, b, np.where(straight == b, a, straight))

    orders = {"the antennas in reverse order": straight[::-1]}
    if len(straight) <= _MOST_SWAPPED_PORTS:
        for a, b in combinations(range(len(straight)), 2):
            names = " and ".join(map(comparison.antennas.name, (a, b)))
            orders[f"the antennas of {names} swapped"] = swapped(a, b)
    name = min(orders, key=lambda name: screen.with_changes(order=orders[name]).cost)
    message = f"The reads fit {name}. Check which port feeds which antenna, and the list of ports."
    return screen.with_changes(order=orders[name]).fitted(), Cause("mirrored_array", message)


def _dead_element(screen: Hypothesis) -> tuple[Hypothesis, Cause]:
    comparison = screen.evidence.comparison
    all_gains = (1 - np.eye(len(screen.gains))).astype(complex)
    likeliest = np.argsort([screen.with_changes(gains=gains).cost for gains in all_gains])[
        :2
    ].tolist()
    dead = {m: screen.with_changes(gains=all_gains[m]).fitted() for m in likeliest}
    first, second = sorted(dead, key=lambda m: dead[m].cost)
    if comparison.antennas.elements is not None:
        message = (
            f"The antenna of {comparison.antennas.name(first)} read none of the tags that it "
            "should. Check its cable and which way it faces."
        )
        return dead[first], Cause("dead_element", message, element=first)
    # The strength of a symmetric beam can't tell an element from its mirror twin; its phase may.
    twin = ""
    if dead[second].cost < dead[first].cost + _LEAST_SAVING:
        if best_by_phase(comparison, all_gains[[first, second]]):
            first, second = second, first
        twin = f" (by RSSI alone it could as well be element {second})"
    message = (
        f"The reads fit an array whose element {first} is dead{twin}. Check its cable and "
        "amplifier; `calibrate` confirms it."
    )
    return dead[first], Cause("dead_element", message, element=first)


def _weak_antenna(healthy: Hypothesis) -> list[tuple[Hypothesis, Cause]]:
    """Of separate antennas the one with the lowest RSSI, if its turn-on power agrees."""
    evidence = healthy.evidence
    comparison = healthy.evidence.comparison
    if comparison.antennas.elements is None:
        return []
    elements = comparison.antennas.elements[evidence.codewords[evidence.heard[1]]]
    residual_db, _ = healthy.residuals
    medians_db = {m: np.median(residual_db[elements == m]) for m in np.unique(elements).tolist()}
    if len(medians_db) < 2:
        return []
    weakest = min(medians_db, key=lambda m: medians_db[m])
    below_db = np.median(residual_db[elements != weakest]) - medians_db[weakest]
    each_way_db = float(below_db / (evidence.passes - healthy.compression))
    gains = np.where(healthy.order == weakest, 10 ** (-each_way_db / 20), 1).astype(complex)
    weak = healthy.with_changes(gains=gains).fitted()
    unchanged = weak.with_changes(gains=healthy.gains)
    support = min(unchanged.wake_cost(weak.common_db - db).sum() for db in _RIVAL_LOSSES_DB)
    support -= weak.wake_cost(weak.common_db).sum()
    least_db = _LEAST_WEAK_DB + 3 * evidence.errors.gain_db + _WEAK_DB_PER_DIFFUSE * weak.diffuse
    # Half the usual ratio, as the RSSI has already picked this antenna.
    if support < LEAST_LOG_LIKELIHOOD_RATIO / 2 or each_way_db < least_db:
        return []
    if not weak.is_clean and at_one_range(evidence.heard_range_m[elements == weakest]):
        return []
    message = (
        f"On the antenna of {comparison.antennas.name(weakest)}, tags are about "
        f"{2 * each_way_db:.1f} dB weaker than on the others, or {each_way_db:.1f} dB each way, "
        "and their turn-on power agrees. Check its cable and which way it faces."
    )
    return [(weak, Cause("common_loss", message, round(2 * each_way_db, 2), element=weakest))]


def _free_gains(healthy: Hypothesis) -> Hypothesis:
    """Roughly the best that a gain and a phase for each element can do."""
    best = healthy
    each = np.eye(len(healthy.gains))
    for diffuse, step_deg, step_db in _SEARCH:
        best = replace(best, diffuse=diffuse)
        steps = filter(None, (1j * np.radians(step_deg), step_db / DB_PER_NEPER))
        for move in (step * element for step in steps for element in each):
            for sign in (1, -1):
                start = best
                for _ in range(_MOST_STEPS):
                    tried = best.with_changes(gains=best.gains * np.exp(sign * move))
                    if tried.cost >= best.cost:
                        break
                    best = tried
                if best is not start:
                    break
    return best.fitted()
