"""A bearing for each tag, from how its RSSI differs between the beams."""

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.link import Links
from reader_ctl.model.units import to_db

_ANGLES_DEG = np.arange(0, 180.25, 0.5)
_RSSI_SIGMA_DB = 1.0
_MOST_PER_CODEWORD = 16.0  # In squared sigmas, so that one odd codeword can't decide.
_NEAR_M = 1.0


def bearings(comparison: Comparison) -> pd.DataFrame:
    """`bearing_deg` and `bearing_error_deg` by EPC. The tags' listed places are not used.

    Each angle is scored by how its beam pattern, with a free level, fits the RSSI of the beams
    that read the tag, and by the beams that should then have read it and did not.
    """
    scenario, beams = comparison.shown
    near = Links(
        scenario.changed(channel={"model": "plane"}), beams, polar_points(_NEAR_M, _ANGLES_DEG)
    )
    pattern_db = to_db(near.rssi_w)
    # Where a beam fails at close range, interference silences the tag at any range.
    could_read = near.read & comparison.swept(comparison.main_uploads[0])
    seen = comparison.main_pairs.dropna(subset=["rssi_dbm"])
    found = {}
    for epc, own in seen.groupby("epc"):
        codewords, rssi_dbm = own["codeword"].to_numpy(int), own["rssi_dbm"].to_numpy(float)
        misfit_db = rssi_dbm - pattern_db[:, codewords]
        level_db = np.median(misfit_db, axis=1, keepdims=True)
        silent = could_read.copy()
        silent[:, codewords] = False
        overdue_db = (pattern_db + level_db - rssi_dbm.min() - 1).clip(0) * silent
        errors = np.hstack([misfit_db - level_db, overdue_db]) / _RSSI_SIGMA_DB
        cost = np.minimum(errors**2, _MOST_PER_CODEWORD).sum(axis=1)
        cost += 4 * (~could_read[:, codewords]).sum(axis=1)
        likelihood = np.exp((cost.min() - cost) / 2)
        likelihood /= likelihood.sum()
        best = _ANGLES_DEG[likelihood.argmax()]
        peak = likelihood * (np.abs(_ANGLES_DEG - best) <= 10)
        bearing = peak @ _ANGLES_DEG / peak.sum()
        found[epc] = bearing, max(np.sqrt(likelihood @ (_ANGLES_DEG - bearing) ** 2), 0.25)
    columns = ["bearing_deg", "bearing_error_deg"]
    return pd.DataFrame.from_dict(found, orient="index", columns=columns, dtype=float)
