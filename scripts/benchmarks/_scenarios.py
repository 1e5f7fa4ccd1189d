"""Seeded random scenarios, as a test of the design methods."""

import numpy as np

from reader_ctl.files.scenario import load_scenario
from reader_ctl.model.link import Budget
from reader_ctl.model.scenario import Scenario


def random_scenario(seed: int) -> Scenario:
    """4 to 16 elements and up to 3 users, with a region about as deep as the array can reach."""
    rng = np.random.default_rng(seed)
    elements = int(rng.integers(4, 17))
    scenario = load_scenario("lab-915" if rng.random() < 0.5 else "paper-hardware")
    array = scenario.array
    gain = elements * 10 ** (array.element_gain_dbi / 10)
    budget = Budget.of(scenario)
    reach_m = array.wavelength_m / (4 * np.pi)
    reach_m *= np.sqrt(gain * budget.power_w / budget.tag_sensitivity_w)
    angles_deg = rng.permutation([40, 65, 90, 115, 140])[: seed % 4] + rng.uniform(-6, 6, seed % 4)
    return scenario.changed(
        array={"elements": elements},
        users=[
            {
                "range_m": rng.uniform(0.2, 0.8) * reach_m,
                "angle_deg": angle_deg,
                "sinr_db": rng.uniform(0, 12),
            }
            for angle_deg in angles_deg
        ],
        region={
            "max_range_m": rng.uniform(0.7, 1.2) * reach_m,
            "min_angle_deg": rng.uniform(0, 45),
            "max_angle_deg": rng.uniform(135, 180),
        },
        errors={"phase_deg": rng.uniform(1, 5), "gain_db": rng.uniform(0.1, 0.5)},
    )
