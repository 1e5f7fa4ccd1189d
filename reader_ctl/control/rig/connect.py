"""From a rig file to a rig."""

from pathlib import Path

from reader_ctl.control.rig.file import assemble, read_rig_file
from reader_ctl.control.rig.interface import Rig
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.errors import InputError
from reader_ctl.files.documents import validate


def load_rig(rig: str | Path, *, transmit: bool = False) -> Rig:
    """The rig that a file describes, or the simulator for "sim". No device is touched yet."""
    file = read_rig_file(rig)
    if file.remote is None:
        return LocalRig(assemble(file, rig), transmit)
    if others := sorted(file.model_fields_set - {"remote"}):
        raise InputError(f"{rig}: {others[0]}: belongs in the server's rig file, not beside remote")
    from reader_ctl.control.remote.client import RemoteRig, RemoteSettings

    return RemoteRig(validate(RemoteSettings, file.remote, rig, "remote"), Path(rig), transmit)
