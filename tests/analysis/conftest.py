import sqlite3
from contextlib import closing

import pytest

from lab import simulator
from reader_ctl import sweep


@pytest.fixture
def swept(tmp_path):
    """Sweep in a simulated room with these keys, then change the run with some SQL."""

    def run(book, tags, sql="", *, sweeps=3, dwell_ms=80, seed=0, reader=None, **room):
        path, rig = tmp_path / "r.db", simulator(tmp_path, reader, **room)
        sweep(
            book, path, rig=rig, tags=tags, sweeps=sweeps, dwell_ms=dwell_ms, seed=seed, force=True
        )
        with closing(sqlite3.connect(path)) as database:
            database.executescript(sql)
        return path

    return run
