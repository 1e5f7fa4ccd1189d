import json

import numpy as np
import pytest

from lab import simulator, steered, tags_at, write_toml
from reader_ctl import ReaderCtlError, calibrate, campaign, load_scenario, report, sweep
from reader_ctl.analysis.calibration.beams import perturbed_beams
from reader_ctl.analysis.calibration.estimate import estimate
from reader_ctl.analysis.calibration.result import Calibration, load_calibration
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.link import Links
from reader_ctl.model.metrics import coverage
from reader_ctl.model.tags import Tag, scatter_tags, tag_points
from reader_ctl.model.units import to_db
from reader_ctl.runs.records import Read
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.sim.room import Room, RoomSettings

SCENARIO = load_scenario("paper-hardware")
TAGS = tags_at((3, 45), (6, 70), (4, 90), (7, 105), (2.5, 130))
ROOM = {"errors": {"phase_deg": 30, "gain_db": 1.5}, "rssi_noise_db": 1, "rssi_spread_db": 3}
CLEAR_OF_THE_USER = steered(SCENARIO, angles_deg=np.linspace(20, 110, 12))


def hidden_gains(seed, room=ROOM):
    return Room(SCENARIO, TAGS, RoomSettings.model_validate(room), seed).element_gains


def phase_left_deg(gains, found):
    left = gains / found.gains()
    return np.degrees(np.angle(left / left.mean()))


@pytest.mark.parametrize(
    ("seed", "combiner", "phase_noise_deg"),
    [(0, "mrc", 360), (1, "transmit", 360), (2, "mrc", 3), (3, "transmit", 3)],
)
def test_it_finds_the_errors_and_restores_service(tmp_path, seed, combiner, phase_noise_deg):
    scenario = SCENARIO.changed(reader={"combiner": combiner})
    rig = simulator(tmp_path, **ROOM, phase_noise_deg=phase_noise_deg)
    found, gains = calibrate(scenario, TAGS, rig=rig, seed=seed), hidden_gains(seed)
    assert (found.dwells, found.phase_used) == (400, phase_noise_deg == 3)
    left_deg = phase_left_deg(gains, found)
    assert left_deg.std() < 2
    assert 0.3 < np.sqrt(np.mean((left_deg / found.phase_error_deg) ** 2)) < 2.5
    beams = steered(scenario, 24).beams

    def served(errors):
        return coverage(scenario, beams, positions=20_000, errors=errors).served

    assert served(gains[None]) < served(None) - 0.2
    assert served(gains[None] * found.correction()) == pytest.approx(served(None), abs=0.02)


def synthetic_reads(gains, true_tags, phase_of=None):
    beams = perturbed_beams(SCENARIO, tag_points(TAGS), 300, np.random.default_rng(0))
    links = Links(SCENARIO, beams, tag_points(true_tags), gains)
    rssi_dbm = to_db(links.rssi_w) + np.random.default_rng(1).normal(30, 1, links.read.shape)
    reads = [
        Read(TAGS[tag].epc, 0, beam, rssi_dbm[tag, beam], phase_of and phase_of(beams, tag, beam))
        for tag, beam in np.argwhere(links.read)
    ]
    return estimate(SCENARIO, TAGS, beams, reads, "simulated", match_level=True)


def test_one_noisy_rssi_per_dwell_is_enough_even_with_half_the_array_reversed():
    gains = hidden_gains(4) * np.repeat([1, -1], 4)
    found = synthetic_reads(gains, TAGS)
    assert phase_left_deg(gains, found).std() < 2
    assert not found.warnings


def test_phase_of_either_sign_and_modulo_180_is_used():
    gains = hidden_gains(5)
    paths = Room(SCENARIO, TAGS, RoomSettings.model_validate(ROOM), 5).paths(2.4e9).tags

    def phase_of(beams, tag, beam):
        return (40 * tag - np.degrees(np.angle(paths[tag] @ beams.sensing[beam]))) % 180

    found = synthetic_reads(gains, TAGS, phase_of)
    assert found.phase_used
    assert phase_left_deg(gains, found).std() < 0.3


def test_a_misplaced_tag_is_named():
    moved = tags_at((3, 45), (6, 70), (4, 96), (7, 105), (2.5, 130))
    found = synthetic_reads(hidden_gains(6), moved)
    (warning,) = found.warnings
    assert f"Tag {TAGS[2].epc} disagrees" in warning
    assert phase_left_deg(hidden_gains(6), found).std() < 2


@pytest.mark.parametrize(
    ("room", "options", "warning"),
    [
        ({"mirrored": True}, {}, "fit a mirrored array"),
        ({"dead_elements": [5]}, {}, "element 5 is dead"),
        ({"loss_db": 4}, {}, "left uncorrected"),
        ({"rssi_noise_db": 6, "phase_noise_deg": 360}, {"dwells": 15}, "don't determine"),
    ],
)
@pytest.mark.heavy
def test_it_warns_of_what_is_wrong(tmp_path, room, options, warning):
    found = calibrate(SCENARIO, TAGS, rig=simulator(tmp_path, **room), **{"dwells": 150} | options)
    assert warning in " ".join(found.warnings)
    assert np.abs(found.correction()).max() < 3.2


def test_tags_out_of_reach_give_no_calibration():
    with pytest.raises(ReaderCtlError, match="answered, with an RSSI, 0 times"):
        calibrate(SCENARIO, tags_at((90, 60), (80, 100)), dwells=40)


