import numpy as np
import pytest

from paper_programs import joint_by_cone_program, zero_forcing_by_program
from reader_ctl.design.paper.single_tag.joint import joint
from reader_ctl.design.paper.single_tag.reach import reach_m
from reader_ctl.design.paper.single_tag.zero_forcing import zero_forcing
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.constraints import SinrConstraints
from reader_ctl.model.bound.coverage import bound
from reader_ctl.model.front_end import at_full_power, load
from reader_ctl.model.geometry import polar_points, sample_region
from reader_ctl.model.link import Links
from reader_ctl.model.metrics import coverage


def places(scenario, count):
    return sample_region(scenario, count, np.random.default_rng(3))


def served(scenario, beams, points):
    links = Links(scenario, beams, points)
    return np.diag(links.read & links.users_ok)


def user(angle_deg, sinr_db=10, range_m=5):
    return {"range_m": range_m, "angle_deg": angle_deg, "sinr_db": sinr_db}


@pytest.mark.parametrize("method", [joint, zero_forcing])
def test_a_design_serves_its_tag_with_no_power_to_spare(any_scenario, method):
    scenario = any_scenario.changed(array={"analog": None})
    points = places(scenario, 200)
    designs = method(scenario, points)
    assert designs.feasible.any()
    assert (served(scenario, designs.beams, points) == designs.feasible).all()
    assert not served(scenario, designs.beams.scaled(0.999), points).any()
    assert load(scenario.array, designs.beams).max() <= 1


def test_the_fast_path_and_the_cone_program_agree(any_scenario):
    points = places(any_scenario, 8)
    fast, slow = joint(any_scenario, points), joint_by_cone_program(any_scenario, points)
    assert fast.feasible.any()
    assert fast.beams.total_power_w == pytest.approx(slow.beams.total_power_w, rel=1e-4)


def test_the_joint_design_needs_no_spare_elements(paper):
    crowded = paper.changed(
        array={"elements": 2},
        tag={"model": "envelope", "min_sir_db": -5},
        users=[user(angle, -8) for angle in (50, 80, 135)],
    )
    points = places(crowded, 10)
    fast, slow = joint(crowded, points), joint_by_cone_program(crowded, points)
    assert 0 < fast.feasible.sum() < len(points)
    assert fast.beams.total_power_w == pytest.approx(slow.beams.total_power_w, rel=1e-4)


@pytest.mark.parametrize(("sensitivity_dbm", "reader_limited"), [(-94, False), (-70, True)])
@pytest.mark.parametrize("angles_deg", [[135], [135, 50, 20]])
def test_zero_forcing_solves_its_linear_program(paper, sensitivity_dbm, reader_limited, angles_deg):
    scenario = paper.changed(
        reader={"sensitivity_dbm": sensitivity_dbm}, users=[user(a) for a in angles_deg]
    )
    points = polar_points(5, np.arange(5, 180, 12))
    assert (SinrConstraints.of(scenario, points).reader_limited == reader_limited).all()
    closed, program = zero_forcing(scenario, points), zero_forcing_by_program(scenario, points)
    assert 0 < closed.feasible.sum() < len(points)
    assert closed.beams.sensing == pytest.approx(program.beams.sensing, rel=1e-6)
    assert closed.beams.comm == pytest.approx(program.beams.comm, rel=1e-6)
    least_w = joint(scenario, points).beams.total_power_w
    assert (least_w <= closed.beams.total_power_w)[closed.feasible].all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [joint, zero_forcing, zero_forcing_by_program])
def test_a_tag_in_line_with_a_user_has_no_design(paper, method):
    designs = method(paper, polar_points([1, 5, 9], 135))
    assert not designs.feasible.any()
    assert (designs.beams.total_power_w == 0).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["joint", "zero-forcing"])
def test_there_is_no_reach_in_an_elements_null(paper, method):
    scenario = paper.changed(users=[], array={"pattern": "cosine", "pattern_exponent": 50})
    assert reach_m(scenario, [0, 180], method).tolist() == [0, 0]


