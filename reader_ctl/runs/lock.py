"""One writer per run. The lock is SQLite's, on a side file, so it ends with its process."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from reader_ctl.errors import InputError


def _lock_path(run: Path) -> Path:
    run = run.resolve()
    return run.with_name(f".{run.name}.lock")


@contextmanager
def writing(run: Path) -> Iterator[None]:
    try:
        lock = sqlite3.connect(_lock_path(run), timeout=0.3, isolation_level=None)
    except sqlite3.Error as error:
        raise InputError(f"{run}: its folder cannot be written: {error}") from error
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            busy = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
            cause = "another process is writing this run" if busy else error
            raise InputError(f"{run}: {cause}") from error
        try:
            yield
        finally:
            lock.close()
            _lock_path(run).unlink(missing_ok=True)


def is_being_written(run: Path) -> bool:
    try:
        uri = f"{_lock_path(run).as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True, timeout=0)) as lock:
            lock.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False
