"""`sound` on the simulator, against the channels that the simulated room really has."""

import numpy as np
import pytest

from lab import BOX, simulator, steered, tags_at, true_user_channels, write_toml
from reader_ctl import InputError, ReaderCtlError, calibrate, campaign, load_scenario, sound, sweep
from reader_ctl.analysis.sounding.fit import Measurements, estimate_channel, relative_difference
from reader_ctl.codebooks.codebook import Codebook, with_sounding
from reader_ctl.files.sounding import load_sounding
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sim.driver import Simulator

HALL = load_scenario("hall-915")
ROOM = {"box": BOX, "errors": {"phase_deg": 30, "gain_db": 1.5}, "seed": 1}
THREE = [{"range_m": 4 + i, "angle_deg": 60 + 30 * i, "sinr_db": 5} for i in range(3)]
BOARD = {"array": {"analog": {"phase_bits": 4}}, "reader": {"combiner": "transmit"}}


@pytest.mark.parametrize(
    ("probe", "changes", "method"),
    [
        ("amplitude", {}, "amplitude"),
        ("amplitude", {"users": THREE}, "amplitude"),
        ("amplitude", BOARD, "power"),
        ("sinr", {}, "sinr"),
        ("sinr", {"users": THREE}, "sinr"),
        ("sinr", {"array": {"elements": 2}}, "sinr"),
        ("sinr", BOARD, "sinr"),
    ],
)
def test_the_channels_are_found_within_the_stated_error(tmp_path, probe, changes, method):
    scenario = HALL.changed(**changes)
    rig = simulator(tmp_path, {"probe": "sinr"} if probe == "sinr" else {}, **ROOM)
    truth, real, stated = true_user_channels(scenario, ROOM), [], []
    for seed in range(4):
        found = sound(scenario, rig=rig, seed=seed)
        scale = 1
        if probe == "sinr" and changes is BOARD:  # It says that it can't tell the strength.
            assert "not its strength" in found.warnings[0]
            scale = np.linalg.norm(truth) / np.linalg.norm(found.comm)
        real += [relative_difference(truth, scale * path) for path in (found.comm, found.sensing)]
        stated.append(found.relative_error)
    assert found.method == method
    assert (found.sensing_channels is not None) == (changes is BOARD)
    assert -44 < to_db(float(np.mean(real))) < -33
    assert to_db(float(np.mean(stated))) == pytest.approx(to_db(float(np.mean(real))), abs=4)


@pytest.mark.parametrize("settings", [{}, {"probe": "sinr"}])
def test_the_command_is_brief_on_the_air(cli, tmp_path, settings):
    rig = simulator(tmp_path, settings, **ROOM)
    printed = cli("sound", "hall-915", "--rig", rig, "-o", "s.json", "--json").json
    assert 0.05 < printed["air_time_s"] <= 0.2
    assert (printed["format"], printed["origin"]) == (1, "simulated")
    assert load_sounding("s.json").error_db == tuple(printed["error_db"])


def test_a_sounding_holds_for_one_frequency_and_one_calibration(tmp_path):
    rig, tags = simulator(tmp_path, **ROOM), tags_at((2, 70), (2.5, 50), (3, 90), (2.2, 110))
    calibration = calibrate(HALL, tags, rig=rig, dwells=40)
    other = calibration.model_copy(update={"phase_deg": (0.0,) * 8})
    found = sound(HALL, rig=rig, calibration=calibration)
    corrected = true_user_channels(HALL, ROOM) * calibration.correction()
    assert to_db(relative_difference(corrected, found.comm)) < -35

    book = Codebook(with_sounding(HALL, found), steered(HALL, 3).beams, "steered")
    assert sweep(book, tmp_path / "r.db", rig=rig, tags=tags, calibration=calibration).dwells == 3
    for wrong, cause in ((None, "does not hold without it"), (other, "another calibration")):
        with pytest.raises(InputError, match=cause):
            sweep(book, tmp_path / "wrong.db", rig=rig, calibration=wrong)
    book.save(tmp_path / "b.json")
    calibration.save(tmp_path / "c.json")
    keys = {"codebook": "b.json", "calibration": "c.json", "frequencies_mhz": [915, 920]}
    with pytest.raises(InputError, match="does not hold at 920 MHz"):
        campaign(write_toml(tmp_path / "p.toml", **keys), tmp_path / "wrong.db")
    assert not (tmp_path / "wrong.db").exists()


@pytest.mark.parametrize(
    "reported",
    [
        lambda dwell: 12.0,
        lambda dwell: np.random.default_rng(dwell.number).normal(0, 8),
        lambda dwell: 3.0 if dwell.number % 2 else np.nan,
    ],
    ids=["stuck", "noise", "patchy"],
)
def test_a_probe_that_does_not_follow_the_beams_gives_no_sounding(tmp_path, monkeypatch, reported):
    monkeypatch.setattr(Simulator, "measure", lambda self, dwell: {0: reported(dwell)})
    with pytest.raises(ReaderCtlError, match="Check that its probe hears"):
        sound(HALL, rig=simulator(tmp_path, {"probe": "sinr"}))


def test_other_conditions_are_told(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(Simulator, "conditions", lambda self: {"tx_gain_db": -13.5})
    book = Codebook(with_sounding(HALL, sound(HALL)), steered(HALL, 3).beams, "steered")
    sweep(book, tmp_path / "same.db")
    assert "other conditions" not in caplog.text
    monkeypatch.setattr(Simulator, "conditions", lambda self: {"tx_gain_db": -8.75})
    sweep(book, tmp_path / "other.db")
    assert caplog.text.count("tx_gain_db was -13.5 and is -8.75") == 1


def test_it_obeys_the_transmit_limits(tmp_path, monkeypatch):
    sent, upload = [], Simulator.upload
    monkeypatch.setattr(Simulator, "upload", lambda s, b, hz: sent.append(b) or upload(s, b, hz))
    limits = {"region": "shielded", "max_conducted_dbm": 5}
    sound(HALL, rig=write_toml(tmp_path / "a.toml", limits=limits, front_end={"driver": "sim"}))
    assert max(to_db(beams.total_power_w.max()) for beams in sent) + 30 <= 5 + 1e-6
    rig = write_toml(tmp_path / "b.toml", limits={"region": "fcc-902"}, front_end={"driver": "sim"})
    with pytest.raises(InputError, match="hop"):
        sound(HALL, rig=rig)


@pytest.mark.parametrize(
    ("scale_db", "usable"), [((0, 30), True), ((-5, 10), True), ((12, 40), False)]
)
def test_the_ends_of_a_receivers_scale_are_only_bounds(scale_db, usable):
    rng = np.random.default_rng(1)
    channel, weights = (rng.standard_normal((*n, 2)) @ [1, 1j] for n in [(8,), (96, 2, 8)])
    own, sensing = np.abs(weights @ channel).T
    shown_db = np.clip(20 * np.log10(own / sensing), *scale_db).round()
    data = Measurements(weights, 10 ** (shown_db / 10), np.arange(96) // 24, False)
    assert data.is_off_scale != usable
    if usable:
        found = estimate_channel(data).channels[0] * np.linalg.norm(channel)
        assert to_db(relative_difference(channel, found)) < -28
