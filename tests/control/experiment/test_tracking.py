"""Following users who move, on channels that no design saw."""

import json
import re

import numpy as np
import pytest

from bench_device import calls
from lab import (
    BOX,
    simulator,
    steered,
    tags_at,
    true_user_channels,
    write_toml,
)
from reader_ctl import (
    DeviceError,
    InputError,
    calibrate,
    campaign,
    design_codebook,
    load_scenario,
    report,
    sweep,
)
from reader_ctl.cli import watch
from reader_ctl.control.remote.live import Publisher
from reader_ctl.control.remote.watching import Watched
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.propagation import channels
from reader_ctl.model.tags import tag_points
from reader_ctl.model.units import to_db
from reader_ctl.runs.export import export_beams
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


def fading(folder, fade_db, settings=None, until_s=1.3):
    """A simulator whose user fades from 0.5 s on."""
    moving_user(folder, [0, 0.5, until_s], settings)
    room = dict(np.load(folder / "room.npz"))
    gains = 10 ** (np.array([0, -fade_db, 0]) / 20)
    room["user_channels"] = room["user_channels"][:1] * gains[:, None, None]
    np.savez(folder / "room.npz", **room)
    return folder / "rig.toml"


def tracked(folder, rig, book=BOOK, **options):
    sweep(book, folder / "r.db", rig=rig, tags=TAGS, track_users=True, force=True, **options)
    return load_run(folder / "r.db")


def plan_for(folder, name="p.toml", **keys):
    BOOK.save(folder / "b.json", force=True)
    (folder / "tags.csv").write_text(tags_csv(TAGS))
    files = {"codebook": "b.json", "rig": "rig.toml", "tags": "tags.csv", "track_users": True}
    return write_toml(folder / name, **files | keys)


def all_beams(run):
    return run.dwell_beams(np.arange(len(run.dwells)))


def test_a_walker_keeps_its_link_and_the_sweep_never_stops(tmp_path):
    walk = {"path_m": [[5, 4]], "start_s": 0.6, "repeat": False}  # Until about 2.7 s.
    rig = simulator(tmp_path, box=BOX, walks=[walk])
    sweep(BOOK, tmp_path / "blind.db", rig=rig, tags=TAGS, sweeps=15)
    assert len(short_dwells(load_run(tmp_path / "blind.db"))) > 20

    run = tracked(tmp_path, rig, sweeps=25)
    assert len(short_dwells(run)) <= 2
    assert not soundings(run)
    assert run.dwells.start_s[1:].tolist() == pytest.approx(
        run.dwells.end_s[:-1].tolist(), abs=1e-5
    )
    assert run.reads.epc[run.reads.dwell.between(20, 40)].nunique() >= 2
    users_w = np.linalg.norm(all_beams(run).comm, axis=(1, 2)) ** 2
    assert users_w[-8:].mean() < users_w[20:40].mean() / 5  # The room is still again.


@pytest.mark.parametrize("change_s", [0.499, 0.501, 0.535])
def test_no_beam_depends_on_the_last_20_ms(tmp_path, change_s):
    steady = tracked(tmp_path, moving_user(tmp_path, [0, 99]), sweeps=4)
    before = all_beams(steady)
    moved = tracked(tmp_path, moving_user(tmp_path, [0, change_s]), sweeps=4)
    export_beams(tmp_path / "r.db", tmp_path / "air.npz", force=False)
    air = np.load(tmp_path / "air.npz")
    same = (air["sensing"] == before.sensing).all(axis=1)
    same &= (air["comm"] == before.comm).all(axis=(1, 2))
    assert same[air["start_s"] - 0.02 < change_s].all()
    assert not same[air["start_s"] - 0.03 > change_s].any()
    assert air["codeword"].tolist() == moved.dwells.codeword.tolist()


