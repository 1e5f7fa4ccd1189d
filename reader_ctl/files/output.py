"""Writing results: never over existing ones unasked, and never half."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from reader_ctl.errors import InputError, ReaderCtlError


def claim(path: Path, force: bool, keep: Iterable[str | Path] = ()) -> None:
    """Check that `path` may be written, and is no input in `keep`. Call it before long work."""
    if any(path.resolve() == Path(kept).resolve() for kept in keep):
        raise InputError(f"{path}: this is the input; choose another name for the output")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name a file")
    if path.exists() and not force:
        raise InputError(f"{path}: exists already; choose another name, or add --force")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: its folder cannot be made: {error.strerror}") from error
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its folder is not writable")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` once the block ends well."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise ReaderCtlError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str, force: bool) -> None:
    claim(path, force)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
