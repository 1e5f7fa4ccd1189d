"""Which requirement keeps a set of points from being read."""

from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.model.bound.constraints import SinrConstraints
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats


def why_unreadable(scenario: Scenario, points: Floats) -> str:
    """A reason and a remedy, for points (P, 3) that the joint design cannot serve."""
    if not len(points):
        return "it lies outside the region's polygon, or within a user's keep-out"
    if joint(scenario, points).feasible.any():
        return "its readable part is too small to hold a grid point; use narrower sectors"
    alone = scenario.changed(users=[])
    if joint(alone, points).feasible.any():
        return (
            "the users' SINR binds: no beam both reads a tag there and keeps them; "
            "lower their sinr_db, or move them off that bearing"
        )
    uncapped = alone.changed(array={"element_power_dbm": None, "max_eirp_dbm": None})
    if joint(uncapped, points).feasible.any():
        return "array.element_power_dbm or array.max_eirp_dbm binds: it leaves too little for a tag"
    constraints = SinrConstraints.of(alone, points)
    easiest = constraints.min_power_w.max(axis=1).argmin()
    reader_binds = (
        constraints.reader_limited[easiest]
        or constraints.min_power_w[easiest].max() < constraints.budget.power_w
    )
    table, failed = ("reader", "heard") if reader_binds else ("tag", "woken")
    return (
        f"{table}.sensitivity_dbm binds: even with no users, no tag is "
        f"{failed}; raise array.power_dbm, or bring the region nearer"
    )
