"""Each tag's place and bearing, as the median of a posterior over candidate places."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from reader_ctl.analysis.location.level import Residuals, Spread, fit_spread, krige
from reader_ctl.analysis.location.likelihood import (
    BeamModel,
    Room,
    Silence,
    beam_weight,
    full_power_rssi_dbm,
    range_cost,
    rssi_cost,
)
from reader_ctl.analysis.location.observations import Observations
from reader_ctl.analysis.location.places import Predicted, candidate_places
from reader_ctl.analysis.location.ranging import Ranges, phase_ranges
from reader_ctl.analysis.on_air import evenly
from reader_ctl.model.geometry import range_and_angle
from reader_ctl.model.units import Bools, Floats, Ints, from_db, to_db

COLUMNS = ["x_m", "y_m", "z_m", "radius_m", "bearing_deg", "bearing_error_deg"]
_ALL_COLUMNS = [*COLUMNS, "surveyed"]
RADIUS_HOLDS = 0.9
_ONE_SIGMA = 0.6827
_SCATTERS = from_db(np.array([-30.0, -22, -16, -12, -9, -6, -3]))
_USUAL_SCATTER = 0.1
_SCATTER_SPREAD_DB = 10.0
"""The prior, which decides where no tag was read by two beams."""
_COMPRESSIONS = (0.7, 0.85, 1.0)
"""Real tags have 0.65 to 0.75, and an ideal one 1."""
_MOST_REFERENCES = 200
_MOST_FOR_ROOM = 16
FEWEST_REFERENCES = 6
"""With fewer, their errors say too little of the other tags'."""
_FOLDS = 7
_SURVEYED_SPACINGS = 2.0
"""Times the usual distance from a reference to the next."""
_FEWEST_TO_NARROW = 12
"""Fewer references show too little of the errors' tail."""
_LEAST_SCALE = 0.2
"""A few lucky references must not shrink an error further."""
_PRIOR_REFERENCES = 5
"""In scaling the errors, the posterior's own figure counts as much as so many references."""
_DRAWS = 256
_MEDIAN_STEPS = 6
_TAGS_AT_ONCE = 128
_OTHER_TAG_DB = 2.0
"""How far another tag's RSSI may lie from that of the only tag that was used as a reference."""
_FREE_LEVEL_DB2 = 100.0
"""So wide that only the differences between a tag's beams count."""
_LEAST_BEARING_ERROR_DEG = 0.25


