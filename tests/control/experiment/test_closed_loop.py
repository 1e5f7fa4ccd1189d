"""The whole loop: through real drivers against emulators, through `serve`, and in the warehouse."""

import numpy as np
import pytest

from benchmarks import rooms, tracking
from lab import (
    BOX,
    await_ready,
    running,
    simulator,
    steered,
    tags_at,
    true_user_channels,
    write_toml,
)
from reader_ctl import calibrate, design_codebook, load_scenario, predict, sound, sweep
from reader_ctl.analysis.sounding.fit import relative_difference
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.model.units import to_db
from reader_ctl.runs.run import load_run

LAB = load_scenario("lab-915")
TAGS, ROOM = tags_at((2, 70), (2.5, 50), (3, 90)), {"box": BOX, "seed": 1}
BLIND = steered(LAB, angles_deg=[50, 70, 90], user_share=0.01)


def sinr_db(run):
    return load_run(run).user_sinr_db[:, 0]


def shape_error_db(truth, found):
    """An emulated probe's gain is known only roughly, so the strength is left out."""
    scaled = found * np.linalg.norm(truth) / np.linalg.norm(found)
    return to_db(relative_difference(truth, scaled)).max()


@pytest.mark.heavy
def test_it_runs_through_pyadi_iio_in_a_box_room(libiio, tmp_path):
    with load_plugin("emulator", "fmcomms5")(Emulation(LAB, TAGS, room=ROOM)) as tables:
        rig = write_toml(tmp_path / "rig.toml", emulated=True, **tables)
        options = {"rig": rig, "tags": TAGS, "transmit": True}
        found = sound(LAB, rig=rig, transmit=True)
        sweep(BLIND, tmp_path / "blind.db", **options)
        tracked = sweep(BLIND, tmp_path / "tracked.db", track_users=True, **options)
    truth = true_user_channels(LAB, ROOM)
    assert (found.origin, found.method) == ("emulated", "amplitude")
    assert shape_error_db(truth, found.comm) < -33
    assert np.linalg.norm(found.comm) == pytest.approx(np.linalg.norm(truth), rel=0.15)
    assert sinr_db(tmp_path / "blind.db").min() < 10 <= sinr_db(tmp_path / "tracked.db").min()
    assert tracked.epcs == 3


@pytest.mark.heavy
def test_an_analog_rigs_two_paths_are_sounded_apart(libiio, tmp_path):
    analog = LAB.changed(array={"analog": {}}, reader={"combiner": "transmit"})
    with load_plugin("emulator", "mercury")(
        Emulation(analog, TAGS, room=ROOM, comm=True)
    ) as tables:
        rig = write_toml(tmp_path / "rig.toml", emulated=True, **tables)
        found = sound(analog, rig=rig, transmit=True)
        book = design_codebook(analog, codewords=4, sounding=found)
        sweep(book, tmp_path / "r.db", rig=rig, tags=TAGS, dwell_ms=200, transmit=True)
    truth = true_user_channels(analog, ROOM)
    assert found.method == "power"
    assert max(shape_error_db(truth, path) for path in (found.comm, found.sensing)) < -28
    assert np.nanmin(sinr_db(tmp_path / "r.db")) >= 10


def test_it_works_through_serve(tmp_path):
    local, remote = simulator(tmp_path, **ROOM), tmp_path / "remote.toml"
    with running("serve", "--rig", local, "--listen", 0, "--rig-out", remote) as server:
        await_ready(server)
        assert sound(LAB, rig=remote) == sound(LAB, rig=local)
        sweep(BLIND, tmp_path / "r.db", rig=remote, tags=TAGS, track_users=True)
    assert sinr_db(tmp_path / "r.db").min() >= 10


@pytest.mark.heavy
def test_a_sounding_serves_the_ray_traced_warehouse(reference_data, tmp_path):
    site, _ = rooms.warehouse(reference_data, tmp_path, seed=100)
    assert site.score(steered(site.scenario))[0] < 0.5
    book = rooms.sounded(site)
    served, outage = site.score(book)
    assert served >= 0.96 and outage <= 0.001
    assert predict(book).served == pytest.approx(served, abs=0.03)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", [101, 102])
def test_the_warehouse_with_less_to_go_on(reference_data, tmp_path, seed):
    site, _ = rooms.warehouse(reference_data, tmp_path, seed)
    book = rooms.sounded(site, probe="sinr")
    assert site.score(book)[0] >= 0.94
    walk, _ = rooms.warehouse(reference_data, tmp_path, seed, file="warehouse-walk.npz")
    tracked = tracking.score(walk, book, seconds=8)
    assert tracked.kept >= 0.97 and tracked.served >= 0.6

    site, reference = rooms.warehouse(reference_data, tmp_path, seed, errors=rooms.ROUGH_ERRORS)
    calibration = calibrate(site.scenario, reference, rig=site.rig())
    assert site.score(rooms.sounded(site, calibration=calibration), calibration)[0] >= 0.95
