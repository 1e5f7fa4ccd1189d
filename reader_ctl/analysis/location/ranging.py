"""Range from how a reply's phase turns across a hopping reader's channels.

Cables add a delay, and vendors differ in the phase's sign, so both are fitted to the references.
Phases are doubled throughout, since many readers know them only modulo 180°.
"""

from dataclasses import dataclass

import numpy as np

from reader_ctl.analysis.location.observations import Observations
from reader_ctl.analysis.on_air import blocks
from reader_ctl.model.units import LIGHT_SPEED_M_S, Complexes, Floats, Ints, from_db

_LEAST_SPAN_MHZ = 8.0
"""Over less, the usual 10° of error in a phase make more than a metre."""
_LEAST_CHANNELS = 3
_MOST_CHANNELS = 200
_LEAST_REFERENCES = 5
_LONGEST_DELAY_M, _STEP_M = 60.0, 0.1
"""A cable's electrical length, with the reader's own delay."""
_TAIL, _TAIL_SIGMAS = 0.8, 1.28
"""The error is taken from this quantile, since reflections give it a long tail."""
_LEAST_ERROR_M = 0.03
_OUTSIDE_M = 2.0
"""A range is sought this far beyond the candidate places, as reflections only lengthen it."""


@dataclass(frozen=True, eq=False)
class Ranges:
    """(T, A) from each antenna, NaN where there is none; and their standard error."""

    range_m: Floats
    error_m: float


def phase_ranges(
    seen: Observations, references: Ints, reference_range_m: Floats, farthest_m: float
) -> Ranges | None:
    """None unless the channels span enough, and enough references were read on several."""
    reads = seen.reads.dropna(subset=["phase_deg", "frequency_mhz"])
    mhz, channel = np.unique(reads["frequency_mhz"].round(2), return_inverse=True)
    if len(references) < _LEAST_REFERENCES or not _LEAST_CHANNELS <= len(mhz) <= _MOST_CHANNELS:
        return None
    if np.ptp(mhz) < _LEAST_SPAN_MHZ:
        return None
    turn_per_m = 8 * np.pi * (mhz - mhz.mean()) * 1e6 / LIGHT_SPEED_M_S
    doubled = np.exp(2j * np.radians(reads["phase_deg"].to_numpy()))
    cell = reads["row"].to_numpy(int) * len(mhz) + channel
    of_beam = reads.groupby("beam").indices
    beams = seen.rssi_dbm.shape[1]
    # A weak beam sees a tag mostly through reflections.
    weight = from_db(np.nan_to_num(seen.rssi_dbm, nan=-100) / 2)

    def turns(beam: int) -> Complexes:
        """(T, channels) unit vectors, and zeros where there was no read or too few channels."""
        rows = of_beam.get(beam, np.empty(0, int))
        size = len(seen.tags) * len(mhz)
        summed = np.bincount(cell[rows], doubled[rows].real, size).astype(np.complex64)
        summed += 1j * np.bincount(cell[rows], doubled[rows].imag, size)
        unit = (summed / np.abs(summed).clip(1e-9)).reshape(-1, len(mhz))
        return np.asarray(unit * (np.count_nonzero(unit, axis=1) >= _LEAST_CHANNELS)[:, None])

    def profile(own: list[int], tags: Ints | slice, delays_m: Floats, less_m: Floats) -> Floats:
        """(tags, delays) how well each delay fits, beyond `less_m` (tags,), over these beams."""
        steering = np.exp(1j * np.outer(turn_per_m, delays_m)).astype(np.complex64)
        shift = np.exp(1j * np.outer(less_m, turn_per_m)).astype(np.complex64)
        found = np.zeros((len(less_m), len(delays_m)), np.float32)
        for beam in own:
            shifted = turns(beam)[tags] * shift
            for block in blocks(len(shifted), len(delays_m)):
                found[block] += weight[tags][block, beam, None] * np.abs(shifted[block] @ steering)
        return np.asarray(found / found.max(axis=1, keepdims=True).clip(1e-30))

    antennas = [list(range(beams))] if seen.elements is None else [[n] for n in range(beams)]
    cables_m = np.arange(-_LONGEST_DELAY_M, _LONGEST_DELAY_M, _STEP_M)
    fits = {
        sign: [
            profile(own, references, cables_m, sign * reference_range_m[:, n]).sum(axis=0)
            for n, own in enumerate(antennas)
        ]
        for sign in (1, -1)
    }
    sign = max(fits, key=lambda sign: sum(fit.max() for fit in fits[sign]))
    tried_m = np.arange(-_OUTSIDE_M, farthest_m + _OUTSIDE_M, _STEP_M / 2)
    range_m = np.full((len(seen.tags), len(antennas)), np.nan)
    for n, own in enumerate(antennas):
        cable_m = np.full(len(seen.tags), cables_m[fits[sign][n].argmax()])
        found = profile(own, slice(None), sign * tried_m, cable_m)
        range_m[:, n] = np.where(found.any(axis=1), tried_m[found.argmax(axis=1)], np.nan)

    misfit_m = range_m[references] - reference_range_m
    counts = np.isfinite(misfit_m).sum(axis=0)
    if not (usable := counts >= _LEAST_REFERENCES).any():
        return None
    bias_m = np.full(len(antennas), np.nan)
    bias_m[usable] = np.nanmedian(misfit_m[:, usable], axis=0)
    # Each antenna's delay was fitted to these same references.
    inflation = np.sqrt(counts[usable].sum() / (counts[usable] - 2).sum())
    error_m = np.nanquantile(np.abs(misfit_m - bias_m), _TAIL) / _TAIL_SIGMAS * inflation
    return Ranges(range_m - bias_m, max(float(error_m), _LEAST_ERROR_M))