@dataclass(frozen=True, eq=False)
class Locator:
    """`references` (R,) are rows of `seen.tags`, and stand at `reference_points` (R, 3)."""

    seen: Observations
    references: Ints
    reference_points: Floats

    def estimates(self) -> pd.DataFrame:
        """`COLUMNS` by row of `seen.tags`. No reference is placed by its own level."""
        found = np.empty((len(self.seen.tags), len(_ALL_COLUMNS)))
        for rows, known in self._folds():
            found[rows] = self._place(rows, known)
        table = pd.DataFrame(found, columns=_ALL_COLUMNS)
        if len(self.references) >= FEWEST_REFERENCES:
            self._scale_errors(table)
        return table[COLUMNS]

    def errors_m(self, estimates: pd.DataFrame) -> Floats:
        """(R,) how far each reference was placed from where it stands."""
        placed = estimates[COLUMNS[:3]].to_numpy()[self.references]
        return np.asarray(np.linalg.norm(placed - self.reference_points, axis=1))

    def _folds(self) -> Iterator[tuple[Ints, Residuals]]:
        known = self._residuals
        yield np.setdiff1d(np.arange(len(self.seen.tags)), self.references[self._fitted]), known
        for fold in range(min(_FOLDS, len(self._fitted))):
            own = self._fitted[fold::_FOLDS]
            yield self.references[own], known.take(~np.isin(known.reference, own))

    @cached_property
    def _fitted(self) -> Ints:
        """The references that the level is fitted to."""
        return evenly(len(self.references), _MOST_REFERENCES)

    @cached_property
    def _candidates(self) -> tuple[Predicted, Floats]:
        points, log_prior = candidate_places(self.seen.scenario)
        return Predicted.at(self.seen, points), log_prior.astype(np.float32)

    @cached_property
    def _at_references(self) -> Predicted:
        return Predicted.at(self.seen, self.reference_points[self._fitted])

    @cached_property
    def room(self) -> Room:
        """That under which the RSSI's differences between beams are likeliest."""
        seen = self.seen
        if seen.elements is not None:  # One element's fading is all in the level.
            return Room(0, _COMPRESSIONS[1])
        rows = self.references[self._fitted]
        has_places = (np.isfinite(seen.rssi_dbm[rows]).sum(axis=1) > 1).sum() >= FEWEST_REFERENCES
        if not has_places:
            rows = evenly(len(seen.tags), _MOST_FOR_ROOM)
        predicted = self._at_references if has_places else self._candidates[0]

        def cost(room: Room) -> float:
            model = BeamModel.of(predicted, room)
            rssi_dbm = full_power_rssi_dbm(seen, rows, room)
            free_db2 = np.array(_FREE_LEVEL_DB2)
            costs = rssi_cost(rssi_dbm, model.rssi_dbm, model.variance_db2, free_db2, 1)
            prior = (to_db(room.scatter / _USUAL_SCATTER) / _SCATTER_SPREAD_DB) ** 2 / 2
            if has_places:
                return prior + float(costs.trace())
            return prior - float(np.logaddexp.reduce(self._candidates[1] - costs, axis=1).sum())

        return min((Room(*case) for case in product(_SCATTERS, _COMPRESSIONS)), key=cost)

    @cached_property
    def _residuals(self) -> Residuals:
        seen, predicted = self.seen, self._at_references
        model = BeamModel.of(predicted, self.room)
        residual_db = full_power_rssi_dbm(seen, self.references[self._fitted], self.room)
        residual_db = residual_db - model.rssi_dbm
        precision = np.isfinite(residual_db) * beam_weight(seen) / model.variance_db2
        weighted_db = np.nan_to_num(residual_db) * precision
        if seen.elements is None:  # An array's beams share one level.
            weighted_db, precision = (
                x.sum(axis=1, keepdims=True) for x in (weighted_db, precision)
            )
        row, antenna = np.nonzero(precision)
        return Residuals(
            reference=self._fitted[row],
            antenna=antenna,
            points=predicted.points[row],
            range_m=predicted.range_m[row, antenna],
            residual_db=weighted_db[row, antenna] / precision[row, antenna],
            variance_db2=1 / precision[row, antenna],
        )

    @cached_property
    def spread(self) -> Spread:
        antennas = self._candidates[0].range_m.shape[1]
        return fit_spread(self._residuals, antennas, self.seen.scenario.array.wavelength_m)

    @cached_property
    def _model(self) -> BeamModel:
        return BeamModel.of(self._candidates[0], self.room)

    @cached_property
    def _silence(self) -> Silence:
        level_db2 = np.array(self.spread.fading_db**2 + self.spread.scatter_db**2)
        return Silence(self.seen, self._candidates[0], self._model, level_db2)

    @cached_property
    def ranges(self) -> Ranges | None:
        farthest_m = float(self._candidates[0].range_m.max())
        rows = self.references[self._fitted]
        return phase_ranges(self.seen, rows, self._at_references.range_m, farthest_m)

    @cached_property
    def _tag_db2(self) -> Floats:
        """(T,) the variance of a tag's own offset, as far as the references don't show it."""
        epcs = self.seen.tags["epc"]
        known = set(epcs.iloc[self.references])
        return np.where(epcs.isin(known) | (len(known) > 2), 0.0, 2 * _OTHER_TAG_DB**2)

    def _place(self, rows: Ints, known: Residuals) -> Floats:
        seen, (predicted, log_prior), model = self.seen, self._candidates, self._model
        level_db, level_db2 = krige(known, self.spread, predicted.points, predicted.range_m)
        own_db2 = model.variance_db2
        common_db2 = level_db2[:, 0]
        if seen.elements is not None:
            own_db2 = own_db2 + level_db2
            common_db2 = np.zeros(1)
        mean_dbm = model.rssi_dbm + level_db
        nearest_m = cdist(predicted.points, known.points).min(axis=1, initial=np.inf)
        is_surveyed = nearest_m < self._surveyed_m
        found = [np.empty((0, len(_ALL_COLUMNS)))]
        for start in range(0, len(rows), _TAGS_AT_ONCE):
            block = rows[start : start + _TAGS_AT_ONCE]
            rssi_dbm = full_power_rssi_dbm(seen, block, self.room)
            shared_db2 = common_db2 + self._tag_db2[block, None]
            cost = rssi_cost(rssi_dbm, mean_dbm, own_db2, shared_db2, beam_weight(seen))
            cost += self._silence.cost(block) - log_prior
            if self.ranges:
                cost += range_cost(self.ranges, block, predicted.range_m)
            found.append(_summary(cost, predicted.points, self._spacing_m, is_surveyed))
        return np.vstack(found)

    @cached_property
    def _surveyed_m(self) -> float:
        """Within this of a reference, a tag is taken to be as easy to place as the references."""
        points = self.reference_points[self._fitted]
        apart_m = np.median(KDTree(points).query(points, 2)[0][:, 1]) if len(points) > 1 else 0
        return max(self.seen.scenario.array.wavelength_m / 2, _SURVEYED_SPACINGS * float(apart_m))

    @cached_property
    def _spacing_m(self) -> Floats:
        """(P,) from each candidate place to the nearest other."""
        points = self._candidates[0].points
        return np.asarray(KDTree(points).query(points, 2)[0][:, 1])

    def _scale_errors(self, table: pd.DataFrame) -> None:
        """A room or a fault biases the estimates unseen, so the references check their errors."""
        own = table.iloc[self.references]
        count = len(self.references)
        trust = count / (count + _PRIOR_REFERENCES)

        real_deg = _apart_deg(own["bearing_deg"], range_and_angle(self.reference_points)[1])
        level = _ONE_SIGMA * (count + 1) / count  # The conformal quantile.
        scale = max(np.quantile(real_deg / own["bearing_error_deg"], level), _LEAST_SCALE)
        scaled_deg = scale**trust * table["bearing_error_deg"]
        table["bearing_error_deg"] = scaled_deg.clip(_LEAST_BEARING_ERROR_DEG, 90)

        ratios = (self.errors_m(table) / own["radius_m"]).clip(1e-6)
        if (ratio := np.quantile(ratios, RADIUS_HOLDS)) > 1:
            table["radius_m"] *= ratio**trust
        elif count >= _FEWEST_TO_NARROW and not self.ranges:
            # Only as far as a tag is likely among the references. Phase was fitted to them all,
            # so with it they look better placed than other tags are.
            level = RADIUS_HOLDS * (count + 1) / count
            needed = np.quantile(np.log(ratios) / own["surveyed"].clip(0.01), level)
            table["radius_m"] *= np.exp(
                np.clip(needed, np.log(_LEAST_SCALE), 0) * table["surveyed"]
            )


