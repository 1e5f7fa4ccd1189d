import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from lab import BOX, simulator, steered, tags_at, write_toml
from reader_ctl import campaign, design_codebook, load_reads, load_scenario, report, sweep
from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.cause import ACCUSATIONS
from reader_ctl.analysis.diagnosis.causes import diagnose
from reader_ctl.analysis.diagnosis.evidence import Evidence
from reader_ctl.analysis.diagnosis.likelihood import Hypothesis
from reader_ctl.analysis.report.build import build_report
from reader_ctl.files.tags import full_tags_csv, tags_csv
from reader_ctl.model.beams import beams_to_json
from reader_ctl.model.link import Links
from reader_ctl.model.tags import Tag, scatter_tags, tag_points
from reader_ctl.runs.run import load_run

BOOK = steered("paper-hardware", 16)
LAB = steered("lab-915", 8)
NEAR = tags_at((3, 70))[0]
TAGS = (NEAR, *scatter_tags(BOOK.scenario, 20, 2))
HALL = {"min_m": [-1, -18, -1.5], "max_m": [18, 19, 2.5], "walls": "concrete"}


def diagnosed(run):
    return diagnose(Comparison.of(load_run(run)))


def kinds(run):
    return [cause.kind for cause in diagnosed(run).causes]


@pytest.mark.parametrize(
    ("room", "expected"),
    [
        ({"loss_db": 2.5}, {"kind": "common_loss", "loss_db": pytest.approx(5, abs=0.6)}),
        ({"detuned_db": {NEAR.epc: 4}}, {"kind": "bad_tag", "epc": NEAR.epc}),
        ({"detuned_db": {NEAR.epc: 40}}, {"kind": "bad_tag", "epc": NEAR.epc}),
        ({"dead_elements": [1]}, {"kind": "dead_element", "element": 1}),
        ({"dead_elements": [6]}, {"kind": "dead_element", "element": 6}),
        ({"mirrored": True}, {"kind": "mirrored_array"}),
        ({"errors": {"phase_deg": 30}}, {"kind": "unexplained"}),
        ({"loss_db": 60}, {"kind": "no_reads"}),
    ],
)
def test_a_planted_cause_is_named_alone(swept, room, expected):
    (cause,) = diagnosed(swept(BOOK, TAGS, **room)).causes
    assert {key: getattr(cause, key) for key in expected} == expected


@pytest.mark.parametrize(
    ("element", "stored"),
    [
        (1, "'$.rig.phase_rises_with_range', json('true')"),
        (6, "'$.rig.phase_rises_with_range', NULL, '$.rig.devices.reader.driver', 'LlrpReader'"),
    ],
    ids=["declared", "released run"],
)
def test_a_dead_element_is_told_from_its_twin_with_impinjs_phase(swept, element, stored):
    impinj = f"""
        UPDATE reads SET phase_deg = 360 - phase_deg - 180 * (rowid % 6 = 0);
        UPDATE events SET detail = json_set(detail, {stored})
    """
    (cause,) = diagnosed(swept(BOOK, TAGS, impinj, dead_elements=[element])).causes
    assert (cause.kind, cause.element) == ("dead_element", element)


@pytest.mark.parametrize(
    ("room", "expected"),
    [
        ({}, set()),
        ({"floor": {"depth_m": 1.2}}, {"multipath"}),
        ({"box": HALL}, {"multipath"}),
        ({"rssi_spread_db": 3}, {"multipath"}),
        ({"rssi_db_per_db": 0.7}, {"range_slope"}),
        ({"reader": {"session": 2, "target": "single"}}, set()),
    ],
)
def test_a_healthy_bench_is_not_blamed_for_its_room(swept, room, expected):
    found = set(kinds(swept(BOOK, TAGS, dwell_ms=150, **room)))
    assert expected <= found <= (expected and {"multipath", "range_slope"})