@pytest.mark.heavy
def test_a_sweep_applies_it(cli, tmp_path):
    rig, book = simulator(tmp_path, **ROOM, seed=1), CLEAR_OF_THE_USER
    (tmp_path / "ref.csv").write_text(tags_csv(TAGS))
    assert (
        cli("calibrate", "paper-hardware", "--rig", rig, "--tags", "ref.csv", "-o", "c.json").code
        == 0
    )
    tags, found = scatter_tags(SCENARIO, 30, 0), {}
    for calibration in (None, "c.json"):
        sweep(
            book,
            "r.db",
            rig=rig,
            tags=tags,
            dwell_ms=200,
            seed=9,
            calibration=calibration,
            force=True,
        )
        found[calibration] = report("r.db")
    assert [cause["kind"] for cause in found[None]["causes"]] == ["unexplained"]
    assert not found[None]["verdict"]["users_kept_sinr"]
    assert found["c.json"]["verdict"]["users_kept_sinr"]
    assert not found["c.json"]["verdict"]["beyond_errors"]
    # What is left is the tags' own spread of 3 dB, which looks like fading.
    assert {cause["kind"] for cause in found["c.json"]["causes"]} <= {"multipath"}


@pytest.mark.heavy
def test_a_plan_calibrates_once_per_tuning(tmp_path):
    simulator(tmp_path, **ROOM)
    CLEAR_OF_THE_USER.save(tmp_path / "b.json")
    (tmp_path / "ref.csv").write_text(tags_csv(TAGS))
    keys = {"codebook": "b.json", "rig": "rig.toml", "sweeps": 3, "shuffle": True}
    keys |= {
        "frequencies_mhz": [2400, 2480],
        "calibration_tags": "ref.csv",
        "calibration_dwells": 100,
    }
    assert campaign(write_toml(tmp_path / "p.toml", **keys), tmp_path / "r.db").dwells == 72
    run = load_run(tmp_path / "r.db")
    assert len(run.calibrations) == len(run.uploads) == 2
    for upload in run.uploads.values():
        assert run.calibrations[upload.calibration]["frequency_mhz"] == upload.frequency_mhz
    assert report(tmp_path / "r.db")["verdict"]["users_kept_sinr"]


HALL = load_scenario("hall-915")
BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "coupling_db": -15}
NEAR = tags_at(*zip([2, 3, 2.5, 3.5] * 2, np.linspace(52, 130, 8), strict=True))


def calibrated_in(folder, scenario, tags, **room):
    """The calibration, and its real and its stated rms phase error."""
    room |= {"errors": ROOM["errors"], "rssi_db_per_db": 0.7}
    found = calibrate(scenario, tags, rig=simulator(folder, **room), dwells=200)
    gains = Room(scenario, tags, RoomSettings.model_validate(room), 0).element_gains
    stated_deg = np.sqrt(np.mean(np.square(found.phase_error_deg)))
    return found, phase_left_deg(gains, found).std(), stated_deg


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.heavy
def test_the_stated_error_holds_in_the_ray_traced_warehouse_with_a_real_readers_phase(
    reference_data, tmp_path, monkeypatch, sign
):
    def with_jumps(room, replies, rng, measured=Room.measured):
        rssi_dbm, phase_deg = measured(room, replies, rng)
        return rssi_dbm, (sign * phase_deg + 180 * (rng.random(len(replies)) < 0.16)) % 360

    monkeypatch.setattr(Room, "measured", with_jumps)
    file = reference_data / "rooms/warehouse.npz"
    places = np.load(file)["tag_points_m"][:8].tolist()
    tags = [Tag(f"{n:024X}", tuple(place)) for n, place in enumerate(places)]
    found, real_deg, stated_deg = calibrated_in(tmp_path, HALL, tags, channel_file=str(file))
    assert found.phase_used
    assert real_deg < 5
    assert 0.5 < stated_deg / real_deg < 2
    assert ["multipath" in warning for warning in found.warnings] == [True]


@pytest.mark.heavy
def test_an_unknown_room_widens_the_stated_error_and_a_known_one_does_not(tmp_path):
    _, real_deg, stated_deg = calibrated_in(tmp_path, HALL, NEAR, box=BOX)
    assert real_deg > 2
    assert 0.5 < stated_deg / real_deg < 2
    knowing = HALL.changed(channel={"model": "room", "room": BOX})
    found, real_deg, stated_deg = calibrated_in(tmp_path, knowing, NEAR)
    assert max(real_deg, stated_deg) < 0.4
    assert not found.warnings


def test_a_lone_tag_does_not_claim_to_be_exact(tmp_path):
    _, real_deg, stated_deg = calibrated_in(tmp_path, HALL, NEAR[:1], box=BOX)
    assert 0.5 < stated_deg / real_deg < 2


def test_fading_is_not_taken_for_a_common_gain(tmp_path):
    found, *_ = calibrated_in(tmp_path, HALL, NEAR, fading_k_db=10)
    assert ["something that moves" in warning for warning in found.warnings] == [True]
    true_db = to_db(np.abs(Room(HALL, NEAR, RoomSettings(**ROOM), 0).element_gains) ** 2)
    assert np.mean(found.gain_db) == pytest.approx(true_db.mean(), abs=0.5)


@pytest.mark.heavy
def test_a_mirrored_array_is_told_from_multipath(tmp_path):
    found, *_ = calibrated_in(tmp_path, HALL, NEAR, box=BOX, mirrored=True)
    assert "mirrored array" in found.warnings[0]


@pytest.mark.parametrize(("conditions", "version"), [({}, 1), ({"lo_hz": 915e6}, 2)])
def test_the_file_has_the_oldest_format_that_holds_it(tmp_path, conditions, version):
    made = Calibration(frequency_mhz=915, gain_db=[0], phase_deg=[0], conditions=conditions)
    made.save(tmp_path / "c.json")
    document = json.loads((tmp_path / "c.json").read_text())
    assert (document["format"], "conditions" in document) == (version, bool(conditions))
    assert load_calibration(tmp_path / "c.json").conditions == conditions
