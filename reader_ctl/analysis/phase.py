"""What the reads' phase shows. Vendors differ in its sign, and many know it only modulo 180°.

A sign of +1 is the field's own, which falls with distance. Phases are doubled throughout.
"""

from typing import Any

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.on_air import evenly
from reader_ctl.model.link import passes_of
from reader_ctl.model.units import LIGHT_SPEED_M_S, Complexes, Floats

_MOST_READS, _MOST_UPLOADS = 50_000, 8
_FEWEST_STEPS = 8
_LEAST_SIGMAS = 2.5
_CLEARLY_BETTER = 0.7


def _phases(comparison: Comparison) -> pd.DataFrame:
    """The mean doubled phase as a unit vector `turn`, by beam, place and channel."""
    tags = comparison.tags
    reads = comparison.run.reads
    dwells = comparison.sent.dwells
    wanted = dwells["upload"].isin(comparison.sent.main_uploads[:_MOST_UPLOADS])
    dwells = dwells[wanted & (dwells["beam"] >= 0)]
    usable = reads["dwell"].isin(dwells["id"]) & reads["tag"].isin(tags.places.index)
    rows = np.flatnonzero(usable & reads["phase_deg"].notna())
    reads = reads.iloc[rows[evenly(len(rows), _MOST_READS)]]
    reads = reads.join(tags.places["place"], on="tag")
    reads = reads.join(dwells[["upload", "codeword", "beam"]], on="dwell")
    doubled = np.radians(2 * reads["phase_deg"])
    # A log may number its channels without giving their frequencies. Those are kept apart below 0.
    mhz = reads["frequency_mhz"].fillna(-1 - reads["channel"]).fillna(0).round(2)
    reads = reads.assign(cos=np.cos(doubled), sin=np.sin(doubled), mhz=mhz)
    keys = ["upload", "codeword", "beam", "place", "mhz"]
    table = reads.groupby(keys)[["cos", "sin"]].mean().reset_index()
    return table.assign(turn=np.exp(1j * np.arctan2(table["sin"], table["cos"])))


def _beam_phase(comparison: Comparison, table: pd.DataFrame, gains: Complexes) -> Floats:
    """For each row, the part of the reply's phase that depends on the codeword."""
    phase = np.zeros(len(table))
    for upload, rows in table.groupby("upload").indices.items():
        air = comparison.sent.on_air[upload]
        place, beam = (table[key].to_numpy()[rows] for key in ("place", "beam"))
        weights = air.beams.sensing[air.numbers.searchsorted(beam)]
        field = (comparison.tags.points.channels(air.scenario)[place] * weights) @ gains
        phase[rows] = passes_of(air.scenario, air.beams) * np.angle(field)
    return phase


def best_by_phase(comparison: Comparison, candidates: Complexes) -> int:
    """Which of the elements' gains (C, M) the phase follows best from beam to beam.

    Reversing the sign can mimic the mirror twin exactly. The reader's declared sign then decides.
    """
    table = _phases(comparison)
    if table.empty:
        return 0
    track = table.groupby(["upload", "place", "mhz"]).ngroup().to_numpy()
    usual = -1 if comparison.rig["phase_rises_with_range"] else 1
    misfits = []
    for gains in candidates:
        phase = _beam_phase(comparison, table, gains)
        by_sign = []
        for sign, handicap in ((usual, 1), (-usual, 1 / _CLEARLY_BETTER)):
            left = table["turn"].to_numpy() * np.exp(-2j * sign * phase)
            aligned = np.hypot(np.bincount(track, left.real), np.bincount(track, left.imag)).sum()
            by_sign.append(handicap * (len(table) - aligned))
        misfits.append(min(by_sign))
    return int(np.argmin(misfits))


def phase_with_distance(comparison: Comparison) -> dict[str, Any] | None:
    """Whether the phase falls or rises with distance, or None if the run can't tell.

    Each tag adds a constant of its own, so it takes one tag at several places, as in a survey.
    """
    if (comparison.tags.place_sweeps < 0).all() or (table := _phases(comparison)).empty:
        return None
    place, codeword = (table[key].to_numpy() for key in ("place", "codeword"))
    mhz = (
        table["mhz"]
        .where(table["mhz"] > 0, comparison.sent.shown[0].array.frequency_mhz)
        .to_numpy()
    )
    path_m = comparison.antennas.range_m(comparison.tags.points.xyz_m[place], codeword)
    table = table.assign(
        epc=comparison.tags.place_epcs[place],
        path_m=path_m,
        predicted=-4 * np.pi * path_m * mhz * 1e6 / LIGHT_SPEED_M_S,
    )
    # From each place to the next farther, so that small errors of place and the room add up least.
    table = table.sort_values(["epc", "codeword", "mhz", "path_m"])
    same = table.duplicated(["epc", "codeword", "mhz"]).to_numpy()[1:]
    measured, predicted = (
        np.diff(angles)[same] for angles in (np.angle(table["turn"]), 2 * table["predicted"])
    )
    if len(measured) < _FEWEST_STEPS:
        return None
    # cos(m − p) − cos(m + p) = 2 sin m sin p: how much better one sign fits than the other.
    votes = np.sin(measured) * np.sin(predicted)
    sigmas = votes.sum() / max(np.sqrt(votes @ votes), 1e-9)
    if abs(sigmas) < _LEAST_SIGMAS:
        return None
    return {
        "with_distance": "falls" if sigmas > 0 else "rises",
        "coherence": round(float(np.cos(measured - np.sign(sigmas) * predicted).mean()), 3),
        "steps": len(measured),
    }
