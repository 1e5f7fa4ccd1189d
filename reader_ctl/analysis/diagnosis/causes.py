"""The likely causes of a difference between measurement and prediction.

Normal effects are checked before faults: every state of the array is judged with those fitted to
it. A loss and bad tags are then sought in what the best state leaves over.
"""

from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.analysis.comparison import EXPECTED_FROM, Comparison
from reader_ctl.analysis.diagnosis import losses, rhythm
from reader_ctl.analysis.diagnosis.array_faults import array_state
from reader_ctl.analysis.diagnosis.bad_tags import silent_tags, weak_tags
from reader_ctl.analysis.diagnosis.cause import FEWEST_TAGS, Cause
from reader_ctl.analysis.diagnosis.crowding import READ_S, most_awake, sufficient_dwell_ms
from reader_ctl.analysis.diagnosis.evidence import Evidence
from reader_ctl.analysis.diagnosis.full_dwells import crowded, unfinished
from reader_ctl.analysis.diagnosis.likelihood import LEVEL_DB_PER_ERROR, Hypothesis, Levels
from reader_ctl.analysis.diagnosis.range_fit import RangeFit, rssi_fit, turn_on_fit
from reader_ctl.analysis.inventory import ran_dry
from reader_ctl.analysis.statistics import robust_sigma
from reader_ctl.model.units import Bools

