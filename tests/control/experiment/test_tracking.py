"""Following users who are moved, on channels that no design saw."""

import numpy as np
import pytest

from bench_device import calls
from lab import (
    BOX,
    running,
    simulator,
    steered,
    tags_at,
    true_user_channels,
    wait_until,
    write_toml,
)
from reader_ctl import InputError, campaign, load_scenario, report, sweep
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.propagation import channels
from reader_ctl.model.tags import tag_points
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.sim.driver import Simulator

HALL = load_scenario("hall-915")
BOOK, TAGS = steered(HALL, 4, angles_deg=[55, 70, 85, 100]), tags_at((3, 55), (4, 72), (5, 98))


def moving_user(folder, times_s, settings=None):
    """A simulator whose user is moved by 4° at each of these times but the first."""
    angles_deg = 125 + 4 * (np.arange(len(times_s)) % 5)
    users = ([HALL.users[0].model_dump() | {"angle_deg": a}] for a in angles_deg)
    np.savez(
        folder / "room.npz",
        frequency_mhz=915,
        tag_points_m=tag_points(TAGS),
        tag_channels=channels(HALL, tag_points(TAGS)),
        user_times_s=times_s,
        user_points_m=polar_points(5, angles_deg)[:, None],
        user_channels=[true_user_channels(HALL.changed(users=u), {"box": BOX}) for u in users],
    )
    return simulator(folder, settings, channel_file="room.npz")


def soundings(run):
    return [event for event in run.events if event.kind == "sounding"]


def short_dwells(run):
    return np.flatnonzero(run.user_sinr_db[:, 0] < 10).tolist()


@pytest.mark.parametrize("settings", [{}, {"probe": "sinr"}])
def test_a_move_costs_one_dwell(tmp_path, settings):
    options = {"rig": moving_user(tmp_path, [0, 1], settings), "tags": TAGS, "sweeps": 10}
    sweep(BOOK, tmp_path / "blind.db", **options)
    assert len(short_dwells(load_run(tmp_path / "blind.db"))) >= 20

    assert sweep(BOOK, tmp_path / "r.db", track_users=True, **options).dwells == 40
    run = load_run(tmp_path / "r.db")
    (short,), (first, second) = short_dwells(run), soundings(run)
    assert (first.detail["reason"], second.detail["reason"]) == ("start", "sinr")
    assert (second.detail["dwell"], second.detail["raised"]) == (short + 1, [])
    assert 1 < second.time_s - first.time_s < 1.2
    assert second.detail["cost_s"] > second.detail["air_time_s"] > 0
    used = [run.uploads[run.dwells.upload[n]].sounding for n in (short, short + 1)]
    assert used == list(run.soundings.values())


def test_a_move_during_the_first_sounding_does_not_end_the_run(tmp_path):
    rig = moving_user(tmp_path, [0, 0.035, 0.0351, 0.0352, 0.0353])  # By 16°.
    sweep(BOOK, tmp_path / "r.db", rig=rig, tags=TAGS, track_users=True)
    run = load_run(tmp_path / "r.db")
    assert (len(soundings(run)), short_dwells(run)) == (1, [])


def test_what_a_sounding_cannot_cure_gets_more_power(tmp_path, monkeypatch):
    honest = Simulator.measure
    deafened = lambda self, dwell: {0: honest(self, dwell)[0] - 14}  # noqa: E731
    monkeypatch.setattr(Simulator, "measure", deafened)
    sweep(BOOK, tmp_path / "r.db", tags=TAGS, sweeps=6, track_users=True)
    run = load_run(tmp_path / "r.db")
    assert soundings(run)[1].detail["raised"] == [0]
    assert 0 < max(short_dwells(run)) < 12
    first, *_, last = (upload.beams for upload in run.uploads.values())
    assert np.linalg.norm(last.comm) > 1.2 * np.linalg.norm(first.comm)


def test_a_user_who_walks_does_not_stall_the_run(tmp_path, caplog):
    rig = moving_user(tmp_path, np.append(0, 0.1 + np.arange(30) * 0.05))  # For 1.6 s.
    assert (
        sweep(BOOK, tmp_path / "r.db", rig=rig, tags=TAGS, sweeps=10, track_users=True).dwells == 40
    )
    assert "not one who walks" in caplog.text
    run = load_run(tmp_path / "r.db")
    assert len(soundings(run)) < 12
    assert max(short_dwells(run)) < 36  # Once the user has stopped, it is served again,
    assert soundings(run)[-1].detail["margin_db"] == [0]  # and at no lasting cost.


def test_a_killed_run_resumes_in_the_room_as_it_is_now(tmp_path):
    moving_user(tmp_path, [0, 0.5], {"real_time": True})
    BOOK.save(tmp_path / "b.json")
    (tmp_path / "tags.csv").write_text(tags_csv(TAGS))
    keys = {"codebook": "b.json", "rig": "rig.toml", "tags": "tags.csv", "sweeps": 7}
    plan, path = write_toml(tmp_path / "p.toml", track_users=True, **keys), tmp_path / "r.db"
    with running("campaign", plan, "-o", path) as process:
        wait_until(lambda: "fell short" in process.stderr.readline())
    assert load_run(path).status == "killed"
    with pytest.raises(InputError, match="track_users changed"):
        campaign(write_toml(tmp_path / "q.toml", **keys), path, resume=True)

    assert campaign(plan, path, resume=True).dwells == 28
    run = load_run(path)
    assert [event.detail["reason"] for event in soundings(run)] == ["start", "sinr", "start"]
    assert len(short_dwells(run)) == 1
    assert report(path)["run"]["status"] == "completed"


def test_each_frequency_is_sounded(tmp_path):
    simulator(tmp_path, box=BOX)
    BOOK.save(tmp_path / "b.json")
    (tmp_path / "tags.csv").write_text(tags_csv(TAGS))
    keys = {"codebook": "b.json", "rig": "rig.toml", "tags": "tags.csv", "track_users": True}
    campaign(write_toml(tmp_path / "p.toml", frequencies_mhz=[903, 927], **keys), tmp_path / "r.db")
    run = load_run(tmp_path / "r.db")
    assert [sounding.frequency_mhz for sounding in run.soundings.values()] == [903, 927]
    assert short_dwells(run) == []


def test_adapted_beams_stay_within_the_limits(tmp_path):
    limits = {"region": "shielded", "max_conducted_dbm": 20}
    rig = write_toml(tmp_path / "rig.toml", limits=limits, front_end={"driver": "sim"})
    weak = type(BOOK)(HALL, BOOK.beams.scaled(0.25), "weak")  # Adapting returns it at full power.
    sweep(weak, tmp_path / "r.db", rig=rig, tags=TAGS, track_users=True)
    assert load_run(tmp_path / "r.db").dwells.power_dbm.max() <= 20


@pytest.mark.parametrize(("settings", "cause"), [({}, "no probe"), ({"hops": True}, "reader hops")])
def test_a_rig_that_cannot_be_tracked_is_refused(bench, tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        sweep(BOOK, tmp_path / "r.db", rig=bench(**settings), track_users=True, transmit=True)
    assert "select" not in calls(tmp_path)
    assert not (tmp_path / "r.db").exists()


def test_a_user_without_a_probe_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(Simulator, "measure", lambda self, dwell: {})
    with pytest.raises(InputError, match="no probe reports on user 0"):
        sweep(BOOK, tmp_path / "r.db", rig=simulator(tmp_path, {"probe": "sinr"}), track_users=True)
    assert not (tmp_path / "r.db").exists()
