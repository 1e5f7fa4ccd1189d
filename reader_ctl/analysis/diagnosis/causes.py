"""The likely cause of a difference between measurement and prediction.

Faults of the array are tried as rival predictions. A common loss and bad tags are then sought in
what the best of them leaves over.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.hypotheses import Evidence, FaultHypothesis, miss_rate
from reader_ctl.analysis.statistics import robust_sigma
from reader_ctl.model.link import Links
from reader_ctl.model.units import to_db

_FEWEST_TAGS = 3
_LEAST_GAIN = 10.0  # In cost, before a rival is believed; it must also halve the cost.
_LEAST_LOSS_DB = 2.0
_LEAST_BAD_TAG_DB = 4.0
_WILD_DB = 10.0
_NO_SINGLE_FAULT = "Calibrate the array, check the tags' places, and look for reflections."


@dataclass(frozen=True)
class Cause:
    """`kind` is common_loss, bad_tag, dead_element, mirrored_array, no_reads or unexplained."""

    kind: str
    message: str
    loss_db: float | None = None
    epc: str | None = None
    element: int | None = None


def likely_causes(comparison: Comparison) -> list[Cause]:
    if len(comparison.places) < _FEWEST_TAGS:
        return []
    if not comparison.pairs["reads"].any():
        advice = (
            "Check cables, power and the tag list. Then calibrate: element errors or a dead "
            "element can let the users' beams silence every tag. If another program read, import "
            "its log."
        )
        due = comparison.chance().sum() >= _FEWEST_TAGS
        return [Cause("no_reads", f"No tag was read. {advice}")] if due else []
    evidence = Evidence(comparison)
    best, causes = _array_fault(evidence)
    if causes and causes[0].kind == "unexplained":
        return causes

    seen = comparison.main_pairs.join(comparison.places, "epc").dropna(subset=["rssi_dbm", "tag"])
    beams = evidence.beams.mirrored() if best.mirrored else evidence.beams
    links = Links(evidence.scenario, beams, comparison.points, best.gains)
    predicted_w = links.rssi_w[seen["tag"].to_numpy(int), seen["codeword"].to_numpy(int)]
    residual_db = seen["rssi_dbm"] - to_db(predicted_w) - 30
    shape_db = residual_db - residual_db.groupby(seen["epc"]).transform("median")
    freedom = max(len(seen) - seen["epc"].nunique(), 1)
    misfit_db = np.sqrt((shape_db.clip(-_WILD_DB, _WILD_DB) ** 2).sum() / freedom)
    errors = evidence.scenario.errors
    if misfit_db > 2 + 2 * np.hypot(errors.gain_db, 8.7 * np.radians(errors.phase_deg)):
        message = f"The beams' shapes miss the prediction by {misfit_db:.1f} dB rms. "
        return [*causes, Cause("unexplained", message + _NO_SINGLE_FAULT)]

    # Each tag's level is taken where it is strong: near a null, small errors count for much.
    strong = seen["rssi_dbm"] >= seen.groupby("epc")["rssi_dbm"].transform("max") - 6
    levels_db = residual_db[strong].groupby(seen["epc"]).median()
    handicap_db = -3.0 if len(seen) else best.level_db / 2 - 3
    if len(levels_db) >= _FEWEST_TAGS:
        causes += _weak_levels(evidence, levels_db)
        handicap_db = min(levels_db.median(), 0) / 2 - max(3, robust_sigma(levels_db.to_numpy()))
    return causes + _silent_tags(comparison, best, handicap_db)


def _array_fault(evidence: Evidence) -> tuple[FaultHypothesis, list[Cause]]:
    elements = evidence.scenario.array.elements
    sound = evidence.rival(np.ones(elements, complex))
    needed = min(sound.cost / 2, sound.cost - _LEAST_GAIN)
    if needed <= 0 or elements == 1:
        return sound, []
    mirrored = evidence.rival(sound.gains, mirrored=True)
    dead = [evidence.rival(gains) for gains in 1 - np.eye(elements) + 0j]
    first, second = np.argsort([rival.cost for rival in dead])[:2].tolist()
    unphased = evidence.out_of_phase()
    spread_deg = np.degrees(np.angle(unphased.gains * unphased.gains.mean().conj())).std()
    beyond_errors = spread_deg > 5 + 2 * evidence.scenario.errors.phase_deg
    if beyond_errors and unphased.cost < min(
        sound.cost - _LEAST_GAIN, mirrored.cost, dead[first].cost
    ):
        message = "The reads fit an array whose elements are out of phase better than a sound one. "
        return unphased, [Cause("unexplained", message + _NO_SINGLE_FAULT)]
    if mirrored.cost < min(needed, dead[first].cost):
        message = (
            "The reads fit the mirror image of the array, with θ and 180° − θ swapped. Reverse the "
            "order of the element cables: element 0 belongs at the most negative y."
        )
        return mirrored, [Cause("mirrored_array", message)]
    if dead[first].cost >= needed:
        return sound, []
    # The strength of a symmetric beam can't tell an element from its mirror twin; its phase can.
    close = dead[second].cost < 1.2 * dead[first].cost + _LEAST_GAIN
    if close:
        first, second = sorted((first, second), key=lambda m: -evidence.phase_fit(dead[m].gains))
    twin = f" (by RSSI alone it could as well be element {second})" if close else ""
    message = (
        f"The reads fit an array whose element {first} is dead{twin}. Check its cable and "
        "amplifier; `calibrate` confirms it."
    )
    return dead[first], [Cause("dead_element", message, element=first)]


def _weak_levels(evidence: Evidence, levels_db: pd.Series) -> list[Cause]:
    errors, elements = evidence.scenario.errors, evidence.scenario.array.elements
    common_db, spread_db = float(levels_db.median()), robust_sigma(levels_db.to_numpy())
    causes = []
    # The elements' own errors shift the level too, on the way out and on the way back.
    chance_db = 6 * errors.gain_db / np.sqrt(elements) + 8.7 * np.radians(errors.phase_deg) ** 2
    if abs(common_db) > _LEAST_LOSS_DB + chance_db + 2.5 * spread_db / np.sqrt(len(levels_db)):
        message = (
            f"All tags are about {abs(common_db):.1f} dB "
            f"{'weaker' if common_db < 0 else 'stronger'} than predicted, or "
            f"{abs(common_db) / 2:.1f} dB each way. Check cables, amplifiers, polarisation and "
            "the scenario's element gain."
        )
        causes.append(Cause("common_loss", message, loss_db=round(-common_db, 2)))
    least_db = max(_LEAST_BAD_TAG_DB, 4 * spread_db)
    for epc, weaker_db in (common_db - levels_db).loc[lambda db: db > least_db].items():
        message = (
            f"Tag {epc} is {weaker_db:.1f} dB weaker than the other tags would have it. It may be "
            "detuned, turned or not where the list says."
        )
        causes.append(Cause("bad_tag", message, loss_db=round(weaker_db, 2), epc=epc))
    return causes


def _silent_tags(comparison: Comparison, best: FaultHypothesis, handicap_db: float) -> list[Cause]:
    """Tags never read, though they would be with `handicap_db` less, and had dwells enough."""
    chance = comparison.chance(best.gains * 10 ** (handicap_db / 20), best.mirrored)
    due = comparison.places.index[chance >= 0.99]
    answered = comparison.pairs.loc[comparison.pairs["reads"] > 0, "epc"].unique()
    pairs = comparison.main_pairs
    tries = pairs[pairs["predicted"]].groupby("epc")["dwells"].sum()
    missing = miss_rate(comparison)
    silent = [epc for epc in due.difference(answered) if missing ** tries.get(epc, 0) < 0.002]
    if len(silent) > max(2, len(due) // 4):
        message = f"{len(silent)} of the {len(due)} tags with a clear margin were never read. "
        return [Cause("unexplained", message + _NO_SINGLE_FAULT)]
    advice = "It may be missing, broken or badly detuned."
    return [
        Cause("bad_tag", f"Tag {epc} was never read, despite a clear margin. {advice}", epc=epc)
        for epc in silent
    ]
