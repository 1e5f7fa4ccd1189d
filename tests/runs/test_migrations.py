import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from reader_ctl import campaign, load_reads
from reader_ctl.errors import ReaderCtlError
from reader_ctl.runs import migrations
from reader_ctl.runs.records import DwellLog, Frames, Read
from reader_ctl.runs.run import load_run
from reader_ctl.runs.schema import FORMAT, SCHEMA, format_of
from reader_ctl.runs.steering import Steering
from reader_ctl.runs.writer import RunWriter

RELEASED = Path(__file__).parents[1] / "files" / "format-1" / "run.db"


@pytest.fixture
def run(tmp_path):
    return Path(shutil.copyfile(RELEASED, tmp_path / "run.db"))


def layout(database):
    tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master")]
    return {
        (table, pragma): database.execute(f"PRAGMA {pragma}({table})").fetchall()
        for table in tables
        for pragma in ("table_info", "foreign_key_list")
    }


def test_reading_leaves_a_released_run_as_it_is(run):
    loaded = load_run(run)
    with closing(RunWriter(run)) as writer:
        assert writer.totals().reads == len(loaded.reads) > 0
    assert loaded.reads["antenna"].isna().all()
    assert run.read_bytes() == RELEASED.read_bytes()
    assert list(run.parent.iterdir()) == [run]


@pytest.mark.parametrize("endings", [("", "-wal"), ("",)])
def test_a_killed_run_opens_in_a_read_only_folder(run, tmp_path, monkeypatch, caplog, endings):
    (archive := tmp_path / "archive").mkdir()
    with closing(sqlite3.connect(run, isolation_level=None)) as database:
        database.executescript(
            "DELETE FROM events WHERE kind = 'end'; PRAGMA journal_mode = WAL;"
            "UPDATE reads SET rssi_dbm = -7"
        )
        for ending in endings:
            shutil.copyfile(f"{run}{ending}", archive / f"run.db{ending}")
    monkeypatch.setattr("os.access", lambda *_: False)  # No permission stops root.
    loaded = load_run(archive / "run.db")
    assert len(list(archive.iterdir())) == len(endings)
    assert loaded.reads["rssi_dbm"].eq(-7).all() == ("-wal" in endings)
    assert ("copied without run.db-wal" in caplog.text) == ("-wal" not in endings)


def test_a_migrated_run_has_the_layout_of_a_new_one_and_all_its_data(run):
    before = load_run(run)
    with closing(sqlite3.connect(run)) as old, closing(sqlite3.connect(":memory:")) as new:
        migrations.migrate(old)
        new.executescript(SCHEMA)
        assert layout(old) == layout(new) and format_of(old) == FORMAT
    after = load_run(run)
    pd.testing.assert_frame_equal(before.reads, after.reads)
    pd.testing.assert_frame_equal(before.dwells, after.dwells)
    assert (before.tags, before.events) == (after.tags, after.events)


def test_a_failed_migration_leaves_the_file_as_it_was(run, monkeypatch):
    step = migrations.MIGRATIONS[FORMAT]
    failing = replace(step, statements=(*step.statements, "SELECT * FROM nowhere"))
    monkeypatch.setitem(migrations.MIGRATIONS, FORMAT, failing)
    with closing(RunWriter(run)) as writer, pytest.raises(ReaderCtlError, match="nowhere"):
        writer.add_event("start", 0)
    assert run.read_bytes() == RELEASED.read_bytes()


def test_a_migration_that_is_killed_halfway_is_undone(run, tmp_path):
    with closing(sqlite3.connect(run, isolation_level=None)) as database:
        database.executescript("PRAGMA cache_size = 1; BEGIN")
        for step in migrations.MIGRATIONS.values():
            for statement in step.statements:
                database.execute(statement)
        for ending in ("", "-journal"):
            shutil.copyfile(f"{run}{ending}", tmp_path / f"killed.db{ending}")
    killed = tmp_path / "killed.db"
    assert killed.read_bytes() != RELEASED.read_bytes()
    assert len(load_run(killed).dwells) == 16
    assert killed.read_bytes() == RELEASED.read_bytes()


def test_an_unfinished_released_run_resumes_to_the_same_reads(run):
    with closing(sqlite3.connect(run)) as database:
        database.executescript(
            "DELETE FROM reads WHERE dwell > 6; DELETE FROM dwells WHERE id > 6;"
            "DELETE FROM events WHERE kind = 'end'"
        )
    assert load_run(run).status == "killed"
    assert campaign(RELEASED.with_name("plan.toml"), run, resume=True).dwells == 16
    columns = ["dwell", "epc", "rssi_dbm", "phase_deg"]
    pd.testing.assert_frame_equal(load_reads(run)[columns], load_reads(RELEASED)[columns])


@pytest.mark.parametrize("released", ["format-1", "format-2"])
def test_a_released_run_takes_all_that_is_new(run, released):
    shutil.copyfile(RELEASED.parents[1] / released / "run.db", run)
    before = load_run(run)
    number, beams = len(before.dwells), before.codebooks[0][1].beams.take([1])
    beams = beams.through(np.exp(1j * np.arange(beams.sensing.shape[1])))
    read = Read(before.tags[1].epc, 1.5, number, -50, antenna=3)
    frames = Frames(25, 24, 4800, "qpsk", evm_db=-14.5, symbols=(1j, -1))
    log = DwellLog(number, 0, 1, 2, 30, (read,), sensitivity_dbm=-66, frames=(frames,))
    with closing(RunWriter(run)) as writer:
        upload = int(before.dwells.upload[0])
        writer.add_dwell(log, 0, upload, Steering(beams, np.array([3.25]), np.array([True])))
        assert writer.last_dwell() == (number, 2)
    after = load_run(run)
    assert after.dwells["sensitivity_dbm"].iloc[-1] == -66
    assert after.reads[["antenna", "tag"]].iloc[-1].tolist() == [3, 1]
    assert np.flatnonzero(after.steered).tolist() == np.flatnonzero(after.given_up).tolist()
    assert after.margin_db[after.steered].tolist() == [[3.2]]
    assert after.frames.values.tolist()[0][:7] == [number, 0, 25, 24, 4800, "qpsk", -14.5]
    assert after.symbols[0].tolist() == [1j, -1]
    stored = after.dwell_beams(np.array([number, 1]))
    for found, sent in ((stored.sensing, beams.sensing), (stored.comm, beams.comm)):
        assert np.linalg.norm(found[0] - sent[0]) <= 1e-4 * np.linalg.norm(sent[0])
    assert stored.total_power_w[0] <= beams.total_power_w[0]
    assert (stored.sensing[1] == before.uploads[before.dwells.upload[1]].beams.sensing[1]).all()
    assert [a.book.to_document() for a in after.adaptations.values()] == [
        a.book.to_document() for a in before.adaptations.values()
    ]
