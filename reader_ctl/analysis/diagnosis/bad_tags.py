"""Tags that are weaker, or more silent, than the room's deepest fade can make a healthy one."""

from dataclasses import replace

import numpy as np

from reader_ctl.analysis.diagnosis.likelihood import SURE, Hypothesis, Levels
from reader_ctl.analysis.diagnosis.losses import ENOUGH_TAGS, FEWEST_TAGS, WAKE_EVIDENCE
from reader_ctl.analysis.statistics import robust_sigma, student_limit
from reader_ctl.model.units import Bools, Floats

_LEAST_BAD_TAG_DB, _LEAST_SILENT_MARGIN_DB = 4.0, 3.0
_FALSE_ALARM = 0.004  # Per run, for each of the two tests.
_LEISURELY_MISS = 1e-4
_NOISE_SIGMA, _UNSEEN = 0.035, 0.8
_MOST_SPECULAR_DIFFUSE, _SHALLOWEST_TROUGH = 0.08, 0.45


def weak_tags(state: Hypothesis, turn_on: Levels | None) -> dict[int, float]:
    """By place, the dB over both ways by which a tag is weaker than the others."""
    found: dict[int, float] = {}
    comparison, rate = state.evidence.comparison, state.sure_find_rate
    for levels in filter(None, (state.path_levels, turn_on)):
        weaker_db = _outliers(levels, state)
        costs = [
            state.read_cost(state.awake(state.common_db - db / 2, 0.5), rate)
            for db in (0 * weaker_db, weaker_db)
        ]
        # A tag that wakes where one so weak could not is only a poor reflector.
        accused = (weaker_db > 0) & (costs[1] < costs[0] + 1) & (comparison.tags.place_sweeps < 0)
        found |= {int(place): float(weaker_db[place]) for place in np.flatnonzero(accused)}
    return found


def _outliers(levels: Levels, state: Hypothesis) -> Floats:
    """(P,) how far below the median a tag is, where the others' scatter can't explain that."""
    known = ~np.isnan(levels.db)
    if known.sum() < FEWEST_TAGS:
        return np.zeros(len(known))
    weaker_db = np.nan_to_num(np.median(levels.db[known]) - levels.db)
    suspect = weaker_db > np.maximum(_LEAST_BAD_TAG_DB, 4 * robust_sigma(levels.db[known]))
    others = known & ~suspect
    if suspect.sum() > max(1, known.sum() // 5):
        return np.zeros(len(known))
    deepest_db = _deepest_fade_db(weaker_db[others], known.sum(), state)
    return np.where(suspect & (weaker_db > np.hypot(deepest_db, 4 * levels.error_db)), weaker_db, 0)


def _deepest_fade_db(weaker_db: Floats, tags: int, state: Hypothesis) -> float:
    """How far down, over both ways, the room that scatters these levels may put a healthy tag.

    Reflections add to the amplitude, so a scatter of a few dB goes with far deeper fades.
    """
    amplitude = 10 ** (-weaker_db / 40)
    errors = state.evidence.error_rms
    sigma = np.sqrt(np.mean((amplitude - 1) ** 2)) if len(amplitude) else state.diffuse
    # A floor's fades are narrow, so the places that were seen tend to understate them.
    sigma = np.hypot(
        sigma + _UNSEEN * max(sigma - _NOISE_SIGMA, 0), max(state.diffuse - errors, 0) / 2
    )
    least = 1 - sigma * student_limit(_FALSE_ALARM / tags, max(len(amplitude) - 1, 6))
    if state.diffuse <= errors + _MOST_SPECULAR_DIFFUSE and len(amplitude) >= ENOUGH_TAGS:
        least = max(least, min(_two_ray_trough(amplitude, state.common_db), _SHALLOWEST_TROUGH))
    return float(-40 * np.log10(max(least, 1e-6)))


def _two_ray_trough(amplitude: Floats, common_db: float) -> float:
    """A room that keeps the beams' shapes acts as one reflection, whose peak bounds its fade."""
    peak, lowest = amplitude.max(), amplitude.min()
    reflection = max(peak * 10 ** (common_db / 20) - 1, (peak - lowest) / (peak + lowest))
    reflection = 1.2 * reflection + 0.05
    return float(peak * (1 - reflection) / (1 + reflection))


def _wake_alike(state: Hypothesis) -> bool:
    """The tags wake at the same power although their RSSI scatters: they differ, not the places."""
    awake = state.awake(state.common_db)
    alike = state.read_cost(awake, state.find_rate(awake**2))
    gain = (state.wake_cost(state.common_db) - alike)[state.evidence.read.any(axis=1)]
    return bool(gain.sum() > WAKE_EVIDENCE)


def silent_tags(state: Hypothesis, weak: Bools) -> tuple[Bools, int]:
    """(P,) tags that were never read although they surely would be, and how many surely would."""
    comparison = state.evidence.comparison
    count, levels_db = len(weak), state.levels.db
    others = ~np.isnan(levels_db) & ~weak
    weaker_db = np.median(levels_db[others]) - levels_db[others] if others.any() else np.empty(0)
    if others.sum() < FEWEST_TAGS or _wake_alike(state):
        weaker_db = np.empty(0)
    deepest_db = _deepest_fade_db(weaker_db, count, state)
    handicap_db = max(deepest_db / 2, _LEAST_SILENT_MARGIN_DB) - min(state.common_db, 0)
    evidence = state.evidence
    even = others.any() and state.scatter_db < 0.8 and state.diffuse <= 2 * evidence.error_rms
    no_room = state.is_clean or even
    # A reflection may put the users' beams on one tag far more strongly than on the others.
    diffuse = state.diffuse * (1 if no_room else 3.5)
    sure = replace(state, diffuse=diffuse).awake(-handicap_db) > SURE
    # Dwells that had time to read their tags twice over pass over no tag that is awake.
    leisurely = evidence.reads.sum(axis=0) >= 2 * evidence.hits.sum(axis=0).clip(1)
    passed_over = np.where(leisurely & no_room, _LEISURELY_MISS, 1 - state.sure_find_rate)
    # Only tags that answered went into that rate, which flatters it amid a crowd of unknown size.
    passed_over = np.where(leisurely, passed_over, np.maximum(passed_over, evidence.unplaced_share))
    # That rate is an estimate from so many reads, so one miss makes further ones likelier.
    dwells, known = evidence.dwells * sure, evidence.hits.sum(axis=0) + 4
    again = (passed_over * known + dwells / 2) / (known + dwells / 2)
    missed = np.where(dwells > 0, passed_over * again ** (dwells - 1).clip(0), 1).prod(axis=1)
    due = missed < _FALSE_ALARM / count
    answered = comparison.tags.epcs[comparison.received.answered]
    return due & ~comparison.tags.place_epcs.isin(answered), int(due.sum())