def _summary(cost: Floats, points: Floats, spacing_m: Floats, is_surveyed: Bools) -> Floats:
    """`_ALL_COLUMNS` for each posterior (T, P), from draws at even steps of its probability."""
    posterior = np.exp(cost.min(axis=1, keepdims=True) - cost)
    posterior /= posterior.sum(axis=1, keepdims=True)
    place = posterior @ points.astype(np.float32)
    steps = (np.arange(_DRAWS) + 0.5) / _DRAWS
    drawn = np.array([row.searchsorted(steps * row[-1]) for row in posterior.cumsum(axis=1)])
    places = points[drawn]
    for _ in range(_MEDIAN_STEPS):  # Weiszfeld's iteration, softened by the places' spacing.
        pull = 1 / np.hypot(np.linalg.norm(places - place[:, None], axis=2), spacing_m[drawn])
        place = np.einsum("td,tdi->ti", pull, places) / pull.sum(axis=1, keepdims=True)
    apart_m = np.linalg.norm(places - place[:, None], axis=2)
    radius_m = np.hypot(np.quantile(apart_m, RADIUS_HOLDS, axis=1), spacing_m[drawn].mean(axis=1))
    centre_deg = range_and_angle(place)[1][:, None]
    turned_deg = (range_and_angle(places)[1] - centre_deg + 180) % 360 - 180
    bearing_deg = centre_deg + np.median(turned_deg, axis=1, keepdims=True)
    error_deg = np.quantile(np.abs(centre_deg + turned_deg - bearing_deg), _ONE_SIGMA, axis=1)
    error_deg = error_deg.clip(_LEAST_BEARING_ERROR_DEG)
    return np.column_stack(
        [place, radius_m, bearing_deg, error_deg, is_surveyed[drawn].mean(axis=1)]
    )


def _apart_deg(these: Floats, those: Floats) -> Floats:
    return np.asarray(np.abs((these - those + 180) % 360 - 180))
