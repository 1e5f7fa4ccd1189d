"""Keeping a link alive while the sweep's own thread is busy elsewhere."""

import threading
from collections.abc import Callable

from reader_ctl.errors import DeviceError


class Heartbeat:
    """Calls `beat` at intervals, under `lock`, until it is stopped or a beat fails.

    Whoever else uses the link holds `lock` meanwhile, and learns of a failure from `check`.
    """

    def __init__(self, interval_s: float, beat: Callable[[], None]) -> None:
        self.lock = threading.RLock()
        self._failure: DeviceError | None = None
        self._stopped = threading.Event()
        threading.Thread(target=self._run, args=(interval_s, beat), daemon=True).start()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        with self.lock:
            self._stopped.set()

    def _run(self, interval_s: float, beat: Callable[[], None]) -> None:
        while not self._stopped.wait(interval_s):
            with self.lock:
                try:
                    if not self._stopped.is_set():
                        beat()
                except DeviceError as error:
                    self._failure = error
                    return
