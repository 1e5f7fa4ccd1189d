"""Crowding as a run shows it: awake tags go unread in dwells that had no time to spare."""

import numpy as np

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.cause import Cause
from reader_ctl.analysis.diagnosis.crowding import (
    CROWDED_BELOW,
    READ_S,
    most_awake,
    polls_each_tag,
    sufficient_dwell_ms,
)
from reader_ctl.analysis.diagnosis.likelihood import Hypothesis
from reader_ctl.analysis.statistics import wilson_interval
from reader_ctl.model.units import Floats, to_db

_MOST_REPEATS = 1.25
_SLOWEST_READ_S = 0.03
_FEWEST_TRIES = 10


def crowded(comparison: Comparison, state: Hypothesis | None) -> list[Cause]:
    """`state` is None if there are too few places to tell which tags are awake."""
    dwells = comparison.sent.main_dwells
    dwell_s = float((dwells["end_s"] - dwells["start_s"]).median())
    counts = comparison.received.hits.groupby("dwell")["reads"].agg(["sum", "size"])
    reads, tags = counts.reindex(dwells["id"], fill_value=0).to_numpy().T
    polled = polls_each_tag(comparison.rig.get("shortest_dwell_s", 0), len(comparison.run.tags))
    if np.isnan(dwell_s) or polled or not tags.any():
        return []
    # A reader with time to spare reads its tags again, or has fewer to show than it can read.
    capacity = float(np.quantile(tags, 0.75))
    full = (tags >= 0.6 * capacity) & (reads <= _MOST_REPEATS * tags) & (tags > 0)
    if not full.any() or dwell_s > _SLOWEST_READ_S * (capacity + 1):
        return []
    hits, tries = _by_prediction(state) if state else _by_recapture(comparison)
    # Fades lose a few reads too, so a mild loss counts only at a usual reader's full speed.
    is_slow = dwell_s > 1.5 * READ_S * (capacity + 1)
    if tries.sum() < _FEWEST_TRIES:
        saturated = not is_slow and full.mean() > 0.7 and dwell_s > 0.7 * READ_S * capacity
        return _by_unlisted(comparison, dwell_s, float(tags[full].mean())) if saturated else []
    share, missed = hits.sum() / tries.sum(), tries - hits
    full_share = dwells.assign(full=full).groupby("codeword")["full"].mean()
    unsure = wilson_interval(hits.sum(), tries.sum())[1] > (0.75 if is_slow else 0.93)
    missed_while_full = missed[full_share.index] @ full_share
    if share >= CROWDED_BELOW or unsure or missed_while_full < 0.7 * missed.sum():
        return []

    per_dwell = float(tags[full].mean())
    # Unlisted tags take air time too, which the share that was read accounts for.
    awake = max(1.4 * per_dwell / max(share, 1e-4), _most_listed_awake(state) if state else 0)
    dwell_ms = sufficient_dwell_ms(awake, max(dwell_s / (per_dwell + 0.5), READ_S / 10))
    message = (
        f"The beams wake more tags than a dwell can read: {dwell_s * 1000:.0f} ms reads about "
        f"{per_dwell:.0f}, which is {100 * share:.2g}% of those awake. Use a dwell of at least "
        f"{dwell_ms:g} ms, or more sweeps. A tag that was missed need not be faulty."
    )
    return [Cause("crowded", message, dwell_ms=dwell_ms)]


def _by_unlisted(comparison: Comparison, dwell_s: float, per_dwell: float) -> list[Cause]:
    """Full dwells, and too few known tags among them to tell what share they read."""
    heard = comparison.received.by_beam.groupby("tag")["place"].first()
    if (heard < 0).mean() < 0.5 or len(heard) < 2 * per_dwell:
        return []
    dwell_ms = sufficient_dwell_ms(len(heard))
    message = (
        f"The dwells are full: {dwell_s * 1000:.0f} ms reads about {per_dwell:.0f} tags, with no "
        f"time to read them again, and {len(heard):,} answered in all. There may be many more. Try "
        f"a dwell of {dwell_ms:g} ms, or more sweeps. A tag that was missed need not be faulty."
    )
    return [Cause("crowded", message, dwell_ms=dwell_ms)]


def _by_prediction(state: Hypothesis) -> tuple[Floats, Floats]:
    """By codeword (N,), the hits and the dwells of the pairs that must have been awake."""
    evidence, (own_db, doubt_db) = state.evidence, state.own_levels
    comparison = evidence.comparison
    main = np.concatenate(
        [np.full(len(air), air.upload in comparison.sent.main_uploads) for air in evidence.aired]
    )
    awake = state.awake(state.common_db + own_db, doubt_db) * main
    sure = awake > 0.85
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
    return most_awake(np.where(state.awake(20.0) > 0.2, spare_db + state.common_db, -np.inf))
