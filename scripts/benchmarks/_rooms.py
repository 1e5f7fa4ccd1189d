"""Soundings made from known channels, and random boxes to make them in."""

import numpy as np

from reader_ctl.files.scenario import load_scenario
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding
from reader_ctl.model.units import Complexes, from_db, power

_MATERIALS = ("concrete", "brick", "plasterboard", "glass", "wood", "metal")


def sounding_of(
    scenario: Scenario, true: Complexes, rng: np.random.Generator, error_db: float = -40
) -> Sounding:
    """The true channels (U, M) plus a white error of that relative size, which it states."""
    deviation = np.sqrt(from_db(error_db) * power(true).mean(axis=1, keepdims=True) / 2)
    measured = true + deviation * (rng.standard_normal((*true.shape, 2)) @ [1, 1j])
    return Sounding.model_validate(
        {
            "origin": "simulated",
            "frequency_mhz": scenario.array.frequency_mhz,
            "channels": to_pairs(measured),
            "error_db": [error_db] * len(true),
        }
    )


def random_box(seed: int) -> Scenario:
    """hall-915 with 4 to 16 elements and 1 to 3 users, in a box of random size and materials."""
    rng = np.random.default_rng(seed)
    depth_m, right_m, left_m = rng.uniform(6, 16), rng.uniform(4, 10), rng.uniform(4, 10)
    room = {
        "min_m": [-rng.uniform(0.3, 2), -right_m, -rng.uniform(1, 2)],
        "max_m": [depth_m, left_m, rng.uniform(1, 4)],
        "walls": rng.choice(_MATERIALS),
        "floor": "concrete",
        "ceiling": rng.choice(_MATERIALS),
        "coupling_db": rng.uniform(-25, -12),
    }
    angles_deg = rng.permutation([55, 78, 102, 125])[: rng.integers(1, 4)]
    users = [
        {
            "range_m": rng.uniform(2.5, 5.5),
            "angle_deg": angle_deg + rng.uniform(-8, 8),
            "sinr_db": rng.uniform(5, 12),
        }
        for angle_deg in angles_deg
    ]
    return load_scenario("hall-915").changed(
        array={"elements": int(rng.integers(4, 17))},
        channel={"model": "room", "room": room},
        users=users,
        region={"max_range_m": min(11, depth_m - 0.5)},
    )
