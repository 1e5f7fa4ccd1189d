"""A prepared rig, and getting it back after a fault."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from reader_ctl.control.devices import Context
from reader_ctl.control.rig.interface import Rig
from reader_ctl.control.rig.shutdown import shut_down
from reader_ctl.errors import DeviceError

_FIRST_RETRY_S, _SLOWEST_RETRY_S = 0.2, 5.0

log = logging.getLogger(__name__)


class Connection:
    """Prepares an open rig.

    Attributes:
        info: What the rig said of itself when it was last prepared.
    """

    def __init__(self, rig: Rig, context: Context, patience_s: float) -> None:
        self.rig = rig
        self.info = rig.prepare(context)
        self._context = context
        self._began_s = (context.start_s or self.info.now_s) - context.elapsed_s
        self._patience_s = patience_s
        self._give_up_at: float | None = None
        self._retry_s = _FIRST_RETRY_S

    def note_success(self) -> None:
        """Only a logged dwell restores the patience, or a rig that fails at once would loop."""
        self._give_up_at = None

    def reconnect(self, fault: DeviceError, last_end_s: float, tell: Callable[[str], None]) -> None:
        """Returns with the rig prepared again, or raises once the patience is used up."""
        if not self._patience_s:
            raise fault
        if self._give_up_at is None:
            self._give_up_at = time.monotonic() + self._patience_s
            self._retry_s = _FIRST_RETRY_S
            log.warning("%s; reconnecting for up to %g s", fault, self._patience_s)
        elapsed_s = max(last_end_s - self._began_s, 0)
        context = replace(self._context, start_s=last_end_s, elapsed_s=elapsed_s)
        unmuted = False
        while True:
            tell(str(fault))
            # Told at once, as a closed device can no longer say that it wasn't muted.
            if shut_down(self.rig, quiet=unmuted):
                unmuted = True
            left_s = self._give_up_at - time.monotonic()
            if left_s <= 0:
                raise DeviceError(f"{fault} (gave up after {self._patience_s:g} s)") from fault
            time.sleep(min(self._retry_s, left_s))
            self._retry_s = min(2 * self._retry_s, _SLOWEST_RETRY_S)
            try:
                self.rig.open()
                self.info = self.rig.prepare(context)
                return
            except DeviceError as error:
                fault = error
