"""The likely cause of a difference between measurement and prediction.

Faults of the array are tried as rival predictions of the RSSI. A common loss and bad tags are
then sought in what the best of them leaves over.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reader_ctl.analysis.pairs import Comparison
from reader_ctl.analysis.statistics import robust_sigma
from reader_ctl.model.units import Complexes, Floats, to_db

_FEWEST_PAIRS = 6
_FEWEST_TAGS = 3
_LEAST_LOSS_DB = 2.0
_LEAST_BAD_TAG_DB = 4.0
_WILD_DB = 10.0


@dataclass(frozen=True)
class Cause:
    """`kind` is common_loss, bad_tag, dead_element, mirrored_array, no_reads or unexplained."""

    kind: str
    message: str
    loss_db: float | None = None
    epc: str | None = None
    element: int | None = None


@dataclass(frozen=True, eq=False)
class _Rival:
    """`shape_db` is the rms misfit with a free level per tag; `level_db` with one for all."""

    gains: Complexes
    mirrored: bool
    residual_db: pd.Series
    shape_db: float
    level_db: float


def likely_causes(comparison: Comparison) -> list[Cause]:
    pairs = comparison.pairs
    if not pairs["reads"].any():
        if comparison.chance().sum() < _FEWEST_TAGS:
            return []
        advice = "Check cables, power and the tag list; if another program read, import its log."
        return [Cause("no_reads", f"No tag was read. {advice}")]
    seen = pairs.dropna(subset=["residual_db"])
    if len(seen) < _FEWEST_PAIRS:
        return []

    best, causes = _array_fault(comparison, seen)
    # Each tag's level is taken where it is strong: near a null, small errors count for much.
    strong = seen["rssi_dbm"] >= seen.groupby("epc")["rssi_dbm"].transform("max") - 6
    levels_db = best.residual_db[strong].groupby(seen["epc"]).median()
    scenario = comparison.run.scenario
    errors, elements = scenario.errors, scenario.array.elements
    error_db = float(np.hypot(errors.gain_db, 8.7 * np.radians(errors.phase_deg)))
    if best.shape_db > 2 + 2 * error_db:
        message = (
            f"The beams' shapes miss the prediction by {best.shape_db:.1f} dB rms, and no single "
            "fault explains it. Calibrate the array, check the tags' places, and look for "
            "reflections."
        )
        return [*causes, Cause("unexplained", message)]
    if len(levels_db) < _FEWEST_TAGS:
        return causes

    common_db, spread_db = float(levels_db.median()), robust_sigma(levels_db.to_numpy())
    # The elements' own errors shift the level too, on the way out and on the way back.
    chance_db = 6 * errors.gain_db / np.sqrt(elements) + 8.7 * np.radians(errors.phase_deg) ** 2
    if abs(common_db) > _LEAST_LOSS_DB + chance_db + 2.5 * spread_db / np.sqrt(len(levels_db)):
        message = (
            f"All tags are about {abs(common_db):.1f} dB "
            f"{'weaker' if common_db < 0 else 'stronger'} than predicted, or "
            f"{abs(common_db) / 2:.1f} dB each way. Check cables, amplifiers, polarisation and "
            "the scenario's element gain."
        )
        causes.append(Cause("common_loss", message, loss_db=-common_db))
    least_db = max(_LEAST_BAD_TAG_DB, 4 * spread_db)
    for epc, weaker_db in (common_db - levels_db).loc[lambda db: db > least_db].items():
        message = (
            f"Tag {epc} is {weaker_db:.1f} dB weaker than the other tags would have it. It may be "
            "detuned, turned or not where the list says."
        )
        causes.append(Cause("bad_tag", message, loss_db=float(weaker_db), epc=epc))
    return causes + _silent_tags(comparison, best, min(common_db, 0) / 2 - max(3, spread_db))


def _array_fault(comparison: Comparison, seen: pd.DataFrame) -> tuple[_Rival, list[Cause]]:
    elements = comparison.run.scenario.array.elements
    sound = _rival(comparison, seen, np.ones(elements, complex), False)
    mirrored = _rival(comparison, seen, sound.gains, True)
    if sound.level_db > 3 and mirrored.level_db < 0.6 * sound.level_db:
        message = (
            "The reads fit the mirror image of the array, with θ and 180° − θ swapped. Reverse the "
            "order of the element cables: element 0 belongs at the most negative y."
        )
        return mirrored, [Cause("mirrored_array", message)]
    if elements > 1 and len(seen) - seen["epc"].nunique() >= _FEWEST_PAIRS and sound.shape_db > 0.3:
        rivals = [_rival(comparison, seen, gains, False) for gains in 1 - np.eye(elements) + 0j]
        first, second = np.argsort([rival.shape_db for rival in rivals])[:2].tolist()
        if rivals[first].shape_db < 0.7 * sound.shape_db:
            # The strength of a symmetric beam can't tell an element from its mirror twin.
            close = rivals[second].shape_db < 1.1 * rivals[first].shape_db
            message = (
                f"The beams' shapes fit an array whose element {first} is dead"
                f"{f' (element {second} fits nearly as well)' if close else ''}: "
                f"{rivals[first].shape_db:.1f} dB rms against {sound.shape_db:.1f} dB. "
                "Check its cable and amplifier; `calibrate` confirms it."
            )
            return rivals[first], [Cause("dead_element", message, element=first)]
    return sound, []


def _rival(comparison: Comparison, seen: pd.DataFrame, gains: Complexes, mirrored: bool) -> _Rival:
    tag, codeword, uploads = (seen[key].to_numpy(int) for key in ("tag", "codeword", "upload"))
    predicted_dbm = np.zeros(len(seen))
    for upload, links in comparison.links(gains, mirrored):
        own = uploads == upload
        predicted_dbm[own] = to_db(links.rssi_w[tag[own], codeword[own]]) + 30
    residual_db = seen["rssi_dbm"] - predicted_dbm
    shape_db = (residual_db - residual_db.groupby(tag).transform("median")).to_numpy()
    level_db = (residual_db - residual_db.median()).to_numpy()

    def rms(misfit_db: Floats, free: int) -> float:
        squares = misfit_db.clip(-_WILD_DB, _WILD_DB) ** 2
        return float(np.sqrt(squares.sum() / max(len(seen) - free, 1)))

    return _Rival(gains, mirrored, residual_db, rms(shape_db, len(set(tag))), rms(level_db, 1))


def _silent_tags(comparison: Comparison, best: _Rival, handicap_db: float) -> list[Cause]:
    """Tags never read, though they would be with `handicap_db` less, and had dwells enough."""
    pairs = comparison.main_pairs
    sure = pairs[pairs["predicted"] & pairs["margin_db"].gt(3)]
    answered = comparison.pairs.loc[comparison.pairs["reads"] > 0, "epc"].unique()
    usual = sure[sure["epc"].isin(answered)]
    miss_rate = (usual["dwells"].sum() - usual["hits"].sum() + 1) / (usual["dwells"].sum() + 2)
    chance = comparison.chance(best.gains * 10 ** (handicap_db / 20), best.mirrored)
    due = comparison.places.index[chance >= 0.99]
    tries = sure.groupby("epc")["dwells"].sum()
    silent = [e for e in due.difference(answered) if miss_rate ** tries.get(e, 0) < 0.05]
    if len(silent) > max(2, len(due) // 4):
        message = (
            f"{len(silent)} of the {len(due)} tags with a clear margin were never read. Look for "
            "reflections or shadowing, and check the tags' places."
        )
        return [Cause("unexplained", message)]
    advice = "It may be missing, broken or badly detuned."
    return [
        Cause("bad_tag", f"Tag {epc} was never read, despite a clear margin. {advice}", epc=epc)
        for epc in silent
    ]