@pytest.mark.parametrize("settings", [{}, {"pilots": False}, {"probe": "sinr"}])
def test_a_sudden_move_costs_at_most_two_dwells(tmp_path, settings):
    run = tracked(tmp_path, moving_user(tmp_path, [0, 1], settings), sweeps=10)
    assert 1 <= len(short_dwells(run)) <= 2
    reasons = [event.detail["reason"] for event in soundings(run)]
    assert reasons == (["start", "sinr"] if settings else [])


def test_a_move_during_the_first_sounding_does_not_end_the_run(tmp_path):
    rig = moving_user(tmp_path, [0, 0.035, 0.0351, 0.0352, 0.0353], {"pilots": False})  # By 16°.
    run = tracked(tmp_path, rig)
    assert (len(soundings(run)), short_dwells(run)) == (1, [])


@pytest.mark.parametrize("settings", [{}, {"pilots": False}])
def test_the_margin_rises_with_shortfalls_and_falls_without(tmp_path, monkeypatch, settings):
    honest = Simulator.measure

    def deafened(self, dwell):
        return {0: honest(self, dwell)[0] - (14 if dwell.number < 20 else 0)}

    monkeypatch.setattr(Simulator, "measure", deafened)
    run = tracked(tmp_path, simulator(tmp_path, settings), sweeps=26)
    assert 0 < max(short_dwells(run)) < 14
    assert run.margin_db[16:20].min() > run.margin_db[-4:].max() + 4


@pytest.mark.parametrize("settings", [{}, {"pilots": False}])
@pytest.mark.parametrize("fade_db", [60, 140])
def test_a_faded_user_is_given_up_and_taken_up_again(tmp_path, caplog, settings, fade_db):
    run = tracked(tmp_path, fading(tmp_path, fade_db, settings), sweeps=14)
    given_up = np.flatnonzero(run.given_up)
    assert len(given_up) >= 3
    assert not all_beams(run).comm[given_up].any()
    assert run.reads.dwell.isin(given_up).any()
    assert caplog.text.count("is given up") == 1
    assert max(*given_up, *short_dwells(run)) < 48
    assert run.reads.epc[run.reads.dwell >= 48].nunique() == len(TAGS)


def test_without_pilots_a_walker_does_not_stall_the_run(tmp_path, caplog):
    times_s = np.append(0, 0.1 + np.arange(30) * 0.05)  # For 1.6 s.
    run = tracked(tmp_path, moving_user(tmp_path, times_s, {"pilots": False}), sweeps=20)
    assert caplog.text.count("not one who walks") == 1
    assert len(soundings(run)) < 12
    assert max(short_dwells(run)) < 60


@pytest.mark.parametrize("settings", [{}, {"pilots": False}])
def test_an_unreachable_user_hinders_no_resume_and_no_reconnection(tmp_path, monkeypatch, settings):
    fading(tmp_path, 140, settings, until_s=2.3)
    plan, path = plan_for(tmp_path, sweeps=16), tmp_path / "r.db"
    faults, read = {14: KeyboardInterrupt(), 16: DeviceError("unplugged")}, Simulator.read

    def faulty(self, dwell):
        if dwell.number in faults:
            raise faults.pop(dwell.number)
        return read(self, dwell)

    monkeypatch.setattr(Simulator, "read", faulty)
    with pytest.raises(KeyboardInterrupt):
        campaign(plan, path)
    with pytest.raises(InputError, match="track_users changed"):
        campaign(plan_for(tmp_path, "q.toml", sweeps=16, track_users=False), path, resume=True)
    assert campaign(plan, path, resume=True).gaps == 2
    run = load_run(path)
    assert run.given_up[14:18].all()
    assert (run.user_sinr_db[-4:] >= 10).all()
    assert report(path)["run"]["status"] == "completed"