_LEAST_SCATTER_DB = 1.8  # Real rooms show 2 to 3.5 dB, and free space under 1.
_FEWEST_FOR_SCATTER = 5  # One odd tag is left out, and the rest must still have a spread.
_PLAIN_SIGMA_WEIGHT = 0.7  # A plain standard deviation overstates a skewed scatter.
_LEAST_DIFFUSE, _DIFFUSE_PER_ERROR = 0.1, 1.5  # Reflections of −20 dB, over the elements' errors.
_FLATTEST_USUAL_DB = 15  # Published sets of RSSI fall by 18 to 34 dB a decade.
_FEW_READ_SHARE = 1 / 3  # Of the expected tags. Fades alone silence far fewer.
_MOST_SILENT_SHARE = 0.25  # Of the tags with a clear margin. More have a common cause.


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`fit` is of the turn-on power if the run has that, and otherwise the same as `rssi_fit`."""

    causes: list[Cause]
    fit: RangeFit | None = None
    rssi_fit: RangeFit | None = None


def diagnose(comparison: Comparison) -> Diagnosis:
    found = _diagnosis(comparison)
    if comparison.is_sdr and comparison.run.origin != "simulated":
        return replace(found, causes=_pointing_to_selftest(found.causes))
    return found


def _pointing_to_selftest(causes: list[Cause]) -> list[Cause]:
    """A sweep can't tell an SDR's own faults from the room, the cables or the tags."""
    crowding = [cause for cause in causes if cause.kind == "crowded"]
    if causes == crowding:
        return causes
    message = (
        "The reads differ from the prediction. On an SDR, a dead channel, LO leakage or phases "
        "that jump can do that: run `selftest` first. Look at the room only if it passes."
    )
    # Channels that are out of phase can mimic even a mirrored array.
    proviso = "If `selftest` passes and the array is calibrated: "
    others = [
        cause if cause.kind == "dead_element" else replace(cause, message=proviso + cause.message)
        for cause in causes
        if cause.kind not in ("multipath", "range_slope", "crowded")
    ]
    return [*crowding, Cause("untested_radio", message), *others]


def _diagnosis(comparison: Comparison) -> Diagnosis:
    if len(comparison.tags.places) < FEWEST_TAGS:
        return Diagnosis(crowded(comparison, None))
    if not comparison.tags.places.index.isin(comparison.received.answered).any():
        return Diagnosis(crowded(comparison, None) or _no_reads(comparison))
    if comparison.reads_once and not ran_dry(comparison.received):
        return Diagnosis(unfinished(comparison))  # A silent tag may just not have had its turn.
    reader_pauses = rhythm.pauses(comparison)
    evidence = Evidence.of(comparison, reader_pauses)
    state, fault = array_state(evidence.sample())
    state = state.with_changes(evidence=evidence)
    causes = (rhythm.empty_dwells(comparison) if reader_pauses else []) or crowded(
        comparison, state
    )
    if fault and fault.kind == "unexplained":  # Gains so rough are no ground for further blame.
        fit = rssi_fit(state, np.zeros(len(evidence.places), bool))
        return Diagnosis([*causes, fault], fit, fit)

    turn_on = losses.turn_on_levels(state)
    weaker_db = weak_tags(state, turn_on)
    weak = np.isin(evidence.places, list(weaker_db))
    by_rssi = rssi_fit(state, weak)
    fit = (turn_on_fit(state, turn_on, weak) if turn_on else None) or by_rssi
    if fit and fit.is_off:
        causes.append(_range_slope(fit))
    level = losses.common_level(state, turn_on)
    if not (level and level.kind == "multipath"):
        causes += _multipath(state, fit, turn_on or state.levels, weak)
    causes += filter(None, (fault, level))
    causes += [_weak_tag(state, place, loss_db) for place, loss_db in weaker_db.items()]
    causes += _silent(state, weak)
    return Diagnosis(causes or _few_reads(comparison), fit, by_rssi)


def _weak_tag(state: Hypothesis, place: int, loss_db: float) -> Cause:
    epc = state.evidence.comparison.tags.place_epcs[place]
    own_db, _ = state.own_levels
    if not np.isnan(state.levels.db[place]) and losses.rssi_is_right(2 * own_db[place], loss_db):
        message = (
            f"Tag {epc} turns on at {loss_db / 2:.1f} dB more power than the others, with a normal "
            "RSSI. Its sensitivity is worse than theirs; `characterise` measures it."
        )
    else:
        message = (
            f"Tag {epc} is {loss_db:.1f} dB weaker than the other tags, far beyond their scatter. "
            "It may be detuned, turned or not where the list says."
        )
    return Cause("bad_tag", message, loss_db=round(loss_db, 2), epc=epc)


def _no_reads(comparison: Comparison) -> list[Cause]:
    if comparison.chance.sum() < FEWEST_TAGS:
        return []
    dwells = comparison.sent.main_dwells
    if (dwell_s := (dwells["end_s"] - dwells["start_s"]).median()) < 2 * READ_S:
        dwell_ms = sufficient_dwell_ms(most_awake(comparison.predicted.best_margin_db[:, None]))
        message = (
            f"A dwell of {dwell_s * 1000:.1f} ms is too short to read a tag. Use {dwell_ms:g} ms."
        )
        return [Cause("crowded", message, dwell_ms=dwell_ms)]
    if (comparison.run.reads["dwell"] < 0).any() and comparison.received.by_beam.empty:
        message = (
            "Tags were read, but no read lies in a dwell. Check the reader's clock, or the time "
            "offset of an imported log."
        )
    elif len(comparison.received.by_beam):
        message = "No tag that has a place was read, although others were. Check the tag list."
    else:
        message = (
            "No tag was read. Check cables, power and the tag list. Then calibrate: element errors "
            "or a dead element can let the users' beams silence every tag. If another program "
            "read, import its log."
        )
    return [Cause("no_reads", message)]


def _few_reads(comparison: Comparison) -> list[Cause]:
    """Too few tags answered to weigh any explanation."""
    read = int(comparison.tags.places.index.isin(comparison.received.answered).sum())
    expected = int((comparison.chance >= EXPECTED_FROM).sum())
    if expected < max(read / _FEW_READ_SHARE, 2 * FEWEST_TAGS):
        return []
    message = (
        f"Only {read} of the {expected} expected tags answered, too few to tell why. Check the "
        "power and the tag list, then calibrate: an element's fault can let the users' beams "
        "silence tags."
    )
    return [Cause("unexplained", message)]


def _range_slope(fit: RangeFit) -> Cause:
    slope = f"{fit.slope_db_per_decade:.1f} ± {fit.slope_error_db:.1f} dB a decade of range"
    predicted = f"where {fit.predicted_db_per_decade:g} is predicted"
    if fit.quantity == "turn_on_power":
        message = (
            f"Turn-on power rises by {slope}, {predicted}. Reflections or obstacles change the "
            "path loss, so predicted read ranges will be off."
        )
    elif fit.slope_db_per_decade + 2 * fit.slope_error_db < _FLATTEST_USUAL_DB:
        message = (
            f"RSSI falls by only {slope}, {predicted}. That is less than real tags explain. The "
            "receiver may be saturated, the room strongly reflecting, or the tags' places wrong."
        )
    elif fit.slope_db_per_decade < fit.predicted_db_per_decade:
        message = (
            f"RSSI falls by {slope}, {predicted}. That is usual, and no fault: a real tag with "
            "power to spare reflects a smaller share of it, and a room adds reflections. To "
            "measure the path loss itself, step the power and use turn-on power."
        )
    else:
        message = (
            f"RSSI falls by {slope}, {predicted}. A reflection from the floor, or obstacles, can "
            "weaken the far tags."
        )
    return Cause("range_slope", message)


def _multipath(state: Hypothesis, fit: RangeFit | None, levels: Levels, weak: Bools) -> list[Cause]:
    errors = state.evidence.error_rms
    is_array = state.evidence.comparison.antennas.elements is None
    if state.evidence.read.any(axis=1).sum() < _FEWEST_FOR_SCATTER:
        return []
    signs = []
    known = ~np.isnan(levels.db) & ~weak
    if known.sum() >= _FEWEST_FOR_SCATTER:
        noise_db = np.hypot(np.median(levels.error_db[known]), LEVEL_DB_PER_ERROR * errors)
        # A floor may leave most places alike, and one odd tag is no sign of a room.
        but_weakest_db = np.sort(levels.db[known])[1:]
        scatter_db = max(robust_sigma(levels.db[known]), _PLAIN_SIGMA_WEIGHT * but_weakest_db.std())
        if fit:
            scatter_db = min(scatter_db, fit.two_way_scatter_db)
        if scatter_db > np.hypot(_LEAST_SCATTER_DB, noise_db):
            stated_db = fit.scatter_db if fit else scatter_db
            signs.append(f"Levels scatter by {stated_db:.1f} dB from place to place.")
    if misshapen := state.diffuse > _LEAST_DIFFUSE + _DIFFUSE_PER_ERROR * errors:
        beams = "beams" if is_array else "antennas"
        signs.append(f"The {beams} depart from their prediction differently at each place.")
    if not signs:
        return []
    message = (
        f"{' '.join(signs)} Reflections do that, as do tags that differ or face other ways, so a "
        "weak or missed tag may just lie in a fade."
    )
    if misshapen and is_array:
        message += " Element errors can hide behind it; `calibrate` measures them."
    return [Cause("multipath", message)]


def _silent(state: Hypothesis, weak: Bools) -> list[Cause]:
    comparison = state.evidence.comparison
    silent, due = silent_tags(state, weak)
    epcs = comparison.tags.place_epcs[silent].unique()
    if len(epcs) > max(FEWEST_TAGS - 1, _MOST_SILENT_SHARE * due):
        message = (
            f"{len(epcs)} of the {due} tags with a clear margin were never read. Check the tag "
            "list, and calibrate the array."
        )
        return [Cause("unexplained", message)]
    advice = "It may be missing, broken or badly detuned."
    return [
        Cause("bad_tag", f"Tag {epc} was never read, despite a clear margin. {advice}", epc=epc)
        for epc in epcs
    ]
