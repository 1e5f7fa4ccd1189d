"""Breaking into a dwell whose air time is up, for a driver that can't stop by itself."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Cutoff(BaseException):
    """Passes through a driver as Ctrl-C does, after which every driver can mute."""


@contextmanager
def cut_off_after(seconds: float) -> Iterator[None]:
    """Raises `Cutoff` in the block. Only a Unix process's main thread can be broken into."""
    in_main = threading.current_thread() is threading.main_thread()
    if not (in_main and hasattr(signal, "setitimer") and math.isfinite(seconds)):
        yield
        return
    armed = True

    def ring(*_: object) -> None:
        if armed:
            raise Cutoff

    began_s = time.monotonic()
    handler = signal.signal(signal.SIGALRM, ring)
    pending_s = interval_s = 0.0
    try:
        pending_s, interval_s = signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-4))
        yield
    finally:
        armed = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
        if pending_s:  # The calling program's own alarm.
            left_s = pending_s - (time.monotonic() - began_s)
            signal.setitimer(signal.ITIMER_REAL, max(left_s, 1e-4), interval_s)