def test_faults_are_still_found_under_compression_and_over_a_floor(swept):
    found = diagnosed(swept(BOOK, TAGS, loss_db=3, rssi_db_per_db=0.7))
    assert found.fit.slope_db_per_decade == pytest.approx(34, abs=2.5)
    assert found.causes[-1].loss_db == pytest.approx(6, abs=1)
    assert kinds(swept(BOOK, TAGS, mirrored=True, floor={"depth_m": 1.2}))[-1] == "mirrored_array"


@pytest.mark.parametrize(("detuned_db", "is_named"), [(3, False), (17, True), (60, True)])
def test_over_a_floor_a_tag_is_bad_only_beyond_the_deepest_fade(swept, detuned_db, is_named):
    close = tags_at((3, 70), (1.2, 80))[1]
    room = {"floor": {"depth_m": 1.2}, "detuned_db": {close.epc: detuned_db}}
    causes = diagnosed(swept(BOOK, (*TAGS, close), dwell_ms=150, **room)).causes
    assert [c.epc for c in causes if c.kind in ACCUSATIONS] == [close.epc] * is_named


@pytest.mark.parametrize(
    ("room", "expected"),
    [
        ({}, []),
        ({"floor": {"depth_m": 0.5, "reflection": -0.7}}, ["multipath"]),
        ({"loss_db": 3}, ["common_loss"]),
    ],
)
def test_tags_at_one_range_share_a_floors_fade(swept, room, expected):
    arc = tags_at(*((3.3, angle_deg) for angle_deg in np.linspace(50, 115, 12)))
    book = design_codebook(LAB.scenario.changed(users=[]), "dft")
    found = report(swept(book, arc, sweeps=2, **room))
    assert [cause["kind"] for cause in found["causes"]] == expected
    assert all("one range" in cause["message"] for cause in found["causes"])
    assert [row["range_m"] for row in found["residuals"]["range_m"]] == [3.3]


def test_gross_phase_errors_in_a_room_are_no_dead_element(swept):
    book = steered(load_scenario("hall-915").changed(users=[]), 8)
    room = {"box": BOX, "errors": {"phase_deg": 50, "gain_db": 2}}
    run = swept(book, scatter_tags(book.scenario, 30, 1), sweeps=1, dwell_ms=150, **room)
    assert kinds(run) == ["unexplained"]


@pytest.mark.parametrize("seed", range(3))
def test_a_few_listed_tags_lost_in_a_crowd_are_not_blamed(swept, seed):
    tags = scatter_tags(LAB.scenario, 8, seed)
    assert kinds(swept(LAB, tags, sweeps=1, dwell_ms=50, stray_tags=300)) == ["crowded"]


def test_the_ray_traced_warehouse_blames_nothing(swept, reference_data):
    path = reference_data / "rooms/warehouse.npz"
    points = np.load(path)["tag_points_m"][8:48].tolist()
    tags = [Tag(f"{i:024X}", tuple(point)) for i, point in enumerate(points)]
    found = kinds(swept(steered("hall-915"), tags, dwell_ms=200, channel_file=str(path)))
    assert "multipath" in found
    assert not set(found) & set(ACCUSATIONS)


@pytest.mark.parametrize("where", ["1", f"epc = '{TAGS[3].epc}'"])
def test_rssi_alone_convicts_no_cable_and_no_tag_that_wakes_as_predicted(swept, where):
    run = swept(BOOK, TAGS, f"UPDATE reads SET rssi_dbm = rssi_dbm - 12 WHERE {where}")
    assert kinds(run) == []


def test_replies_too_weak_to_hear_convict_no_cable(swept):
    faint = "UPDATE reads SET rssi_dbm = rssi_dbm - 18; DELETE FROM reads WHERE rssi_dbm < -75"
    run = swept(LAB, scatter_tags(LAB.scenario, 20, 1), faint, sweeps=2, dwell_ms=120)
    assert not set(kinds(run)) & set(ACCUSATIONS)


@pytest.mark.parametrize(
    ("room", "expected"), [({"mirrored": True}, ["mirrored_array"]), ({"loss_db": 2.5}, [])]
)
def test_reads_without_rssi_get_no_wrong_cause(swept, room, expected):
    run = swept(BOOK, TAGS, "UPDATE reads SET rssi_dbm = NULL, phase_deg = NULL", **room)
    found = report(run)
    assert found["verdict"]["tags_read"] > 8
    assert [cause["kind"] for cause in found["causes"]] == expected


