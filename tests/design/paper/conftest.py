import pytest

from reader_ctl.files.scenario import load_scenario

THREE_USERS = [
    {"range_m": 5, "angle_deg": 135, "sinr_db": 10},
    {"range_m": 7, "angle_deg": 50, "sinr_db": 3},
    {"range_m": 3, "angle_deg": 80, "sinr_db": 0},
]
KINDS = {
    "paper": ("paper", {}),
    "no users": ("paper", {"users": []}),
    "three users": ("paper-hardware", {"users": THREE_USERS}),
    "spherical": ("lab-915", {}),
    "reader-limited": ("paper", {"reader": {"sensitivity_dbm": -80}}),
    "transmit": ("lab-915", {"reader": {"combiner": "transmit", "sensitivity_dbm": -60}}),
    "element cap": ("paper-hardware", {"array": {"element_power_dbm": 19}}),
    "eirp cap": ("lab-915", {"array": {"max_eirp_dbm": 29}}),
    "analog": ("lab-915", {"array": {"analog": {"phase_bits": 5}}}),
    "planar": ("lab-915", {"array": {"rows": 2, "pattern": "cosine"}, "region": {"z_m": -1}}),
}


@pytest.fixture(scope="session")
def paper():
    return load_scenario("paper")


@pytest.fixture(params=KINDS)
def any_scenario(request):
    preset, changes = KINDS[request.param]
    return load_scenario(preset).changed(errors={"phase_deg": 0, "gain_db": 0}, **changes)
