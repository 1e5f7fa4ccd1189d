"""How RSSI or turn-on power changes with range, once the gain of the beams is taken out."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from reader_ctl.analysis.diagnosis.cause import FALSE_ALARM
from reader_ctl.analysis.diagnosis.likelihood import Hypothesis, Levels
from reader_ctl.analysis.statistics import OUTLIER_SIGMAS, robust_sigma, student_limit
from reader_ctl.model.units import Bools, Floats, Ints

_PREDICTED_DB = {"rssi": 40.0, "turn_on_power": 20.0}
_FEWEST_PLACES = 3  # For a line and its error.
_FEWEST_TO_JUDGE = 5  # For outliers, and for calling the slope off.
_NEAREST_M = 0.05  # Nearer than this, a listed place is the array's own.
_LEAST_SPAN_DECADES = 0.03  # Tags on one arc differ by less.
_LEAST_DEVIATION = 0.09  # Of the predicted slope: under 2 dB of turn-on power a decade is harmless.
_LEAST_OUTLIER_DB = 4.0  # An ordinary fade is no outlier, however even the rest are.
_NULL_BELOW = 0.3  # Of a beam's incoherent power. In a null the prediction is too unsure to use.

Quantity = Literal["rssi", "turn_on_power"]


@dataclass(frozen=True, eq=False)
class RangeFit:
    """A line through `residual_db` against the logarithm of `range_m`.

    Attributes:
        residual_db: Positive where the link is better than predicted.
        slope_db_per_decade: Positive for RSSI that falls, and for turn-on power that rises.
        offset_db: The line's residual at `reference_range_m`, the points' geometric mean.
    """

    quantity: Quantity
    range_m: Floats
    residual_db: Floats
    places: int
    slope_db_per_decade: float
    slope_error_db: float
    offset_db: float
    reference_range_m: float
    scatter_db: float

    @property
    def predicted_db_per_decade(self) -> float:
        return _PREDICTED_DB[self.quantity]

    @property
    def two_way_scatter_db(self) -> float:
        return self.scatter_db * _PREDICTED_DB["rssi"] / self.predicted_db_per_decade

    @property
    def is_off(self) -> bool:
        """The slope differs from the predicted one by more than chance, and by enough to matter."""
        least_db = max(
            _LEAST_DEVIATION * self.predicted_db_per_decade,
            student_limit(FALSE_ALARM, self.places - 2) * self.slope_error_db,
        )
        deviation_db = abs(self.slope_db_per_decade - self.predicted_db_per_decade)
        return self.places >= _FEWEST_TO_JUDGE and deviation_db > least_db

    def to_json(self) -> dict[str, Any]:
        numbers = ["slope_db_per_decade", "slope_error_db", "offset_db", "scatter_db"]
        numbers += ["predicted_db_per_decade", "reference_range_m", "places"]
        return {"quantity": self.quantity} | {key: round(getattr(self, key), 2) for key in numbers}


def rssi_fit(state: Hypothesis, left_out: Bools) -> RangeFit | None:
    """A point per place, or with separate antennas per place and antenna."""
    evidence = state.evidence
    ports, (place, beam) = evidence.comparison.antennas.elements, evidence.heard
    residual_db, sigma_db = replace(state, compression=0.0).residuals
    clear = state.fields.sensing_w > _NULL_BELOW * state.fields.incoherent_sensing_w
    kept = clear[place, beam] & ~left_out[place]
    place = place[kept]
    codeword = evidence.codewords[beam[kept]]
    weight = sigma_db[kept] ** -2
    paths = place if ports is None else place * len(state.gains) + ports[codeword]
    _, first, path = np.unique(paths, return_index=True, return_inverse=True)
    level_db = np.bincount(path, weight * residual_db[kept]) / np.bincount(path, weight)
    range_m = evidence.comparison.antennas.range_m(
        evidence.xyz_m[place[first]], codeword[first], state.order
    )
    return _fit("rssi", place[first], range_m, level_db)


def turn_on_fit(state: Hypothesis, levels: Levels, left_out: Bools) -> RangeFit | None:
    """A point per place, at the range of the codeword that serves it best."""
    place = np.flatnonzero(~np.isnan(levels.db) & ~left_out)
    codeword = state.evidence.codewords[state.fields.sensing_w[place].argmax(axis=1)]
    range_m = state.evidence.comparison.antennas.range_m(
        state.evidence.xyz_m[place], codeword, state.order
    )
    return _fit("turn_on_power", place, range_m, levels.db[place] / 2)


def _fit(quantity: Quantity, place: Ints, range_m: Floats, residual_db: Floats) -> RangeFit | None:
    far = range_m > _NEAREST_M
    place = place[far]
    range_m = range_m[far]
    residual_db = residual_db[far]
    decades = np.log10(range_m)
    kept = np.ones(len(place), bool)
    for is_last in (False, True):
        places = len(np.unique(place[kept]))
        if places < _FEWEST_PLACES or np.ptp(decades[kept]) < _LEAST_SPAN_DECADES:
            return None
        x = decades - decades[kept].mean()
        offset_db = residual_db[kept].mean()
        leverage = x[kept] @ x[kept]
        rise_db = x[kept] @ residual_db[kept] / leverage
        left_db = residual_db - offset_db - rise_db * x
        if not is_last and places > _FEWEST_TO_JUDGE:
            limit_db = max(OUTLIER_SIGMAS * robust_sigma(left_db), _LEAST_OUTLIER_DB)
            kept = np.abs(left_db - np.median(left_db)) <= limit_db
    scatter_db = np.sqrt(left_db[kept] @ left_db[kept] / (kept.sum() - 2))
    # The antennas share a place's fade, so the error is also taken over whole places.
    by_place = np.bincount(place[kept], (x * left_db)[kept])
    clustered_db = np.sqrt(by_place @ by_place * places / (places - 2)) / leverage
    return RangeFit(
        quantity=quantity,
        range_m=range_m,
        residual_db=residual_db,
        places=places,
        slope_db_per_decade=float(_PREDICTED_DB[quantity] - rise_db),
        slope_error_db=float(max(scatter_db / np.sqrt(leverage), clustered_db)),
        offset_db=float(offset_db),
        reference_range_m=float(10 ** decades[kept].mean()),
        scatter_db=float(scatter_db),
    )