@pytest.mark.parametrize(("count", "sweeps"), [(50, 1), (100, 3), (1000, 1)])
@pytest.mark.heavy
def test_a_crowd_is_named_alone_with_a_dwell_that_cures_it(swept, count, sweeps):
    tags = scatter_tags(LAB.scenario, count, 3)
    found = report(run := swept(LAB, tags, sweeps=sweeps, dwell_ms=50))
    (cause,) = found["causes"]
    assert cause["kind"] == "crowded"
    predicted = Links(LAB.scenario, LAB.beams, tag_points(tags)).read.sum()
    hits = len(load_reads(run).drop_duplicates(["epc", "dwell"]))
    assert found["verdict"]["read_rate"] == pytest.approx(hits / predicted / sweeps, rel=0.1)
    if count < 1000:
        cured = report(swept(LAB, tags, sweeps=1, dwell_ms=cause["dwell_ms"]))
        assert not cured["causes"]
        assert cured["verdict"]["read_rate"] > 0.9


def test_a_crowd_of_unlisted_tags_is_seen_from_repeated_sweeps(swept):
    assert kinds(swept(LAB, (), stray_tags=200)) == ["crowded"]
    assert kinds(swept(LAB, (), stray_tags=10)) == []


def test_reads_that_lie_in_no_dwell_point_to_the_clock(swept):
    (cause,) = diagnosed(swept(BOOK, TAGS, "UPDATE reads SET dwell = NULL", sweeps=1)).causes
    assert "clock" in cause.message


def test_a_dwell_too_short_for_one_tag_blames_no_cable(swept):
    assert kinds(swept(BOOK, TAGS, dwell_ms=3)) == ["crowded"]


def test_a_measured_sensitivity_is_used_and_no_tag_is_blamed_for_it(swept):
    deaf = "DELETE FROM reads WHERE rssi_dbm < -58;"
    tags, book = scatter_tags(LAB.scenario, 20, 1), steered(LAB.scenario.changed(users=[]), 8)
    unaware = report(swept(book, tags, deaf, rssi_noise_db=0, dwell_ms=150))
    told = deaf + "UPDATE dwells SET sensitivity_dbm = -58"
    found = report(swept(book, tags, told, rssi_noise_db=0, dwell_ms=150))
    assert len(unaware["verdict"]["beyond_errors"]) > 3
    assert not found["verdict"]["beyond_errors"] + found["causes"]
    assert found["sensitivity"] == {"median_dbm": -58, "worst_dbm": -58, "scenario_dbm": -75}


def test_a_reader_that_hears_below_its_stated_sensitivity_shows_no_fault(swept):
    tags, book = scatter_tags(LAB.scenario, 20, 1), steered(LAB.scenario.changed(users=[]), 8)
    better = "DELETE FROM reads WHERE rssi_dbm < -60; UPDATE dwells SET sensitivity_dbm = -55"
    assert kinds(swept(book, tags, better, dwell_ms=150)) == []


def test_turn_on_power_is_fitted_where_the_run_has_it(tmp_path):
    book = steered(LAB.scenario.changed(users=[]), 4)
    tags = tags_at(*zip(np.geomspace(1.5, 7, 12), np.linspace(50, 130, 12)[::-1], strict=True))
    book.save(tmp_path / "b.json")
    (tmp_path / "t.csv").write_text(tags_csv(tags))
    simulator(tmp_path, rssi_db_per_db=0.6, rssi_spread_db=3, detuned_db={tags[4].epc: 4})
    keys = {"codebook": "b.json", "tags": "t.csv", "rig": "rig.toml", "dwell_ms": 100}
    plan = write_toml(tmp_path / "p.toml", **keys, power_offsets_db=list(range(-18, 1)))
    campaign(plan, tmp_path / "r.db")
    found = diagnosed(tmp_path / "r.db")
    assert (found.fit.quantity, found.rssi_fit.quantity) == ("turn_on_power", "rssi")
    assert found.fit.slope_db_per_decade == pytest.approx(20, abs=1.5)
    (cause,) = found.causes
    assert (cause.epc, cause.loss_db) == (tags[4].epc, pytest.approx(8, abs=1.5))


