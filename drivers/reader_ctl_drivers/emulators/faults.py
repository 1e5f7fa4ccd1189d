"""The faults that an emulated analog rig can be given, and when each one holds."""

import math
import re
import time
from collections.abc import Collection, Iterable

from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion

DEFAULT_DWELL = 3
BOARD_FAULTS = ("board-unplug", "board-silent", "board-reset", "board-corrupt", "board-split")

# How long those last that heal by themselves, so that a campaign can be seen to recover.
LASTING_S = {"silent": 5.0, "unplug": 2.0, "overheat": 2.0, "no-antenna": 2.0}
_FROM_THE_START = ("busy", "stale-rospec", "streaming", "no-rospec-id", "no-stop-trigger", "split")


class Faults:
    """NAME@N strikes as the reader starts its inventory number N, counted from 0."""

    def __init__(self, written: Iterable[str], known: Collection[str]) -> None:
        self._due: dict[str, int] = {}
        self._struck_s: dict[str, float] = {}
        self._spent: set[str] = set()
        self._inventories = 0
        for fault in written:
            name, at, dwell = (part.strip() for part in fault.lower().partition("@"))
            if name not in known:
                raise InputError(f"--fault {fault}: not for this rig; {suggestion(name, known)}")
            if name in self._due or name in self._struck_s:
                raise InputError(f"--fault {fault}: {name} is given twice")
            if name.removeprefix("board-") in _FROM_THE_START:
                if at:
                    raise InputError(f"--fault {fault}: {name} holds from the start; leave out @")
                self._struck_s[name] = time.monotonic()
            elif at and not re.fullmatch("[0-9]{1,9}", dwell):
                raise InputError(f"--fault {fault}: expected a dwell's number, as in {name}@10")
            else:
                self._due[name] = int(dwell or DEFAULT_DWELL)

    def inventory_starts(self) -> None:
        for name, due in self._due.items():
            if due == self._inventories:
                self._struck_s[name] = time.monotonic()
        self._inventories += 1

    def holds(self, name: str) -> bool:
        if name not in self._struck_s:
            return False
        lasting_s = LASTING_S.get(name.removeprefix("board-"), math.inf)
        return time.monotonic() < self._struck_s[name] + lasting_s

    def once(self, name: str) -> bool:
        """True the first time that it is asked after the fault has struck."""
        if name in self._spent or name not in self._struck_s:
            return False
        self._spent.add(name)
        return True
