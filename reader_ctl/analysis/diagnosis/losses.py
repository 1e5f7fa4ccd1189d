"""What all tags share: a loss in the path, or another sensitivity than the scenario's.

RSSI alone proves neither, as real tags differ in how much they reflect. A loss lowers the RSSI and
raises the turn-on power. Tags that are less sensitive than assumed only do the latter.
"""

import numpy as np

from reader_ctl.analysis.diagnosis.cause import (
    ENOUGH_TAGS,
    FALSE_ALARM,
    FEWEST_TAGS,
    LEAST_LOG_LIKELIHOOD_RATIO,
    Cause,
)
from reader_ctl.analysis.diagnosis.likelihood import (
    LEVEL_DB_PER_ERROR,
    TAG_SCATTER_DB,
    Hypothesis,
    Levels,
)
from reader_ctl.analysis.statistics import normal_limit, robust_sigma
from reader_ctl.model.units import DB_PER_NEPER, Floats

_TRIED_DB = np.arange(-24, 12.25, 0.5)  # The grid of a tag's change of power, one way.
_MOST_EDGE_WEIGHT = 0.01  # With more of its likelihood at the grid's end, no step brackets a tag.
_KNOWN_WITHIN_DB = 2.0  # Coarser steps than that say less than the RSSI does.

_MOST_PER_TAG = 3.0  # In nats, so that one tag alone never reaches LEAST_LOG_LIKELIHOOD_RATIO.
_CLEAN_LOG_LIKELIHOOD_RATIO = 1.0  # With no multipath, the RSSI's offset is good evidence itself.
_AS_GOOD_COST = 2.0  # In nats: the 95% interval of one parameter.
_LEAST_LOSS_DB = 2.0  # Both ways. Data sheets of antennas and tags are no better.
_FEW_PLACES = 4  # So few may agree by chance, and their spread counts double.
_ARRAY_DIFFUSE = 0.1  # Up to here, the diffuse part may be the array's and not the room's.
_ROOM_GAIN_RATIO = 4  # Reflections add power on average, so a gain must clear them by far more.
_SENSITIVITY_BELOW = 1 / 3  # RSSI shows under this share of a path loss: too little to be one.

_LEAST_RANGE_RATIO = 1.5  # A floor's fade at 1 to 2 m of height changes within this span of range.
_MOST_FLOOR_GAIN_DB = 12.0  # Twice the amplitude, each way.
_EVEN_SCATTER_DB, _EVEN_DB_PER_ERROR = 0.3, 10  # What noise and element errors alone scatter.


def turn_on_levels(state: Hypothesis) -> Levels | None:
    """Twice each tag's predicted less measured turn-on power, or None without enough steps.

    Doubled, it compares with a level of RSSI, which has the path in it twice.
    """
    comparison = state.evidence.comparison
    if len(comparison.sent.offsets_db) < 2 or comparison.reads_once:
        return None
    rate = state.sure_find_rate
    costs = np.array([state.read_cost(state.awake(db), rate) for db in _TRIED_DB.tolist()])
    weight = np.exp(costs.min(axis=0) - costs)
    weight /= weight.sum(axis=0)
    level_db = _TRIED_DB @ weight
    error_db = np.sqrt((weight * (_TRIED_DB[:, None] - level_db) ** 2).sum(axis=0))
    answered = state.evidence.read.any(axis=1)
    bracketed = weight[[0, -1]].max(axis=0) < _MOST_EDGE_WEIGHT
    known = answered & bracketed & (error_db < _KNOWN_WITHIN_DB)
    if known.sum() < max(FEWEST_TAGS, answered.sum() / 2):
        return None
    return Levels(np.where(known, 2 * level_db, np.nan), 2 * error_db, costs.min(axis=0))


def at_one_range(range_m: Floats) -> bool:
    """A floor's fade depends on range alone, so it may be the same for all of these."""
    if not len(range_m):
        return False
    near_m, far_m = np.quantile(range_m, [0.1, 0.9])
    return bool(far_m < _LEAST_RANGE_RATIO * near_m)


def common_level(state: Hypothesis, turn_on: Levels | None) -> Cause | None:
    """`tag_sensitivity`, `common_loss`, or `multipath` where a floor is the likelier cause."""
    rssi_db = _known(state.path_levels)
    levels_db = _known(turn_on) if turn_on else rssi_db
    if len(levels_db) < FEWEST_TAGS:
        return None
    least_loss_db, least_gain_db = _thresholds_db(state, levels_db)

    def is_notable(level_db: float) -> bool:
        return not -least_loss_db <= level_db <= least_gain_db

    level_db = float(np.median(levels_db))
    if len(rssi_db) >= FEWEST_TAGS:
        waking_db = level_db if turn_on else _forward_level_db(state)
        if rssi_is_right(float(np.median(rssi_db)), waking_db) and is_notable(waking_db):
            return _tag_sensitivity(-waking_db / 2)
    if not turn_on:
        level_db = _borne_out_db(state, level_db)
    return _common_loss(state, -level_db) if is_notable(level_db) else None


