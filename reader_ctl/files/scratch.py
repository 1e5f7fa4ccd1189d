"""Temporary folders. One that a killed process leaves is removed by the next that comes by."""

import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_NAME = re.compile(r"\.reader-ctl-[0-9a-f]{16}\.tmp")
_ABANDONED_AFTER_S = 86_400


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A private folder in `parent`, removed when the block ends."""
    while True:
        folder = parent / f".reader-ctl-{secrets.token_hex(8)}.tmp"
        with ExitStack() as stack:
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            folder.mkdir(0o700)
            # Until it is locked, another process may take it for abandoned.
            if _lock(folder, stack) is not False and folder.is_dir():
                yield folder
                return


def remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(".reader-ctl-*.tmp"):
        with suppress(OSError), ExitStack() as stack:
            if not _NAME.fullmatch(folder.name):
                continue
            free = _lock(folder, stack)
            if free or (free is None and time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_S):
                shutil.rmtree(folder)


def _lock(folder: Path, stack: ExitStack) -> bool | None:
    """Whether we got the lock, which ends with its process. None where folders have no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True
