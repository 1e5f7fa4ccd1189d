"""An emulated reader in a process of its own, as `emulate` runs it."""

import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

import tomli_w

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl_drivers.emulators.analog import analog_rig


def _serve(kind: str, emulation: Emulation, pipe: Connection) -> None:
    with analog_rig(kind, emulation) as virtual:
        path = virtual.folder / "rig.toml"
        path.write_text(tomli_w.dumps({"emulated": True, **virtual.tables}), encoding="utf-8")
        pipe.send(path)
        pipe.recv()


@contextmanager
def emulated_rig(kind: str, emulation: Emulation) -> Iterator[Path]:
    """Gives its rig file, in a folder that lasts as long."""
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=_serve, args=(kind, emulation, theirs), daemon=True)
    server.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        ours.send("stop")
        server.join()
