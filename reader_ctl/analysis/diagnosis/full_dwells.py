"""Crowding as a run shows it: awake tags go unread in dwells that had no time to spare."""

import numpy as np

from reader_ctl.analysis.comparison import EXPECTED_FROM, Comparison
from reader_ctl.analysis.diagnosis.cause import Cause
from reader_ctl.analysis.diagnosis.crowding import (
    CROWDED_BELOW,
    READ_S,
    most_awake,
    polls_each_tag,
    sufficient_dwell_ms,
)
from reader_ctl.analysis.diagnosis.likelihood import Hypothesis
from reader_ctl.analysis.inventory import ran_dry
from reader_ctl.analysis.statistics import wilson_interval
from reader_ctl.model.units import Floats, to_db

# A dwell is full if it reads nearly as many tags as the busy ones do, and hardly any twice.
_BUSY_QUANTILE, _FULL_SHARE, _MOST_REPEATS = 0.75, 0.6, 1.25
_SLOWEST_READ_S = 0.03  # Gen2's slowest link. Fewer reads than that are not for want of time.
_SLOW_READ_S = 1.5 * READ_S
_MOSTLY = 0.7  # Of the misses in full dwells, of the dwells, and of a usual reader's speed.
# The share that was read must lie below these at 95%. Fades lose a few reads too, so a mild loss
# counts only at a usual reader's full speed.
_SURELY_BELOW, _SURELY_BELOW_IF_SLOW = 0.93, 0.75
_FEWEST_TRIES = 10  # For a share to mean anything.
_LIKELY_AWAKE = 0.85  # Pairs less sure than this would mix fades into the share.
_FULLEST_BEAM_RATIO = 1.4  # The fullest beam wakes about so many times the mean.
_AMPLE_DB, _SOME_CHANCE = 20.0, 0.2  # With ample power, only too little SIR keeps a tag silent.

_NO_FAULT = "A tag that was missed need not be faulty."


def crowded(comparison: Comparison, state: Hypothesis | None) -> list[Cause]:
    """`state` is None if there are too few places to tell which tags are awake."""
    dwells = comparison.sent.main_dwells
    dwell_s = float((dwells["end_s"] - dwells["start_s"]).median())
    hit_dwells = comparison.received.hits["dwell"]
    count = len(comparison.run.dwells)
    tags = np.bincount(hit_dwells, minlength=count)[dwells["id"]]
    reads = np.bincount(hit_dwells, comparison.received.hits["reads"], count)[dwells["id"]]
    polled = polls_each_tag(comparison.rig.get("shortest_dwell_s", 0), len(comparison.run.tags))
    if np.isnan(dwell_s) or polled or not tags.any() or comparison.reads_once:
        return []
    capacity = float(np.quantile(tags, _BUSY_QUANTILE))
    full = (tags >= _FULL_SHARE * capacity) & (reads <= _MOST_REPEATS * tags) & (tags > 0)
    if not full.any() or dwell_s > _SLOWEST_READ_S * (capacity + 1):
        return []
    per_dwell = float(tags[full].mean())
    hits, tries = _by_prediction(state) if state else _by_recapture(comparison)
    is_slow = dwell_s > _SLOW_READ_S * (capacity + 1)
    if tries.sum() < _FEWEST_TRIES:
        saturated = not is_slow and full.mean() > _MOSTLY and dwell_s > _MOSTLY * READ_S * capacity
        return _by_unlisted(comparison, dwell_s, per_dwell) if saturated else []
    share = hits.sum() / tries.sum()
    missed = tries - hits
    full_share = dwells.assign(full=full).groupby("codeword")["full"].mean()
    _, highest_share = wilson_interval(hits.sum(), tries.sum())
    unsure = highest_share > (_SURELY_BELOW_IF_SLOW if is_slow else _SURELY_BELOW)
    missed_while_full = missed[full_share.index] @ full_share
    if share >= CROWDED_BELOW or unsure or missed_while_full < _MOSTLY * missed.sum():
        return []

    # Unlisted tags take air time too, which the share that was read accounts for.
    awake = _FULLEST_BEAM_RATIO * per_dwell / max(share, 1e-4)
    awake = max(awake, _most_listed_awake(state) if state else 0)
    # Half a read is cut off by the dwell's end, and no link is ten times as quick as the usual.
    dwell_ms = sufficient_dwell_ms(awake, max(dwell_s / (per_dwell + 0.5), READ_S / 10))
    message = (
        f"The beams wake more tags than a dwell can read: {dwell_s * 1000:.0f} ms reads about "
        f"{per_dwell:.0f}, which is {100 * share:.2g}% of those awake. "
        f"{_remedy(comparison, dwell_ms)} {_NO_FAULT}"
    )
    return [Cause("crowded", message, dwell_ms=dwell_ms)]