@pytest.mark.parametrize("settings", [{}, {"pilots": False}])
def test_retunes_power_steps_and_a_calibration(tmp_path, settings):
    room = {"box": BOX, "errors": {"phase_deg": 30, "gain_db": 1.5}, "seed": 1}
    calibrate(HALL, TAGS, rig=simulator(tmp_path, settings, **room), dwells=40).save(
        tmp_path / "c.json"
    )
    keys = {"frequencies_mhz": [903, 927], "power_offsets_db": [0, -6], "calibration": "c.json"}
    campaign(plan_for(tmp_path, **keys), tmp_path / "r.db")
    run = load_run(tmp_path / "r.db")
    assert short_dwells(run) == []
    offsets_db = run.dwells.upload.map(lambda upload: run.uploads[upload].power_offset_db)
    assert to_db(all_beams(run).total_power_w) + 30 == pytest.approx(
        24 + offsets_db.values, abs=0.01
    )
    assert all(s.frequency_mhz in (903, 927) for s in run.soundings.values())


def test_a_baseline_stays_that_baseline(tmp_path):
    rig = simulator(tmp_path, box=BOX)
    book = design_codebook(HALL, "dft", codewords=4)
    run = tracked(tmp_path, rig, book)
    made = all_beams(run).sensing
    cosines = np.vecdot(made, book.beams.sensing) / np.linalg.norm(made, axis=1)
    assert abs(cosines) == pytest.approx(np.linalg.norm(book.beams.sensing, axis=1), rel=1e-6)
    assert short_dwells(run) == []


def test_an_analog_array_is_tracked_from_soundings(tmp_path):
    analog = HALL.changed(array={"analog": {"phase_bits": 6}}, reader={"combiner": "transmit"})
    book = steered(analog, 4, angles_deg=[55, 70, 85, 100])
    run = tracked(tmp_path, simulator(tmp_path, box=BOX), book, sweeps=3)
    assert soundings(run) and short_dwells(run) == [] and len(run.reads)


def test_each_dwell_stays_within_the_limits(tmp_path):
    limits = {"region": "shielded", "max_eirp_dbm": 33}
    room = {"box": BOX, "walks": [{"path_m": [[5, 0]]}]}
    rig = write_toml(
        tmp_path / "rig.toml", limits=limits, front_end={"driver": "sim", "room": room}
    )
    weak = type(BOOK)(HALL, BOOK.beams.scaled(0.25), "robust")
    eirp_dbm = (
        to_db(peak_eirp_w(HALL.array, all_beams(tracked(tmp_path, rig, weak, sweeps=5)))) + 30
    )
    assert 32 < eirp_dbm.max() <= 33


def test_a_refusal_leaves_the_old_run(tmp_path):
    rig, path = moving_user(tmp_path, [0]), tmp_path / "r.db"
    before = tracked(tmp_path, rig).path.read_bytes()
    with pytest.raises(InputError, match="920"):  # The channel file is for 915 MHz.
        campaign(plan_for(tmp_path, frequencies_mhz=[915, 920]), path, force=True)
    assert path.read_bytes() == before


@pytest.mark.heavy
def test_any_size_of_codebook_is_tracked(tmp_path):
    run = tracked(tmp_path, "sim", steered(HALL, 520), dwell_ms=2)
    assert run.steered.sum() == 520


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


def test_watch_shows_the_sinr_and_the_margin_in_time(tmp_path, monkeypatch):
    state = Watched()
    monkeypatch.setattr(
        Publisher,
        "_send",
        lambda self, kind, body: state.take(json.loads(json.dumps({"type": kind, **body}))),
    )
    run = tracked(tmp_path, fading(tmp_path, 140), sweeps=8, publish="0")
    given_up, kept = run.given_up.sum(), (run.user_sinr_db >= 10).sum()
    assert state.summary()["dwells_given_up"] == [given_up]
    view = watch._view(state, "")
    assert f"kept in {kept} of 32 dwells, given up in {given_up}" in view
    assert re.search(r"SINR +[▁-█]+!+ +!*[▁-█]+\n +margin +[▁-█]", view), view
