"""The faults that an emulated reader or board can be given, and when each one holds."""

import math
import re
import time
from collections import Counter
from collections.abc import Collection, Iterable

from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion

DEFAULT_DWELL = 3
BOARD_FAULTS = ("board-unplug", "board-silent", "board-reset", "board-corrupt", "board-split")

# How long those last that heal by themselves, so that a campaign can be seen to recover.
LASTING_S = {"silent": 5.0, "unplug": 2.0, "overheat": 2.0, "no-antenna": 2.0}
_FROM_THE_START = (
    *("busy", "stale-rospec", "streaming", "no-rospec-id", "no-stop-trigger", "split"),
    *("hub", "tls", "atr7000", "asleep", "nano", "m7e", "one-power"),
    *("latency", "bursts", "zebra", "plain-llrp", "rsa-tls", "raw-phase", "ignores-select"),
)
_FROM_THE_FIRST_DWELL = (
    *("late-start", "late-stop", "no-events", "no-start-event", "no-end-event"),
    *("advisory", "full-buffer", "odd-tag"),
)
# Those that take a figure, and its default: milliseconds, a count or dBm.
_FIGURES = {
    "latency": 15,
    "bursts": 100,
    "late-start": 120,
    "late-stop": 120,
    "busy-refusal": 1,
    "lost-command": 1,
    "full-buffer": 8,
    "one-power": 20,
}
_MAX_FIGURE = 60_000


class Faults:
    """NAME=FIGURE@N strikes as the reader is told to start its inventory N, counted from 0."""

    def __init__(self, written: Iterable[str], known: Collection[str]) -> None:
        self._due: dict[str, int] = {}
        self._struck_s: dict[str, float] = {}
        self._figures: dict[str, float] = dict(_FIGURES)
        self._spent: Counter[str] = Counter()
        self.inventories = 0
        for fault in written:
            try:
                self._add(fault.lower(), known)
            except InputError as error:
                raise InputError(f"--fault {fault}: {error}") from None

    def _add(self, fault: str, known: Collection[str]) -> None:
        head, at, dwell = (part.strip() for part in fault.partition("@"))
        name, equals, figure = (part.strip() for part in head.partition("="))
        if name not in known:
            raise InputError(f"not for this rig; {suggestion(name, known)}")
        if name in self._due or name in self._struck_s:
            raise InputError(f"{name} is given twice")
        if equals and name not in _FIGURES:
            raise InputError(f"{name} takes no figure")
        if equals:
            most = 40 if name == "one-power" else _MAX_FIGURE
            if not re.fullmatch(r"[0-9]+(\.[0-9]+)?", figure) or not 1 <= float(figure) <= most:
                raise InputError(
                    f"expected a figure from 1 to {most}, as in {name}={_FIGURES[name]}"
                )
            self._figures[name] = float(figure)
        if name.removeprefix("board-") in _FROM_THE_START:
            if at:
                raise InputError(f"{name} holds from the start; leave out @")
            self._struck_s[name] = time.monotonic()
        elif at and not re.fullmatch("[0-9]{1,9}", dwell):
            raise InputError(f"expected a dwell's number, as in {name}@10")
        else:
            self._due[name] = int(dwell or (0 if name in _FROM_THE_FIRST_DWELL else DEFAULT_DWELL))

    def inventory_starts(self) -> None:
        for name, due in self._due.items():
            if due == self.inventories:
                self._struck_s[name] = time.monotonic()
        self.inventories += 1

    def holds(self, name: str) -> bool:
        if name not in self._struck_s:
            return False
        lasting_s = LASTING_S.get(name.removeprefix("board-"), math.inf)
        return time.monotonic() < self._struck_s[name] + lasting_s

    def figure(self, name: str) -> float:
        """0 unless the fault holds."""
        return self._figures[name] if self.holds(name) else 0

    def once(self, name: str) -> bool:
        """True the first time that it is asked after the fault has struck, or the first few."""
        if name not in self._struck_s:
            return False
        self._spent[name] += 1
        return self._spent[name] <= self._figures.get(name, 1)
