import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lab import steered, tags_at
from reader_ctl import load_scenario, report
from reader_ctl.analysis.report.build import build_report
from reader_ctl.model.beams import Beams, beams_to_json
from reader_ctl.runs.steering import Steering

SCENARIO = load_scenario("lab-915")
BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"}
TAGS = tags_at((2, 60), (3, 90), (4, 75), (3, 110))


def test_a_user_that_falls_short_of_a_free_space_design_is_sent_to_sound(swept):
    clean = build_report([swept(steered(SCENARIO, 4), TAGS)], None, None, False)
    assert "only in free space" in clean.text
    assert "`sound`" not in clean.text
    assert "self-consistency check" in clean.text
    short = build_report([swept(steered(SCENARIO, 4), TAGS, box=BOX)], None, None, False)
    (user,) = short.data["users"]
    assert user["kept_share"] == pytest.approx(1 - user["dwells_below"] / 12, abs=1e-6) != 1
    assert short.data["users_predicted_from"] == "free_space"
    assert "`sound`" in short.text


def test_a_room_model_is_not_called_free_space(swept):
    scenario = SCENARIO.changed(channel={"model": "room", "room": BOX})
    found = build_report([swept(steered(scenario, 4), TAGS)], None, None, False)
    assert found.data["users_predicted_from"] == "room"
    assert "free space" not in found.text


def test_a_released_tracked_run_is_predicted_from_its_soundings_which_are_summarised(tmp_path):
    run = shutil.copy(Path(__file__).parents[1] / "files/format-2/run.db", tmp_path)
    found = build_report([Path(run)], None, None, False)
    tracking = found.data["tracking"]
    assert tracking["soundings"] == len(tracking["events"]) == sum(tracking["reasons"].values()) > 0
    costs_s = [event["cost_s"] for event in tracking["events"]]
    assert tracking["cost_s"] == pytest.approx(sum(costs_s), abs=0.01)
    assert found.data["users_predicted_from"] == "sounding"
    for row in found.data["user_sinr"]:
        assert row["predicted_low_db"] - 2 < row["median_db"] < row["predicted_high_db"] + 2
    assert "free space" not in found.text
    assert found.text.count("Tracking took") == 1
    assert "1 for the start" in found.text


@pytest.fixture
def steered_run(swept):
    """Ten sweeps whose upload is all wrong, and whose dwells have the true beams as their own."""
    book = steered(SCENARIO, 4, angles_deg=[60, 75, 90, 110])
    wrong = json.dumps(beams_to_json(Beams(book.beams.sensing[::-1], 0 * book.beams.comm)))
    run = swept(book, TAGS, f"UPDATE uploads SET beams = '{wrong}'", sweeps=10)
    with closing(sqlite3.connect(run)) as database, database:
        for dwell in range(40):
            given_up = np.array([20 <= dwell < 25])
            own = Steering(book.beams.take([dwell % 4]), np.array([dwell / 10]), given_up)
            database.execute("INSERT INTO steering VALUES (?, ?, ?, ?)", (dwell, *own.row()))
    return run


def test_a_tracked_run_is_predicted_from_each_dwells_beams(steered_run, tmp_path):
    found = build_report([steered_run], tmp_path / "r.html", None, False)
    data, (user,) = found.data, found.data["users"]
    assert not data["causes"] + data["verdict"]["missed"]
    assert data["verdict"]["read_rate"] > 0.9
    assert max(abs(row["median_db"]) for row in data["residuals"]["codeword"]) < 1
    assert (user["dwells_below"], user["most_margin_db"]) == (5, 3.9)
    assert user["given_up"] == [pytest.approx({"start_s": 1.6, "end_s": 2.0}, abs=0.05)]
    assert data["predicted"]["outage"] == pytest.approx(5 / 40, abs=0.03)
    assert 0.8 < data["predicted"]["served"] / data["predicted"]["read"] < 0.95
    assert "was given up from 1.6" in found.text
    assert "sent none while it was given up" in found.text
    json.dumps(data, allow_nan=False)


def test_a_long_tracked_run_is_predicted_from_a_sample_and_counted_whole(steered_run, monkeypatch):
    whole = report(steered_run)
    monkeypatch.setattr("reader_ctl.analysis.transmitted.MOST_STEERED_BEAMS", 12)
    monkeypatch.setattr("reader_ctl.analysis.received._DWELLS_AT_ONCE", 3)
    sampled = report(steered_run)
    assert sampled["left_out"] == {"unpredicted_dwells": 28}
    assert sampled["users"] == whole["users"]
    for key in ("reads", "rate", "rssi_dbm"):
        assert [tag[key] for tag in sampled["tags"]] == [tag[key] for tag in whole["tags"]]


def test_goodput_counts_the_gaps_and_poor_cancellation_is_told(swept):
    book = steered(SCENARIO.changed(users={0: {"cancellation_db": 20}}), 4)
    measured = """
        UPDATE frames SET sent = 40, received = 30, payload_bits = 8000, modelled = 0,
            evm_db = -10 - 10 * (dwell % 2), cancellation_db = 12;
        UPDATE dwells SET start_s = 1e9 + id * 0.1 + (id > 5) * 2;
        UPDATE dwells SET end_s = start_s + 0.08;
    """
    found = build_report([swept(book, TAGS, measured)], None, None, False)
    (user,) = found.data["users"]
    assert (user["frames_sent"], user["frames_received"]) == (480, 360)
    assert user["goodput_kbps"] == pytest.approx(96 / 3.18, abs=0.01)
    assert user["goodput_on_air_kbps"] == pytest.approx(100)
    assert user["evm_db"] == pytest.approx(10 * np.log10(0.055), abs=0.01)
    assert [row["evm_db"] for row in found.data["user_sinr"]] == [-10, -20, -10, -20]
    assert "12.0 dB of the sensing signal, less than the scenario's 20 dB" in found.text
    assert "odelled" not in found.text
    assert "Modelled from its SINR" in build_report([swept(book, TAGS)], None, None, False).text


def test_a_dwell_in_which_the_probe_heard_no_frame_is_not_kept(swept):
    deaf = """
        UPDATE frames SET received = 0, payload_bits = 0, evm_db = NULL WHERE dwell < 3;
        UPDATE dwells SET user_sinr_db = NULL WHERE id < 3;
    """
    (user,) = report(swept(steered(SCENARIO, 4), TAGS, deaf))["users"]
    assert (user["dwells"], user["dwells_below"]) == (12, 3)


def test_time_sharing_is_judged_in_the_users_turns_and_by_its_rate(swept):
    book = steered(SCENARIO, 4, angles_deg=[60, 75, 90, 110])
    for_users = np.arange(4) == 3
    sensing, comm = (
        book.beams.sensing * ~for_users[:, None],
        book.beams.comm * for_users[:, None, None],
    )
    found = report(swept(replace(book, beams=Beams(sensing, comm)), TAGS))
    (user,) = found["users"]
    assert (user["kept"], user["dwells"]) == (True, 3)
    assert user["scheduled_share"] == pytest.approx(0.25, abs=0.01)
    sinr = 10 ** (found["user_sinr"][3]["median_db"] / 10)
    assert user["user_rate"] == pytest.approx(np.log2(1 + sinr) / 4, rel=0.05)
    assert found["verdict"]["tags_served"] == found["verdict"]["tags_read"] > 2
    assert not found["causes"]
