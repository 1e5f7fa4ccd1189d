"""A bearing for each tag, from how its RSSI differs between the beams."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.on_air import blocks, evenly
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.link import Links
from reader_ctl.model.units import Bools, Floats, Ints, to_db

_ANGLES_DEG = np.arange(0, 180.25, 0.5)
_COLUMNS = ["bearing_deg", "bearing_error_deg"]
_MOST_UPLOADS, _MOST_HEARD, _MOST_SILENT, _SAMPLE_TAGS = 8, 24, 32, 60
_SIGMAS_DB = (0.5, 1.0, 2.0, 4.0)
_DEEPEST_NULL_DB = 30
_OUTSIDE_REGION_COST, _SILENCED_COST = 4.0, 2.0
_ONE_SIGMA = 0.6827
_LEAST_ERROR_DEG = 0.25
_FEWEST_TO_SCALE = 6


@dataclass(frozen=True, eq=False)
class _Signatures:
    """What T tags and A angles look like under K beams.

    Attributes:
        pattern_db, can_read: (A, K) the RSSI up to a level, and whether the SIR allows a read.
        prior_cost: (A,).
        beam, rssi_dbm: (T, H) the strongest beams that read each tag, padded with NaN.
        silence_cost: (T, S) of a miss by each of the beams `silent` (S,); zero where it read.
    """

    pattern_db: Floats
    can_read: Bools
    prior_cost: Floats
    beam: Ints
    rssi_dbm: Floats
    silent: Ints
    silence_cost: Floats

    def of(self, tags: slice | Ints) -> "_Signatures":
        cut = {key: getattr(self, key)[tags] for key in ("beam", "rssi_dbm", "silence_cost")}
        return replace(self, **cut)

    def cost(self, sigma_db: float) -> Floats:
        """(A, T) the negative log posterior. Each tag's level is free."""
        heard = ~np.isnan(self.rssi_dbm)
        below_db = np.nanmax(self.rssi_dbm, axis=1, keepdims=True) - self.rssi_dbm
        # Down a beam's flank, the same error of the field makes more dB.
        weight = np.nan_to_num(1 / (sigma_db * (1 + below_db / 10)) ** 2)
        misfit_db = np.nan_to_num(self.rssi_dbm) - self.pattern_db[:, self.beam]
        level_db = ((misfit_db * weight).sum(axis=2) / weight.sum(axis=1))[..., None]
        cost = 2.5 * np.log1p((misfit_db - level_db) ** 2 * weight / 4).sum(axis=2)
        cost += (heard.sum(axis=1) - 1) * np.log(sigma_db)
        cost += _SILENCED_COST * (~self.can_read[:, self.beam] & heard).sum(axis=2)
        weakest_dbm = np.nanmin(self.rssi_dbm, axis=1, keepdims=True)
        overdue_db = self.pattern_db[:, None, self.silent] + level_db - weakest_dbm
        overdue = (overdue_db / (3 * sigma_db)).clip(0, 1) * self.can_read[:, None, self.silent]
        return np.asarray(
            cost + (overdue * self.silence_cost).sum(axis=2) + self.prior_cost[:, None]
        )


def bearings(
    comparison: Comparison, compression: float = 0.0, scale_by: pd.Index | None = None
) -> pd.DataFrame:
    """`bearing_deg` and `bearing_error_deg` by tag. Empty unless one array forms several beams.

    Each angle is scored by how its pattern fits the RSSI of the beams that read the tag, and by the
    beams that should then have read it and did not. The error holds 68% of the posterior. A room
    or a fault biases bearings unseen, so all errors are then scaled to hold 68% of the real errors
    of the tags `scale_by`, by default all that have a place. The bearings use no listed place.
    """
    found = pd.DataFrame(columns=_COLUMNS, index=pd.Index([], int, name="tag"), dtype=float)
    uploads = comparison.sent.main_uploads[:_MOST_UPLOADS]
    seen = comparison.received.by_beam[comparison.received.by_beam["upload"].isin(uploads)].dropna()
    if seen.empty or comparison.antennas.elements is not None or not comparison.antennas.is_compact:
        return found
    if len(comparison.sent.shown[1]) < 2:
        return found
    tags, signatures = _signatures(comparison, uploads, seen, compression)
    sample = signatures.of(evenly(len(tags), _SAMPLE_TAGS))

    def evidence(sigma_db: float) -> float:
        return float(np.logaddexp.reduce(-sample.cost(sigma_db), axis=0).sum())

    sigma_db, width = max(_SIGMAS_DB, key=evidence), len(_ANGLES_DEG) * _MOST_SILENT // 4
    rows = [_estimate(signatures.of(block).cost(sigma_db)) for block in blocks(len(tags), width)]
    found = pd.DataFrame(np.vstack(rows), pd.Index(tags, name="tag"), _COLUMNS)
    places = comparison.tags.places if scale_by is None else comparison.tags.places.loc[scale_by]
    sigmas = ((found["bearing_deg"] - places["angle_deg"]) / found["bearing_error_deg"]).dropna()
    if len(sigmas) >= _FEWEST_TO_SCALE:
        scaled = found["bearing_error_deg"] * max(sigmas.abs().quantile(_ONE_SIGMA), 0.4)
        found["bearing_error_deg"] = scaled.clip(_LEAST_ERROR_DEG, 90)
    return found


