"""A loss common to all tags.

RSSI alone does not prove one: real tags differ in how much they reflect. A loss also raises the
power at which a tag wakes, and the reads show that.
"""

import numpy as np

from reader_ctl.analysis.diagnosis.cause import Cause
from reader_ctl.analysis.diagnosis.likelihood import Hypothesis, Levels
from reader_ctl.analysis.statistics import robust_sigma
from reader_ctl.model.units import Floats

FEWEST_TAGS, ENOUGH_TAGS = 3, 10
WAKE_EVIDENCE = 4.0
"""By so many nats the tags' waking must favour an explanation."""

_MOST_PER_TAG = 3.0
_LEAST_LOSS_DB = 2.0
_TRIED_DB = np.arange(-24, 12.25, 0.5)
_KNOWN_WITHIN_DB = 2.0
_LEAST_RANGE_RATIO = 1.5
_MOST_FLOOR_GAIN_DB = 12.0  # Twice the amplitude, each way.


def turn_on_levels(state: Hypothesis) -> Levels | None:
    """Twice each tag's predicted less measured turn-on power, or None without enough steps.

    Doubled, it compares with a level of RSSI, which has the path in it twice.
    """
    if len(state.evidence.comparison.sent.offsets_db) < 2:
        return None
    rate = state.sure_find_rate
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


def at_one_range(range_m: Floats) -> bool:
    """A floor's fade depends on range alone, so it may be the same for all of these."""
    return len(range_m) > 0 and bool(
        np.quantile(range_m, 0.9) < _LEAST_RANGE_RATIO * np.quantile(range_m, 0.1)
    )


def common_level(state: Hypothesis, turn_on: Levels | None) -> Cause | None:
    """A `common_loss`, or `multipath` where a floor is the likelier cause of the same."""
    if (loss_db := _loss_db(state, turn_on)) is None:
        return None
    found = (
        f"All tags are about {abs(loss_db):.1f} dB {'weaker' if loss_db > 0 else 'stronger'} than "
        f"predicted, or {abs(loss_db) / 2:.1f} dB each way, and they wake accordingly."
    )
    advice = "Check cables, amplifiers, polarisation and the scenario's element gain."
    if at_one_range(state.evidence.heard_range_m):
        floor = (
            "The tags stand at about one range, where the floor's reflection can do that to all "
            "alike; others, nearer and farther, would tell."
        )
        uneven = not state.is_clean or state.scatter_db > 0.3 + 10 * state.evidence.error_rms
        if -_MOST_FLOOR_GAIN_DB < loss_db < 0:
            return Cause("multipath", f"{found} {floor}")
        if loss_db > 0 and uneven:
            return Cause("multipath", f"{found} {floor} If they agree, check the cables.")
        if loss_db > 0:
            advice += f" {floor}"
    return Cause("common_loss", f"{found} {advice}", loss_db=round(loss_db, 2))


def _loss_db(state: Hypothesis, turn_on: Levels | None) -> float | None:
    """Over both ways."""
    levels_db = turn_on.db if turn_on else state.path_levels.db
    levels_db = levels_db[~np.isnan(levels_db)]
    if len(levels_db) < FEWEST_TAGS:
        return None
    level_db = float(np.median(levels_db))
    spread_db = robust_sigma(levels_db)
    if not state.is_clean or len(levels_db) < ENOUGH_TAGS:
        spread_db = max(spread_db, float(levels_db.std()))
    spread_db *= 1 + 16 / len(levels_db) ** 2  # A few places may agree by chance.
    if not turn_on:
        # The loss is as much of the RSSI's offset as the tags' waking bears out. A reply that is
        # too weak to hear is lost whatever made it so, and proves nothing.
        tried_db = level_db * np.linspace(0, 1, 9)
        costs = np.array([state.wake_cost(db / 2, (level_db - db) / 2) for db in tried_db.tolist()])
        totals = costs.sum(axis=1)
        best = np.flatnonzero(totals <= totals.min() + 2)[-1]
        support = (costs[0] - costs[best]).clip(max=_MOST_PER_TAG).sum()
        if support < (1 if state.is_clean else WAKE_EVIDENCE):
            return None
        level_db = float(tried_db[best])
    errors = state.evidence.errors
    # The elements' own errors shift the level too, on the way out and on the way back.
    by_errors_db = 6 * errors.gain_db / np.sqrt(len(state.gains))
    by_errors_db += 8.7 * np.radians(errors.phase_deg) ** 2
    # A floor or a near wall shifts all places together, by about as much as it scatters them.
    by_room_db = max(spread_db - 0.7, 0) + 8 * max(state.diffuse - 0.1, 0)
    least_db = max(_LEAST_LOSS_DB, 1 + by_errors_db) + 2.5 * spread_db / np.sqrt(len(levels_db))
    least_db += by_room_db * (1 if level_db < 0 else 4)
    return -level_db if abs(level_db) > least_db else None
