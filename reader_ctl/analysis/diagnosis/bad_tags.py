"""Tags that are weaker, or more silent, than the room's deepest fade can make a healthy one."""

from dataclasses import replace

import numpy as np

from reader_ctl.analysis.diagnosis.cause import (
    ENOUGH_TAGS,
    FALSE_ALARM,
    FEWEST_TAGS,
    LEAST_LOG_LIKELIHOOD_RATIO,
)
from reader_ctl.analysis.diagnosis.likelihood import PRIOR_DWELLS, SURE, Hypothesis, Levels
from reader_ctl.analysis.statistics import OUTLIER_SIGMAS, robust_sigma, student_limit
from reader_ctl.model.units import Bools, Floats

_LEAST_BAD_TAG_DB = 4.0  # Both ways. Tags of one reel differ by less.
_MOST_BAD_SHARE = 0.2  # More outliers than this are the room's doing.
_WEAKNESS_ERROR_DB = 0.5  # One way: how well a tag's RSSI gives its power.
_LEAST_SILENT_MARGIN_DB = 3.0  # One way: the least doubt about any tag's place and orientation.
_UNCROWDED_MISS = 1e-4  # The chance that a dwell with time to spare misses an awake tag.

# The depth of a room's fades. Amplitudes are one way, relative to the median tag's.
_NOISE_SIGMA = 0.035  # Of the amplitude, from RSSI noise alone: 0.6 dB both ways.
_UNSEEN_FADES = 0.8  # A floor's fades are narrow, so the places seen understate them by this share.
_LEAST_FREEDOM = 6  # With fewer, Student's tail would excuse even a missing tag.
_MOST_SPECULAR_DIFFUSE = 0.08  # Over the elements' errors. Beyond it there are several reflections.
_SHALLOWEST_TROUGH = 0.45  # Allow any floor a reflection of 0.55.
_REFLECTION_FACTOR, _REFLECTION_EXTRA = 1.2, 0.05  # No tag need stand on the very peak.

# A room so even that it can hide no fade, and else how much deeper a null may be at one tag.
_EVEN_SCATTER_DB, _EVEN_DIFFUSE_PER_ERROR = 0.8, 2
_WORST_DIFFUSE_RATIO = 3.5


def weak_tags(state: Hypothesis, turn_on: Levels | None) -> dict[int, float]:
    """By place, the dB over both ways by which a tag is weaker than the others."""
    found: dict[int, float] = {}
    unmoved = state.evidence.comparison.tags.place_sweeps < 0
    rate = state.sure_find_rate
    for levels in filter(None, (state.path_levels, turn_on)):
        weaker_db = _outliers(levels, state)
        if_healthy, if_weak = (
            state.read_cost(state.awake(state.common_db - db / 2, _WEAKNESS_ERROR_DB), rate)
            for db in (0 * weaker_db, weaker_db)
        )
        # One that was read where a tag that weak would not turn on is only a poor reflector.
        accused = (weaker_db > 0) & (if_weak < if_healthy + 1) & unmoved & _has_known_axis(state)
        found |= {int(place): float(weaker_db[place]) for place in np.flatnonzero(accused)}
    return found


def _has_known_axis(state: Hypothesis) -> Bools:
    """(P,). A healthy tag that lies at random may point its null at the array."""
    run = state.evidence.comparison.run
    at_random = run.scenario.tag.orientation == "random"
    return np.array([bool(tag.axis) or not at_random for tag in run.tags if tag.position_m])


def _outliers(levels: Levels, state: Hypothesis) -> Floats:
    """(P,) how far below the median a tag is, where the others' scatter can't explain that."""
    known = ~np.isnan(levels.db)
    if known.sum() < FEWEST_TAGS:
        return np.zeros(len(known))
    weaker_db = np.nan_to_num(np.median(levels.db[known]) - levels.db)
    suspect = weaker_db > max(_LEAST_BAD_TAG_DB, OUTLIER_SIGMAS * robust_sigma(levels.db[known]))
    if suspect.sum() > max(1, _MOST_BAD_SHARE * known.sum()):
        return np.zeros(len(known))
    deepest_db = _deepest_fade_db(weaker_db[known & ~suspect], known.sum(), state)
    beyond = weaker_db > np.hypot(deepest_db, OUTLIER_SIGMAS * levels.error_db)
    return np.where(suspect & beyond, weaker_db, 0)


