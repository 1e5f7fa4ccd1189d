import json

import numpy as np
import pytest

from lab import simulator, steered, tags_at
from reader_ctl import load_scenario, report, sweep
from reader_ctl.analysis.report.build import build_report
from reader_ctl.model.propagation import channels, user_channels

SCENARIO = load_scenario("lab-915")
BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"}
TAGS = tags_at((2, 60), (3, 90), (4, 75), (3, 110))


def test_a_user_that_falls_short_of_a_free_space_design_is_sent_to_sound(swept):
    clean = build_report([swept(steered(SCENARIO, 4), TAGS)], None, None, False)
    assert "only in free space" in clean.text
    assert "`sound`" not in clean.text
    assert "check of the plumbing" in clean.text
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


def test_a_tracked_run_is_predicted_from_its_soundings_and_shows_their_cost(tmp_path):
    places = [SCENARIO, SCENARIO.changed(users={0: {"angle_deg": 120}})]
    room = SCENARIO.changed(channel={"model": "room", "room": BOX})
    points = np.array([tag.position_m for tag in TAGS])
    np.savez(
        tmp_path / "moves.npz",
        frequency_mhz=915,
        tag_points_m=points,
        tag_channels=channels(room, points),
        user_times_s=[0, 1.5],
        user_points_m=[[s.users[0].point] for s in places],
        user_channels=[user_channels(room.changed(users=list(s.users))) for s in places],
    )
    book, run = steered(SCENARIO, 4, angles_deg=[60, 75, 90, 105]), tmp_path / "r.db"
    rig = simulator(tmp_path, channel_file="moves.npz")
    sweep(book, run, rig=rig, tags=TAGS, sweeps=15, track_users=True)
    found = build_report([run], tmp_path / "r.html", None, False)

    tracking, (user,) = found.data["tracking"], found.data["users"]
    assert [event["reason"] for event in tracking["events"]] == ["start", "sinr"]
    assert tracking["events"][1]["time_s"] == pytest.approx(1.5, abs=0.3)
    assert tracking["cost_s"] == pytest.approx(
        sum(e["cost_s"] for e in tracking["events"]), abs=0.01
    )
    assert 0.9 < user["kept_share"] < 1
    assert found.data["users_predicted_from"] == "sounding"
    for row in found.data["user_sinr"]:
        assert row["predicted_low_db"] - 2 < row["median_db"] < row["predicted_high_db"] + 2
    assert "free space" not in found.text
    assert "low SINR of user 0" in found.text
    assert "low SINR of user 0" in (tmp_path / "r.html").read_text()
    json.dumps(report(run), allow_nan=False)