@pytest.mark.parametrize(
    ("room", "message"),
    [({"dead_elements": [2]}, "antenna of port 7 read none"), ({"mirrored": True}, "reverse")],
)
def test_faults_of_separate_antennas_are_told_in_their_terms(swept, room, message):
    book = design_codebook("four-ports", "ports")
    ports = "UPDATE events SET detail = json_set(detail, '$.rig.antennas', json('[5, 6, 7, 8]'))"
    run = swept(book, scatter_tags(book.scenario, 40, 0), ports, sweeps=1, dwell_ms=50, **room)
    found = diagnosed(run)
    (cause,) = [cause for cause in found.causes if cause.kind in ACCUSATIONS]
    assert message in cause.message
    assert found.fit.slope_db_per_decade == pytest.approx(40, abs=2)
    assert found.fit.scatter_db < 1


def test_a_reader_that_has_read_each_tag_of_a_dwell_is_not_taken_to_pause(swept):
    book = design_codebook("four-ports", "ports")
    tags, single = scatter_tags(book.scenario, 40, 0), {"target": "single"}
    run = swept(book, tags, sweeps=2, dwell_ms=200, reader=single, dead_elements=[2])
    assert kinds(run) == ["dead_element"]


def test_one_weak_antenna_is_named(swept):
    book = design_codebook("four-ports", "ports")
    weak = replace(book, beams=book.beams.scaled(np.array([1, 0.25, 1, 1])))
    nominal = json.dumps(beams_to_json(book.beams))
    # As behind a lossy cable: the reply crosses it too, and the run doesn't know of it.
    hide = f"""
        UPDATE uploads SET beams = '{nominal}';
        UPDATE reads SET rssi_dbm = rssi_dbm - 6 WHERE dwell % 4 = 1
    """
    (cause,) = diagnosed(swept(weak, scatter_tags(book.scenario, 40, 0), hide, dwell_ms=200)).causes
    assert (cause.kind, cause.element) == ("common_loss", 1)
    assert cause.loss_db == pytest.approx(12, abs=2.5)


@pytest.mark.parametrize("preset", ["lab-915", "paper-hardware", "paper"])
def test_the_soft_read_rule_is_the_link_budgets(swept, preset):
    scenario = load_scenario(preset).changed(errors={"phase_deg": 0, "gain_db": 0})
    book, tags = steered(scenario, 8), scatter_tags(scenario, 60, 0)
    comparison = Comparison.of(load_run(swept(book, tags, sweeps=1, dwell_ms=10)))
    nominal = Hypothesis.nominal(Evidence.of(comparison))
    exact = Hypothesis(nominal.evidence, nominal.gains, nominal.order, nominal.fields, 1e-9)
    margin_db = Links(scenario, book.beams, tag_points(tags)).margin_db
    clear = np.abs(margin_db) > 3
    assert ((exact.awake(0.0) > 0.5) == (margin_db > 0))[clear].all()
    assert clear.mean() > 0.5


