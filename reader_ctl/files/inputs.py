"""Which files a command has read, so that none of them becomes its output."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_is_input: ContextVar[dict[Path, bool]] = ContextVar("is_input")


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """One command or API call; also a decorator.

    Outside it nothing is remembered, so a session may load a codebook and later save over it.
    """
    token = _is_input.set(_is_input.get({}))
    try:
        yield
    finally:
        _is_input.reset(token)


def note_input(path: Path) -> None:
    _is_input.get({}).setdefault(path.absolute(), True)


def note_output(path: Path) -> None:
    """What a command wrote itself, it may read back and write again."""
    _is_input.get({})[path.absolute()] = False


def is_input(path: Path, others: Iterable[str | Path] = ()) -> bool:
    """Under any name: links of both kinds count."""
    read = [file for file, was_read in _is_input.get({}).items() if was_read]
    for file in (*read, *others):
        with suppress(OSError):
            if path.samefile(file):
                return True
    return False
