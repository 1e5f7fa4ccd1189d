"""The files that commit 1e1791b wrote open whole. Those of the first release: tests/runs."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import reader_ctl
from reader_ctl.analysis.calibration.result import load_calibration
from reader_ctl.files.channels import load_channels
from reader_ctl.files.sounding import load_sounding
from reader_ctl.runs.run import load_run
from release_surface import FORMAT_2


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("book.json", reader_ctl.load_codebook),
        ("calibration.json", load_calibration),
        ("sounding.json", load_sounding),
    ],
)
def test_a_document_is_saved_as_it_was_read(name, load, tmp_path):
    load(FORMAT_2 / name).save(tmp_path / name)
    assert json.loads((tmp_path / name).read_text()) == json.loads((FORMAT_2 / name).read_text())


def test_a_channel_file_is_saved_as_it_was_read(tmp_path):
    load_channels(FORMAT_2 / "channels.npz").save(tmp_path / "channels.npz")
    with np.load(FORMAT_2 / "channels.npz") as old, np.load(tmp_path / "channels.npz") as new:
        assert len(old) == 6
        assert all(np.array_equal(old[name], new[name]) for name in old)


def test_a_tracked_run_opens_with_its_soundings_and_is_left_as_it_is(tmp_path):
    path = shutil.copyfile(FORMAT_2 / "run.db", tmp_path / "run.db")
    run = load_run(path)
    assert (len(run.dwells), len(run.reads)) == (16, 90)
    assert len({upload.sounding.channels for upload in run.uploads.values()}) == 2
    reader_ctl.report(path, tmp_path / "run.html")
    assert "simulated" in (tmp_path / "run.html").read_text()
    assert path.read_bytes() == (FORMAT_2 / "run.db").read_bytes()


def test_an_unfinished_tracked_campaign_resumes(tmp_path):
    path = shutil.copyfile(FORMAT_2 / "run.db", tmp_path / "run.db")
    with closing(sqlite3.connect(path)) as database:
        database.executescript(
            "DELETE FROM reads WHERE dwell > 11; DELETE FROM dwells WHERE id > 11;"
            "DELETE FROM events WHERE kind = 'end'"
        )
    before = reader_ctl.load_reads(path)
    assert reader_ctl.campaign(FORMAT_2 / "plan.toml", path, resume=True).dwells == 16
    after = reader_ctl.load_reads(path)
    assert len(after) > len(before)
    assert after.rssi_dbm[: len(before)].tolist() == before.rssi_dbm.tolist()
    assert reader_ctl.report(path)["verdict"]