def _deepest_fade_db(weaker_db: Floats, tags: int, state: Hypothesis) -> float:
    """How far down, over both ways, the room that scatters these levels may put a healthy tag.

    Reflections add to the amplitude, so a scatter of a few dB goes with far deeper fades.
    """
    amplitude = 10 ** (-weaker_db / 40)
    room_diffuse = max(state.diffuse - state.evidence.error_rms, 0)
    sigma = np.sqrt(np.mean((amplitude - 1) ** 2)) if len(amplitude) else state.diffuse
    sigma += _UNSEEN_FADES * max(sigma - _NOISE_SIGMA, 0)
    sigma = np.hypot(sigma, room_diffuse / 2)
    least = 1 - sigma * student_limit(FALSE_ALARM / tags, max(len(amplitude) - 1, _LEAST_FREEDOM))
    if room_diffuse <= _MOST_SPECULAR_DIFFUSE and len(amplitude) >= ENOUGH_TAGS:
        least = max(least, min(_two_ray_trough(amplitude, state.common_db), _SHALLOWEST_TROUGH))
    return float(-40 * np.log10(max(least, 1e-6)))


def _two_ray_trough(amplitude: Floats, common_db: float) -> float:
    """A room that keeps the beams' shapes acts as one reflection, whose peak bounds its fade."""
    peak, lowest = amplitude.max(), amplitude.min()
    reflection = max(peak * 10 ** (common_db / 20) - 1, (peak - lowest) / (peak + lowest))
    reflection = _REFLECTION_FACTOR * reflection + _REFLECTION_EXTRA
    return float(peak * (1 - reflection) / (1 + reflection))


def _same_turn_on_power(state: Hypothesis) -> bool:
    """Their RSSI scatters and their turn-on power doesn't: the tags differ, not the places."""
    awake = state.awake(state.common_db)
    alike = state.read_cost(awake, state.find_rate(awake**2))
    gain = (state.wake_cost(state.common_db) - alike)[state.evidence.read.any(axis=1)]
    return bool(gain.sum() > LEAST_LOG_LIKELIHOOD_RATIO)


def silent_tags(state: Hypothesis, weak: Bools) -> tuple[Bools, int]:
    """(P,) tags that were never read although they surely would be, and how many surely would."""
    evidence = state.evidence
    comparison = state.evidence.comparison
    count = len(weak)
    levels_db = state.levels.db
    others = ~np.isnan(levels_db) & ~weak
    weaker_db = np.empty(0)
    if others.sum() >= FEWEST_TAGS and not _same_turn_on_power(state):
        weaker_db = np.median(levels_db[others]) - levels_db[others]
    deepest_db = _deepest_fade_db(weaker_db, count, state)
    allowance_db = max(deepest_db / 2, _LEAST_SILENT_MARGIN_DB) - min(state.common_db, 0)
    no_multipath = state.is_clean or bool(
        others.any()
        and state.scatter_db < _EVEN_SCATTER_DB
        and state.diffuse <= _EVEN_DIFFUSE_PER_ERROR * evidence.error_rms
    )
    # A reflection may put the users' beams on one tag far more strongly than on the others.
    diffuse = state.diffuse * (1 if no_multipath else _WORST_DIFFUSE_RATIO)
    sure = replace(state, diffuse=diffuse).awake(-allowance_db) > SURE
    due = _miss_probability(state, evidence.dwells * sure, no_multipath) < FALSE_ALARM / count
    answered = comparison.tags.epcs[comparison.received.answered]
    due &= _has_known_axis(state)
    return due & ~comparison.tags.place_epcs.isin(answered), int(due.sum())


def _miss_probability(state: Hypothesis, dwells: Floats, no_multipath: bool) -> Floats:
    """(P,) that a tag which is awake in these dwells (P, K) is read in none."""
    evidence = state.evidence
    hits = evidence.hits.sum(axis=0)
    had_time_for_repeats = evidence.reads.sum(axis=0) >= 2 * hits.clip(1)
    once = 1 - state.sure_find_rate
    # Only tags that answered went into that rate, which flatters it amid a crowd of unknown size.
    once = np.where(had_time_for_repeats, once, np.maximum(once, evidence.unplaced_share))
    once = np.where(had_time_for_repeats & no_multipath, _UNCROWDED_MISS, once)
    # That rate is an estimate from so many reads, so one miss makes further ones likelier.
    known = hits + PRIOR_DWELLS
    again = (once * known + dwells / 2) / (known + dwells / 2)
    return np.asarray(np.where(dwells > 0, once * again ** (dwells - 1).clip(0), 1).prod(axis=1))