def _signatures(
    comparison: Comparison, uploads: list[int], seen: pd.DataFrame, compression: float
) -> tuple[Ints, _Signatures]:
    region = comparison.run.scenario.region
    patterns, can_read, beam = [], [], np.zeros(len(seen), int)
    dwells: list[Ints] = []
    ring = polar_points(region.max_range_m / 2, _ANGLES_DEG)
    for air in (comparison.sent.on_air[upload] for upload in uploads):
        own = (seen["upload"] == air.upload).to_numpy()
        beam[own] = sum(map(len, dwells)) + air.numbers.searchsorted(seen["beam"][own])
        scenario = air.scenario
        if not scenario.channel.is_free_space:
            scenario = scenario.changed(channel={"model": "spherical"})
        # With power to spare, only the users' beams can keep a tag from being read.
        links = Links(scenario, air.beams.scaled(1e6), ring)
        patterns.append(to_db(links.rssi_w) - compression * to_db(links.sensing_w))
        can_read.append(links.read)
        dwells.append(air.dwells[-1])
    pattern_db, tries = np.hstack(patterns), np.concatenate(dwells)
    pattern_db = pattern_db.clip(pattern_db.max(axis=1, keepdims=True) - _DEEPEST_NULL_DB)

    seen = seen.assign(beam=beam).sort_values(["tag", "rssi_dbm"], ascending=[True, False])
    tags, row = np.unique(seen["tag"], return_inverse=True)
    beam, rank = seen["beam"].to_numpy(), seen.groupby("tag").cumcount().to_numpy()
    kept = rank < _MOST_HEARD
    beams = np.zeros((len(tags), min(rank.max() + 1, _MOST_HEARD)), np.intp)
    rssi_dbm = np.full(beams.shape, np.nan)
    beams[row[kept], rank[kept]] = beam[kept]
    rssi_dbm[row[kept], rank[kept]] = seen["rssi_dbm"].to_numpy()[kept]

    silent = evenly(len(tries), _MOST_SILENT)
    missed = (1 - _find_rate(comparison)) ** tries[silent]
    silence_cost = np.tile(-np.log(missed.clip(0.05)), (len(tags), 1))
    among = np.isin(beam, silent)
    silence_cost[row[among], silent.searchsorted(beam[among])] = 0
    outside = (region.min_angle_deg > _ANGLES_DEG) | (region.max_angle_deg < _ANGLES_DEG)
    prior_cost = np.where(outside, _OUTSIDE_REGION_COST, 0.0)
    return tags, _Signatures(
        pattern_db, np.hstack(can_read), prior_cost, beams, rssi_dbm, silent, silence_cost
    )


def _find_rate(comparison: Comparison) -> float:
    """Roughly how often a dwell reads an awake tag: always, if it has time to read tags twice."""
    pairs = comparison.main_pairs[comparison.main_pairs["hits"] > 0]
    if (repeats := pairs["hits"] @ (pairs["dwells"] - 1)) >= 10:
        return float(pairs["hits"] @ (pairs["hits"] - 1) / repeats)
    return 0.95 if pairs["reads"].sum() > 1.1 * pairs["hits"].sum() else 0.4


def _estimate(cost: Floats) -> Floats:
    """(T, 2) the mean of each posterior's weightiest peak, and the distance that holds 68%."""
    posterior, angles_deg = np.exp(cost.min(axis=0) - cost).T, _ANGLES_DEG
    posterior /= posterior.sum(axis=1, keepdims=True)
    near = np.abs(angles_deg[:, None] - angles_deg)
    best = (posterior @ np.exp(-((near / 4) ** 2) / 2)).argmax(axis=1)
    peak = posterior * (near[best] <= 10)
    bearing_deg = peak @ angles_deg / peak.sum(axis=1)
    apart_deg = np.abs(angles_deg - bearing_deg[:, None])
    order = apart_deg.argsort(axis=1)
    last = (np.take_along_axis(posterior, order, 1).cumsum(axis=1) >= _ONE_SIGMA).argmax(axis=1)
    error_deg = np.take_along_axis(apart_deg, order, 1)[np.arange(len(last)), last]
    return np.stack([bearing_deg, np.maximum(error_deg, _LEAST_ERROR_DEG)], axis=1)