@pytest.mark.filterwarnings("error")
def test_too_many_users_to_null_is_said(paper, caplog):
    crowded = paper.changed(array={"elements": 2}, users=[user(50), user(135)])
    assert (reach_m(crowded, [30, 90], "zero-forcing") == 0).all()
    assert "take 3 elements, not 2" in caplog.text


@pytest.mark.parametrize(("elements", "range_m"), [(4, 21.1), (8, 29.9)])
def test_where_the_link_turns_reader_limited(paper, elements, range_m):
    scenario = paper.changed(array={"elements": elements})
    constraints = SinrConstraints.of(scenario, polar_points([range_m, range_m + 0.1], 90))
    assert constraints.reader_limited.tolist() == [False, True]


@pytest.mark.parametrize("sinr_db", [0, 10])
@pytest.mark.parametrize("elements", [4, 8])
@pytest.mark.parametrize(
    ("method", "name", "above"), [("joint", "joint", 2), ("zero-forcing", "zf", 0)]
)
def test_the_authors_curves(paper, reference_data, method, name, above, elements, sinr_db):
    curves = np.genfromtxt(reference_data / "reach/max_range_m.csv", delimiter=",", names=True)
    scenario = paper.changed(array={"elements": elements}, users=[user(135, sinr_db)])
    ours = np.floor(10 * reach_m(scenario, curves["angle_deg"], method))
    tenths = ours - np.round(10 * curves[f"{name}_m{elements}_sinr{sinr_db}"])
    assert 0 <= tenths.min() <= tenths.max() <= above


def test_reach_with_no_users_is_the_friis_range(paper):
    friis_m = 0.299792458 / 2.4 / (4 * np.pi) * np.sqrt(8 * 10 ** ((30 + 25.5) / 10))
    assert reach_m(paper.changed(users=[]), [0, 60, 90]) == pytest.approx(friis_m, abs=2e-4)


def test_reach_looks_past_a_hole(paper):
    # Under a dual_bound array, a cosine element sees nothing close by.
    scenario = paper.changed(array={"pattern": "cosine", "pattern_exponent": 8}, region={"z_m": -4})
    reach = reach_m(scenario, [90])[0]
    points = polar_points([2, reach, reach + 0.001], 90, -4)
    assert joint(scenario, points).feasible.tolist() == [False, True, False]


def test_the_bound_of_the_paper(paper):
    assert bound(paper) == pytest.approx(0.923, abs=0.004)


def test_no_codebook_serves_more_than_the_bound(any_scenario):
    designs = joint(any_scenario, places(any_scenario, 400))
    beams = designs.beams.take(np.flatnonzero(designs.feasible))
    score = coverage(any_scenario, at_full_power(any_scenario.array, beams), positions=2000)
    assert 0 < score.served <= bound(any_scenario, positions=2000)


@pytest.mark.parametrize("cap", [{"max_eirp_dbm": 33}, {"element_power_dbm": 15}])
def test_the_bound_knows_a_cap(paper, cap):
    scenario = paper.changed(users=[], array=cap)
    steered = np.exp(1j * np.pi * np.outer(np.linspace(-1, 1, 200), np.arange(8)))
    beams = at_full_power(scenario.array, Beams(steered, np.zeros((200, 0, 8), complex)))
    reached = coverage(scenario, beams, positions=4000).served
    assert reached <= bound(scenario, positions=4000) <= reached + 0.005 < 0.6


def test_bad_requests_are_refused(paper):
    with pytest.raises(InputError, match="choose from joint, zero-forcing"):
        reach_m(paper, [90], "best")
    with pytest.raises(InputError, match="finite"):
        reach_m(paper, [np.nan])
    with pytest.raises(InputError, match="positions"):
        bound(paper, positions=0)


def test_the_reach_command(cli):
    best, nulled = (
        cli("reach", "paper", "--method", method, "--json").json
        for method in ("joint", "zero-forcing")
    )
    assert best["angle_deg"] == list(range(181))
    assert best["range_m"][135] == 0
    assert best["range_m"][130] > nulled["range_m"][130] > 7
    assert cli("reach", "paper").out.splitlines()[1].split() == ["0", "16.59"]
    assert cli("reach", "missing.toml").code == 2