@pytest.mark.parametrize("steps", [[0], list(range(-16, 1, 2))], ids=["one power", "steps"])
@pytest.mark.parametrize("cause", ["tag_sensitivity", "common_loss"])
def test_the_tags_sensitivity_is_told_from_a_loss(tmp_path, steps, cause):
    book = steered(LAB.scenario.changed(users=[]), 6)
    book.save(tmp_path / "b.json")
    tags = scatter_tags(book.scenario.changed(region={"max_range_m": 5}), 25, 1)
    worse = [replace(tag, sensitivity_dbm=-14) for tag in tags]
    (tmp_path / "t.csv").write_text(full_tags_csv(worse if cause == "tag_sensitivity" else tags))
    simulator(tmp_path, rssi_db_per_db=0.8, loss_db=2 * (cause == "common_loss"))
    keys = {"codebook": "b.json", "tags": "t.csv", "rig": "rig.toml", "dwell_ms": 150}
    campaign(write_toml(tmp_path / "p.toml", **keys, power_offsets_db=steps), tmp_path / "r.db")
    if cause == "tag_sensitivity":
        assert not set(kinds(tmp_path / "r.db")) & set(ACCUSATIONS)  # The list states the truth.
        with closing(sqlite3.connect(tmp_path / "r.db")) as database, database:
            database.execute("UPDATE tags SET sensitivity_dbm = NULL")
    (named,) = [c for c in diagnosed(tmp_path / "r.db").causes if c.kind in ACCUSATIONS]
    assert (named.kind, named.loss_db) == (cause, pytest.approx(4, abs=1))
    assert ("cables" in named.message) == (cause == "common_loss")


@pytest.mark.parametrize(("period_ms", "sweeps"), [(100, 1), (100, 5), (117, 2), (200 / 1.5, 6)])
def test_a_reader_that_reads_in_bursts_gets_no_antenna_blamed(swept, period_ms, sweeps):
    book = design_codebook("four-ports", "ports")
    bursts = f"""
        UPDATE events SET detail = json_set(detail, '$.rig.antennas', json('[1, 2, 3, 4]'));
        DELETE FROM reads WHERE CAST((time_s - (SELECT min(start_s) FROM dwells)) * 1e6 AS INTEGER)
            % {round(period_ms * 1000)} > 25000
    """
    found = kinds(
        swept(book, scatter_tags(book.scenario, 12, 0), bursts, sweeps=sweeps, dwell_ms=50)
    )
    assert found == ["reader_pauses"]


@pytest.mark.parametrize("stored", [True, False])
def test_a_session_that_reads_each_tag_once_is_neither_crowded_nor_a_low_rate(swept, stored):
    tags = scatter_tags(LAB.scenario, 120, 3)
    unknown = "" if stored else "UPDATE events SET detail = json_remove(detail, '$.rig.devices')"
    once = {"session": 2, "target": "single"}
    found = report(run := swept(LAB, tags, unknown, sweeps=4, dwell_ms=50, reader=once))
    assert found["verdict"]["read_rate"] > 0.95
    assert not found["causes"]
    first_s = load_reads(run).groupby("epc")["time"].min().sort_values()
    first_s = (first_s - first_s.iloc[0]).dt.total_seconds()
    for share in (50, 90, 99):
        by_then = first_s <= found["inventory"][f"time_to_{share}_s"] + 1e-3
        assert share / 100 <= by_then.mean() < share / 100 + 0.02


def test_a_session_that_ended_too_soon_blames_no_tag(swept):
    once = {"session": 2, "target": "single"}
    run = swept(LAB, scatter_tags(LAB.scenario, 400, 3), sweeps=2, dwell_ms=50, reader=once)
    (cause,) = diagnosed(run).causes
    assert (cause.kind, "--inventory" in cause.message) == ("crowded", True)


def test_on_an_sdr_a_difference_points_to_selftest_and_not_to_reflections(swept):
    sdr = """
        UPDATE meta SET value = '"hardware"' WHERE key = 'origin';
        UPDATE events SET detail = json_set(detail, '$.rig.bandwidth_hz', 250e3)
    """
    text = build_report([swept(BOOK, TAGS, sdr, box=HALL)], None, None, False).text
    assert text.count("run `selftest` first") == 2
    assert "eflection" not in text


def test_dwells_that_tracking_leaves_empty_are_not_blamed_on_the_reader(tmp_path):
    book = steered("lab-915", 8)
    tags = scatter_tags(book.scenario, 20, 0)
    sweep(book, run := tmp_path / "r.db", tags=tags, sweeps=5, track_users=True)
    with closing(sqlite3.connect(run)) as database:
        database.executescript("DELETE FROM reads WHERE dwell % 5 = 0")
    assert "reader_pauses" not in kinds(run)
