"""Writing results, and the one rule for what they may replace.

`--force` replaces only an older output of the same kind: never an input, and never a file in use.
An output appears whole or not at all.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.inputs import is_input, note_output
from reader_ctl.files.kinds import Kind, kind_of
from reader_ctl.files.scratch import remove_abandoned, scratch_folder

SIDE_ENDINGS = ("-wal", "-shm", "-journal")
"""SQLite keeps part of a run in files with these endings while it is written, and after a kill."""

_RENAME = "choose another name for the output"


def lock_path(run: Path) -> Path:
    run = _real(run)
    return run.with_name(f".{run.name}.lock")


def claim(
    path: Path, force: bool, keep: Iterable[str | Path] = (), kind: Kind | None = None
) -> None:
    """Refuse now what `replacing` would refuse after the work, and an existing file unless `force`.

    Files that were read count as inputs by themselves. `keep` names those yet to be read.
    Without `kind`, only a run or a foreign file is refused this early.
    """
    folder = _real(path).parent
    try:
        remove_abandoned(folder)
        _check_name(path, keep)
        if lock_path(path).exists() and path.exists():
            # Not opened here: closing it would release the locks of a writer in this process.
            # A run's own writer learns from the lock whether it is in use.
            if kind != "run":
                raise InputError(f"{path}: this run is being written, or was cut off; {_RENAME}")
        elif kind:
            check_kind(path, kind)
        elif path.is_file() and kind_of(path) in (None, "run"):
            check_kind(path, None)
        if path.exists() and not force:
            raise InputError(f"{path}: exists already; choose another name, or add --force")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: it or its folder cannot be made: {error.strerror}") from error
    if not os.access(folder, os.W_OK):
        raise InputError(f"{path}: its folder is not writable")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` once the block ends well, if the rule allows it."""
    target = _real(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(target.parent) as folder:
            scratch = folder / path.name
            yield scratch
            _check_name(path)
            if target.exists():
                check_kind(path, kind_of(scratch))
                with scratch.open("r+b") as file:  # Or a power cut could leave neither version.
                    os.fsync(file.fileno())
            scratch.replace(target)
    except OSError as error:
        raise ReaderCtlError(f"{path}: cannot be written: {error.strerror or error}") from error
    note_output(path)


def write_text(path: Path, text: str, force: bool) -> None:
    claim(path, force)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def check_kind(path: Path, kind: Kind | None) -> None:
    """Refuse to put a file of this kind in the place of one of another."""
    if not path.exists() or not path.stat().st_size:
        return
    if (found := kind_of(path)) is None or found != kind:
        wanted = f"a {kind}{' file' * (kind == 'run')}" if kind else "an output of this command"
        what = f"a {found}, not {wanted}" if found else f"not {wanted}"
        raise InputError(f"{path}: this is {what}, so it is kept even with --force; {_RENAME}")


def _check_name(path: Path, keep: Iterable[str | Path] = ()) -> None:
    if is_input(path, keep):
        raise InputError(f"{path}: this is the input, or a file that it names; {_RENAME}")
    if path.exists() and not path.is_file():
        what = "a folder" if path.is_dir() else "a device or a pipe"
        raise InputError(f"{path}: this is {what}; name a file")
    real = _real(path)
    side = re.fullmatch(rf"(.+)(?:{'|'.join(SIDE_ENDINGS)})|\.(.+)\.lock", real.name)
    if side and (run := real.parent / (side[1] or side[2])).is_file():
        raise InputError(f"{path}: this name belongs to {run.name}; {_RENAME}")


def _real(path: Path) -> Path:
    """Unlike `resolve`, this raises nothing on a loop of links."""
    return Path(os.path.realpath(path))
