"""A loss common to all tags, and tags that stand out from the others.

RSSI alone convicts neither: real tags differ in how much they reflect. A loss also raises the power
at which a tag wakes, and the reads show that.
"""

from dataclasses import replace

import numpy as np

from reader_ctl.analysis.diagnosis.cause import Cause
from reader_ctl.analysis.diagnosis.likelihood import Hypothesis, Levels, expected_diffuse
from reader_ctl.analysis.statistics import robust_sigma, student_limit
from reader_ctl.model.units import Bools, Floats

FEWEST_TAGS = 3
_LEAST_LOSS_DB, _LEAST_BAD_TAG_DB, _LEAST_SILENT_MARGIN_DB = 2.0, 4.0, 3.0
_WAKE_EVIDENCE, _MOST_PER_TAG = 4.0, 3.0
_FALSE_ALARM = 0.004  # Per run, for each of the two tests of tags.
_SURE, _LEISURELY_MISS = 0.95, 1e-4
_UNSEEN = 0.8
_MOST_SPECULAR_DIFFUSE, _ENOUGH_TAGS, _SHALLOWEST_TROUGH = 0.08, 10, 0.45
_TRIED_DB = np.arange(-24, 12.25, 0.5)
_KNOWN_WITHIN_DB = 2.0


def turn_on_levels(state: Hypothesis) -> Levels | None:
    """Twice each tag's predicted less measured turn-on power, or None without enough steps.

    Doubled, it compares with a level of RSSI, which has the path in it twice.
    """
    if len(state.evidence.comparison.offsets_db) < 2:
        return None
    rate = _find_rate(state)
    costs = np.array([state.read_cost(state.awake(db), rate) for db in _TRIED_DB.tolist()])
    weight = np.exp(costs.min(axis=0) - costs)
    weight /= weight.sum(axis=0)
    level_db = _TRIED_DB @ weight
    error_db = np.sqrt((weight * (_TRIED_DB[:, None] - level_db) ** 2).sum(axis=0))
    answered = state.evidence.read.any(axis=1)
    bracketed = weight[[0, -1]].max(axis=0) < 0.01
    known = answered & bracketed & (error_db < _KNOWN_WITHIN_DB)
    if known.sum() < max(FEWEST_TAGS, answered.sum() / 2):
        return None
    return Levels(np.where(known, 2 * level_db, np.nan), 2 * error_db, costs.min(axis=0))


def _find_rate(state: Hypothesis) -> Floats:
    own_db, doubt_db = state.own_levels
    sure = state.awake(state.common_db + own_db - 1, doubt_db) > _SURE
    return state.find_rate((sure & state.evidence.read.any(axis=1, keepdims=True)).astype(float))


def common_loss(state: Hypothesis, turn_on: Levels | None) -> list[Cause]:
    if (loss_db := _loss_db(state, turn_on)) is None:
        return []
    message = (
        f"All tags are about {abs(loss_db):.1f} dB {'weaker' if loss_db > 0 else 'stronger'} than "
        f"predicted, or {abs(loss_db) / 2:.1f} dB each way, and they wake accordingly. Check "
        "cables, amplifiers, polarisation and the scenario's element gain."
    )
    return [Cause("common_loss", message, loss_db=round(loss_db, 2))]


def _loss_db(state: Hypothesis, turn_on: Levels | None) -> float | None:
    """Over both ways."""
    levels_db = turn_on.db if turn_on else 2 * state.levels.db / (2 - state.compression)
    levels_db = levels_db[~np.isnan(levels_db)]
    if len(levels_db) < FEWEST_TAGS:
        return None
    level_db = float(np.median(levels_db))
    spread_db = robust_sigma(levels_db)
    if not state.is_clean or len(levels_db) < _ENOUGH_TAGS:
        spread_db = max(spread_db, float(levels_db.std()))
    spread_db *= 1 + 16 / len(levels_db) ** 2  # A few places may agree by chance.
    if not turn_on:
        # The loss is as much of the RSSI's offset as the tags' waking bears out.
        tried_db = level_db * np.linspace(0, 1, 9)
        costs = np.array([state.wake_cost(db / 2) for db in tried_db.tolist()])
        totals = costs.sum(axis=1)
        best = np.flatnonzero(totals <= totals.min() + 2)[-1]
        support = (costs[0] - costs[best]).clip(max=_MOST_PER_TAG).sum()
        if support < (1 if state.is_clean else _WAKE_EVIDENCE):
            return None
        level_db = float(tried_db[best])
    errors = state.evidence.aired[0].scenario.errors
    # The elements' own errors shift the level too, on the way out and on the way back.
    by_errors_db = 6 * errors.gain_db / np.sqrt(len(state.gains))
    by_errors_db += 8.7 * np.radians(errors.phase_deg) ** 2
    # A floor or a near wall shifts all places together, by about as much as it scatters them.
    by_room_db = max(spread_db - 0.7, 0) + 8 * max(state.diffuse - 0.1, 0)
    least_db = max(_LEAST_LOSS_DB, 1 + by_errors_db) + 2.5 * spread_db / np.sqrt(len(levels_db))
    least_db += by_room_db * (1 if level_db < 0 else 4)
    return -level_db if abs(level_db) > least_db else None


def weak_tags(state: Hypothesis, turn_on: Levels | None) -> dict[int, float]:
    """By place, the dB over both ways by which a tag is weaker than the others."""
    found: dict[int, float] = {}
    comparison, rate = state.evidence.comparison, _find_rate(state)
    by_rssi = state.levels._replace(db=2 * state.levels.db / (2 - state.compression))
    for levels in filter(None, (by_rssi, turn_on)):
        weaker_db = _outliers(levels, state)
        costs = [
            state.read_cost(state.awake(state.common_db - db / 2, 0.5), rate)
            for db in (0 * weaker_db, weaker_db)
        ]
        # A tag that wakes where one so weak could not is only a poor reflector.
        accused = (weaker_db > 0) & (costs[1] < costs[0] + 1) & (comparison.place_sweeps < 0)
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
    errors = expected_diffuse(state.evidence.aired[0].scenario.errors)
    sigma = np.sqrt(np.mean((amplitude - 1) ** 2)) if len(amplitude) else state.diffuse
    # A floor's fades are narrow, so the places that were seen tend to understate them.
    sigma = np.hypot(sigma + _UNSEEN * max(sigma - 0.035, 0), max(state.diffuse - errors, 0) / 2)
    least = 1 - sigma * student_limit(_FALSE_ALARM / tags, max(len(amplitude) - 1, 6))
    if state.diffuse <= errors + _MOST_SPECULAR_DIFFUSE and len(amplitude) >= _ENOUGH_TAGS:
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
    return bool(gain.sum() > _WAKE_EVIDENCE)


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
    # A reflection may put the users' beams on one tag far more strongly than on the others.
    diffuse = state.diffuse * (1 if state.is_clean else 3.5)
    sure = replace(state, diffuse=diffuse).awake(-handicap_db) > _SURE
    evidence = state.evidence
    # Dwells that had time to read their tags twice over pass over no tag that is awake.
    leisurely = evidence.reads.sum(axis=0) >= 2 * evidence.hits.sum(axis=0).clip(1)
    passed_over = np.where(leisurely & state.is_clean, _LEISURELY_MISS, 1 - _find_rate(state))
    missed = (passed_over ** (evidence.dwells * sure)).prod(axis=1)
    due = missed < _FALSE_ALARM / count
    answered = comparison.epcs[comparison.measured["tag"].unique()]
    return due & ~comparison.epcs[comparison.places.index].isin(answered), int(due.sum())