def rssi_is_right(rssi_db: float, turn_on_db: float) -> bool:
    """The RSSI shows too little of this two-way change for it to lie in the path."""
    return abs(rssi_db) < _SENSITIVITY_BELOW * abs(turn_on_db)


def _known(levels: Levels) -> Floats:
    return levels.db[~np.isnan(levels.db)]


def _tag_sensitivity(worse_db: float) -> Cause:
    message = (
        f"The tags turn on at {abs(worse_db):.1f} dB {'more' if worse_db > 0 else 'less'} power "
        "than predicted, while their RSSI is as predicted. So the path is right, and the tags are "
        f"{'less' if worse_db > 0 else 'more'} sensitive than `tag.sensitivity_dbm` says. "
        "`characterise` measures their sensitivity."
    )
    return Cause("tag_sensitivity", message, loss_db=round(worse_db, 2))


def _common_loss(state: Hypothesis, loss_db: float) -> Cause:
    found = (
        f"All tags are about {abs(loss_db):.1f} dB {'weaker' if loss_db > 0 else 'stronger'} than "
        f"predicted, or {abs(loss_db) / 2:.1f} dB each way, and their turn-on power agrees."
    )
    advice = "Check cables, amplifiers, polarisation and the scenario's element gain."
    if not len(state.evidence.heard[0]):
        advice += " With no RSSI, the tags' own sensitivity can't be ruled out."
    if at_one_range(state.evidence.heard_range_m):
        floor = (
            "The tags stand at about one range, where the floor's reflection can do that to all "
            "alike; others, nearer and farther, would tell."
        )
        even_db = _EVEN_SCATTER_DB + _EVEN_DB_PER_ERROR * state.evidence.error_rms
        if -_MOST_FLOOR_GAIN_DB < loss_db < 0:
            return Cause("multipath", f"{found} {floor}")
        if loss_db > 0 and (not state.is_clean or state.scatter_db > even_db):
            return Cause("multipath", f"{found} {floor} If they agree, check the cables.")
        if loss_db > 0:
            advice += f" {floor}"
    return Cause("common_loss", f"{found} {advice}", loss_db=round(loss_db, 2))


def _borne_out_db(state: Hypothesis, rssi_db: float) -> float:
    """As much of the RSSI's offset as the pattern of reads bears out.

    A reply that is too weak to hear is lost whatever made it so, and proves nothing.
    """
    tried_db = rssi_db * np.linspace(0, 1, 9)
    costs = np.array([state.wake_cost(db / 2, (rssi_db - db) / 2) for db in tried_db.tolist()])
    totals = costs.sum(axis=1)
    best = np.flatnonzero(totals <= totals.min() + _AS_GOOD_COST)[-1]
    support = (costs[0] - costs[best]).clip(max=_MOST_PER_TAG).sum()
    least = _CLEAN_LOG_LIKELIHOOD_RATIO if state.is_clean else LEAST_LOG_LIKELIHOOD_RATIO
    return float(tried_db[best]) if support >= least else 0.0


def _forward_level_db(state: Hypothesis) -> float:
    """Twice the change of the tags' sensitivity that the pattern of reads shows, or 0.

    It must beat both no change and a reader that is less sensitive than the scenario's.
    """
    if not state.is_clean or not state.common_db:
        return 0.0
    tried_db = state.common_db + np.arange(-2, 2.25, 0.5)
    costs = {db: state.wake_cost(db, -db) for db in tried_db.tolist()}
    best_db = min(costs, key=lambda db: costs[db].sum())
    rivals = (state.wake_cost(0, db) for db in _TRIED_DB[::3].tolist())
    support = (min(rivals, key=np.sum) - costs[best_db]).clip(max=_MOST_PER_TAG).sum()
    return 2 * best_db if support >= 2 * LEAST_LOG_LIKELIHOOD_RATIO else 0.0


def _thresholds_db(state: Hypothesis, levels_db: Floats) -> tuple[float, float]:
    """The least loss and the least gain, over both ways, that a healthy bench doesn't show."""
    count = len(levels_db)
    errors = state.evidence.errors
    spread_db = robust_sigma(levels_db)
    if not state.is_clean or count < ENOUGH_TAGS:
        spread_db = max(spread_db, float(levels_db.std()))
    spread_db *= 1 + (_FEW_PLACES / count) ** 2
    # The elements' own errors shift the level too: three sigmas of their mean, both ways.
    by_errors_db = 2 * 3 * errors.gain_db / np.sqrt(len(state.gains))
    by_errors_db += DB_PER_NEPER * np.radians(errors.phase_deg) ** 2
    least_db = max(_LEAST_LOSS_DB, _LEAST_LOSS_DB / 2 + by_errors_db)
    least_db += normal_limit(FALSE_ALARM) * spread_db / np.sqrt(count)
    # A floor or a near wall shifts all places together, by about as much as it scatters them.
    by_room_db = max(spread_db - TAG_SCATTER_DB, 0)
    by_room_db += LEVEL_DB_PER_ERROR * max(state.diffuse - _ARRAY_DIFFUSE, 0)
    return least_db + by_room_db, least_db + _ROOM_GAIN_RATIO * by_room_db
