"""The places at which a tag is looked for, and what free space predicts at them."""

from dataclasses import dataclass

import numpy as np

from reader_ctl.analysis.location.observations import Observations
from reader_ctl.model.geometry import element_positions, in_region, sample_region
from reader_ctl.model.link import Budget, Links, passes_of
from reader_ctl.model.propagation import channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, from_db, power, to_db

_INSIDE, _OUTSIDE = 5000, 1500
"""Over a sector of 90° and 10 m, the places inside lie about 0.14 m apart."""
_OUTSIDE_SHARE = 0.03
"""Of all tags. Small enough to leave listed tags alone, while a stray can still be placed."""
_OUTSIDE_RANGE = 1.5
_RAYLEIGH_VARIANCE_DB2 = 31.0
_RICE_VARIANCE_DB2 = 37.7
"""Of a level in dB: with scatter alone, and for each unit of weak scatter over the direct ray."""
_RAYLEIGH_MEAN = 0.56
"""The geometric mean of a Rayleigh power, over its mean."""


def candidate_places(scenario: Scenario) -> tuple[Floats, Floats]:
    """Points (P, 3) in and around the region, and the log of each one's prior probability."""
    if scenario.channel.file:
        scenario = scenario.changed(channel={"model": "spherical"})
    scenario = scenario.changed(region={"user_keepout_m": 0})
    region = scenario.region
    rng = np.random.default_rng(0)
    is_volume = region.z_span_m[0] < region.z_span_m[1]
    inside = sample_region(scenario, _INSIDE * (2 if is_volume else 1), rng)
    least_deg = min(region.min_angle_deg, 0)
    around = {
        "min_range_m": region.min_range_m / 4,
        "max_range_m": min(_OUTSIDE_RANGE * region.max_range_m, 1500),
        "min_angle_deg": least_deg,
        "max_angle_deg": min(max(region.max_angle_deg, 180), least_deg + 360),
        "polygon_m": None,
    }
    outside = sample_region(scenario.changed(region=around), _OUTSIDE, rng)
    outside = outside[~in_region(scenario, outside)]
    prior = np.concatenate(
        [np.full(len(inside), 1 / len(inside)), np.full(len(outside), _OUTSIDE_SHARE / _OUTSIDE)]
    )
    return np.vstack([inside, outside]), np.log(prior)


@dataclass(frozen=True, eq=False)
class Predicted:
    """The links of K beams at P points. Arrays are (P, K), and powers are means over the samples.

    Attributes:
        range_m: (P, A) from each antenna: the beams' elements, or the array's centre alone.
        incoherent_w: The sensing power if the elements' phases were random, as they are in scatter.
        passes: How often a reply goes through the sensing beam.
    """

    points: Floats
    range_m: Floats
    sensing_w: Floats
    comm_w: Floats
    incoherent_w: Floats
    receive_gain: Floats
    passes: int
    budget: Budget

    @classmethod
    def at(cls, seen: Observations, points: Floats) -> "Predicted":
        scenario = seen.scenario
        if not scenario.channel.is_free_space:
            scenario = scenario.changed(channel={"model": "spherical"})
        budget = Budget.of(scenario)
        to_points = channels(scenario, points)
        links = [Links(scenario, beams, points, tag_channels=to_points) for beams in seen.samples]
        sensing_w = np.mean([link.sensing_w for link in links], axis=0).clip(1e-30)
        rssi_w = np.mean([link.rssi_w for link in links], axis=0)
        element_w = np.mean([power(beams.sensing) for beams in seen.samples], axis=0)
        elements = element_positions(scenario.array)
        antennas = elements.mean(axis=0)[None] if seen.elements is None else elements[seen.elements]
        return cls(
            points=points,
            range_m=np.linalg.norm(points[:, None] - antennas, axis=2).clip(0.01),
            sensing_w=sensing_w,
            comm_w=np.mean([link.comm_w for link in links], axis=0),
            incoherent_w=power(to_points) @ element_w.T,
            receive_gain=rssi_w / (budget.backscatter * sensing_w),
            passes=passes_of(scenario, seen.samples[0]),
            budget=budget,
        )

    def fading(self, scatter: float) -> tuple[Floats, Floats]:
        """The sensing power's mean gain as a ratio, and its variance in dB², from scattered rays.

        `scatter` is their power over the direct ray's. They fill a beam's nulls.
        """
        ratio = scatter * self.incoherent_w / self.sensing_w
        variance_db2 = 1 / (1 / (_RICE_VARIANCE_DB2 * ratio + 1e-9) + 1 / _RAYLEIGH_VARIANCE_DB2)
        return 1 + _RAYLEIGH_MEAN * ratio**2 / (1 + ratio), variance_db2

    def rssi_dbm(self, compression: float, fill: Floats) -> Floats:
        """RSSI rises by `compression` dB for each dB above the tag's sensitivity."""
        budget = self.budget
        spare_db = to_db(self.sensing_w * fill / budget.tag_sensitivity_w)
        at_turn_on_w = budget.tag_sensitivity_w * budget.backscatter * self.receive_gain
        at_turn_on_dbm = to_db(at_turn_on_w * fill ** (self.passes - 1)) + 30
        return np.asarray(at_turn_on_dbm + compression * spare_db)

    def margin_db(self, step_db: float, fill: Floats) -> Floats:
        """The weaker link's, with all beams turned down by this step."""
        step = from_db(step_db)
        budget = self.budget
        comm_w = step * self.comm_w
        receive_gain = self.receive_gain * fill ** (self.passes - 1)
        needed_w = np.maximum(
            budget.sensing_to_wake_w(comm_w), budget.sensing_to_be_heard_w(comm_w, receive_gain)
        )
        return to_db(step * self.sensing_w * fill / needed_w)
