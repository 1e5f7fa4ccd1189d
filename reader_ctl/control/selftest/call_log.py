"""The log of calls, messages and warnings that a bundle holds."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from reader_ctl.control.selftest.bench import wire_log

_KEPT_LINES = 3000
"""At each end: the set-up is at the start, and a failure at the end."""
_LONGEST_LINE = 400
_PACKAGES = ("reader_ctl", "reader_ctl_drivers")


class CallLog(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._began_s = time.time()
        self._first: list[str] = []
        self._last: deque[str] = deque(maxlen=_KEPT_LINES)
        self._count = 0

    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.name == wire_log.name else f"{record.levelname.lower()}: "
        line = f"{record.created - self._began_s:9.4f} {level}{record.getMessage()}"
        (self._first if self._count < _KEPT_LINES else self._last).append(line)
        self._count += 1

    def lines(self) -> list[str]:
        left_out = self._count - len(self._first) - len(self._last)
        gap = [f"({left_out} lines left out)"] if left_out else []
        return [*self._first, *gap, *self._last]


def shortened(line: str) -> str:
    return line if len(line) <= _LONGEST_LINE else f"{line[:_LONGEST_LINE]}..."


@contextmanager
def logging_calls() -> Iterator[CallLog]:
    calls = CallLog()
    loggers = [wire_log, *map(logging.getLogger, _PACKAGES)]
    for logger in loggers:
        logger.addHandler(calls)
    wire_log.setLevel(logging.DEBUG)
    try:
        yield calls
    finally:
        wire_log.setLevel(logging.INFO)
        for logger in loggers:
            logger.removeHandler(calls)
