"""One writer per run. The lock is SQLite's, on a side file, so it ends with its process."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.output import lock_path
from reader_ctl.runs.schema import lacks_its_log

_MARK = int.from_bytes(b"RCTK")


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_mtime_ns  # An inode's number is soon used again.
    return None


@contextmanager
def writing(run: Path) -> Iterator[None]:
    with _locked(run):
        _refuse_second_name(run)
        remove_stale_locks(run)
        yield


def remove_stale_locks(run: Path) -> None:
    """Those that killed writers left in this run's folder. Other programs' files stay."""
    for path in lock_path(run).parent.glob(".*.lock"):
        other = path.with_name(path.name[1:].removesuffix(".lock") or path.name)
        with suppress(InputError, OSError, sqlite3.Error):
            if path.is_file() and _mark(path) == _MARK:
                with _locked(other):
                    pass


def _refuse_second_name(run: Path) -> None:
    """The lock and SQLite's log go by name, so a hard link would get past both."""
    if run.is_file() and run.stat().st_nlink > 1 and lacks_its_log(run):
        raise InputError(f"{run}: this run is being written under another name; use that")


@contextmanager
def _locked(run: Path) -> Iterator[None]:
    path = lock_path(run)
    while True:
        before = _identity(path)
        try:
            lock = sqlite3.connect(path, timeout=0.3, isolation_level=None)
        except sqlite3.Error as error:
            raise InputError(f"{run}: its folder cannot be written: {error}") from error
        with closing(lock):
            try:
                lock.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.DatabaseError as error:
                busy = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
                cause = "another process is writing this run" if busy else error
                raise InputError(f"{run}: {cause}") from error
            if before is None or _identity(path) != before:
                continue  # The last writer may have removed this file, which then locks nobody out.
            try:
                lock.execute("PRAGMA locking_mode = EXCLUSIVE")  # The lock outlasts the commit.
                with suppress(sqlite3.Error):  # A full disk is told of by the run's own writes.
                    lock.execute(f"PRAGMA application_id = {_MARK}")
                    lock.execute("COMMIT")
                yield
            finally:
                with suppress(PermissionError):  # Windows removes no open file.
                    path.unlink(missing_ok=True)
            return


def _mark(lock_file: Path) -> int:
    """Raises SQLite's error for a busy database while the lock is held."""
    uri = f"{lock_file.as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True, timeout=0)) as lock:
        return int(lock.execute("PRAGMA application_id").fetchone()[0])


def is_being_written(run: Path) -> bool:
    try:
        _mark(lock_path(run))
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False
