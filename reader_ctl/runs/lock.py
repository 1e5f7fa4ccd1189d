"""One writer per run. The lock is SQLite's, on a side file, so it ends with its process."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from reader_ctl.errors import InputError


def _lock_path(run: Path) -> Path:
    run = run.resolve()
    return run.with_name(f".{run.name}.lock")


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_mtime_ns  # An inode's number is soon used again.
    return None


@contextmanager
def writing(run: Path) -> Iterator[None]:
    path = _lock_path(run)
    while True:
        before = _identity(path)
        try:
            lock = sqlite3.connect(path, timeout=0.3, isolation_level=None)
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
            if before is None or _identity(path) != before:
                continue  # The last writer may have removed this file, which then locks nobody out.
            try:
                yield
            finally:
                with suppress(PermissionError):  # Windows removes no open file.
                    path.unlink(missing_ok=True)
            return


def is_being_written(run: Path) -> bool:
    try:
        uri = f"{_lock_path(run).as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True, timeout=0)) as lock:
            lock.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False