def _remedy(comparison: Comparison, dwell_ms: float) -> str:
    if not comparison.rig.get("singulates", True):
        return f"Use a dwell of at least {dwell_ms:g} ms, or more sweeps."
    return (
        "To find every tag, use `sweep --inventory`. Read rates under each beam need a dwell of "
        f"at least {dwell_ms:g} ms."
    )


def unfinished(comparison: Comparison) -> list[Cause]:
    """A run that reads each tag once, and was still finding new ones when it ended."""
    if not comparison.reads_once or ran_dry(comparison.received):
        return []
    expected = comparison.tags.places.index[comparison.chance >= EXPECTED_FROM]
    if expected.isin(comparison.received.answered).sum() >= CROWDED_BELOW * len(expected):
        return []
    message = (
        "Each tag is read once in this session, and the run ended while it was still finding new "
        f"ones. `sweep --inventory` goes on until it finds no more. {_NO_FAULT}"
    )
    return [Cause("crowded", message)]


def _by_unlisted(comparison: Comparison, dwell_s: float, per_dwell: float) -> list[Cause]:
    """Full dwells, and too few known tags among them to tell what share they read."""
    heard = comparison.received.answered
    placed = int(np.isin(heard, comparison.tags.places.index).sum())
    if 2 * placed > len(heard) or len(heard) < 2 * per_dwell:
        return []
    dwell_ms = sufficient_dwell_ms(len(heard))
    message = (
        f"The dwells are full: {dwell_s * 1000:.0f} ms reads about {per_dwell:.0f} tags, with no "
        f"time to read them again, and {len(heard):,} answered in all. There may be many more. "
        f"{_remedy(comparison, dwell_ms)} {_NO_FAULT}"
    )
    return [Cause("crowded", message, dwell_ms=dwell_ms)]


def _by_prediction(state: Hypothesis) -> tuple[Floats, Floats]:
    """By codeword (N,), the hits and the dwells of the pairs that must have been awake."""
    evidence, (own_db, error_db) = state.evidence, state.own_levels
    comparison = evidence.comparison
    main = np.concatenate(
        [np.full(len(air), air.upload in comparison.sent.main_uploads) for air in evidence.aired]
    )
    awake = state.awake(state.common_db + own_db, error_db) * main
    sure = awake > _LIKELY_AWAKE
    hits, tries = (
        np.bincount(evidence.codewords, (counts * sure).sum(axis=0), len(comparison.sent.shown[1]))
        for counts in (evidence.hits, evidence.dwells * awake)
    )
    if tries.sum() < _FEWEST_TRIES:
        return _by_recapture(comparison)
    return np.minimum(hits, tries), tries.astype(float)


def _by_recapture(comparison: Comparison) -> tuple[Floats, Floats]:
    """The same from repeated sweeps: a beam that read a tag in one dwell could in the others."""
    pairs = comparison.main_pairs
    hits, tries = (
        np.bincount(
            pairs["codeword"], pairs["hits"] * (pairs[key] - 1), len(comparison.sent.shown[1])
        )
        for key in ("hits", "dwells")
    )
    return hits.astype(float), tries.astype(float)


def _most_listed_awake(state: Hypothesis) -> int:
    spare_db = to_db(state.fields.sensing_w / state.evidence.budget.tag_sensitivity_w)
    return most_awake(
        np.where(state.awake(_AMPLE_DB) > _SOME_CHANCE, spare_db + state.common_db, -np.inf)
    )
