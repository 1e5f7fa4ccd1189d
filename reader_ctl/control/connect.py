"""From a rig file to a rig."""

from pathlib import Path

from reader_ctl.control.local_rig import LocalRig
from reader_ctl.control.rig import Rig
from reader_ctl.control.rig_file import assemble, read_rig_file


def load_rig(rig: str | Path, *, transmit: bool = False) -> Rig:
    """The rig that a file describes, or the simulator for "sim". No device is touched yet."""
    return LocalRig(assemble(read_rig_file(rig), rig), transmit)
