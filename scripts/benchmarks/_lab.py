"""What the controller's benchmarks share: a scratch folder, a simulated rig and the program."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

PROGRAM = [sys.executable, "-m", "reader_ctl"]


@contextmanager
def scratch() -> Iterator[Path]:
    """An empty folder, with the library's warnings silenced meanwhile."""
    logging.disable(logging.WARNING)
    try:
        with TemporaryDirectory() as folder:
            yield Path(folder)
    finally:
        logging.disable(logging.NOTSET)


def simulator(folder: Path, **room: Any) -> Path:
    path = folder / "rig.toml"
    path.write_text(tomli_w.dumps({"front_end": {"driver": "sim", "room": room}}))
    return path
