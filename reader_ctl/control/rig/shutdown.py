"""Leaving a rig mute on every way out that a process can see coming."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING

from reader_ctl.errors import ReaderCtlError

if TYPE_CHECKING:  # The command line imports this, and --help must not wait for NumPy.
    from reader_ctl.control.rig.interface import Rig

_STOP_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")]
_SUSPEND_SIGNALS = [s for s in signal.Signals if s.name == "SIGTSTP"]

log = logging.getLogger(__name__)


@contextmanager
def _handling(
    numbers: Sequence[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    # Only the main thread gets signals. One that is ignored, as under nohup, stays ignored.
    in_main = threading.current_thread() is threading.main_thread()
    wanted = [s for s in numbers if in_main and signal.getsignal(s) != signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in wanted}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def stoppable() -> Iterator[None]:
    """Within this block SIGTERM and a hang-up act like Ctrl-C, and only the first one counts."""
    stopping = False

    def interrupt(number: int, _: FrameType | None) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            raise KeyboardInterrupt(signal.Signals(number).name)

    with _handling(_STOP_SIGNALS, interrupt):
        yield


def shut_down(rig: "Rig", quiet: bool = False) -> str:
    """Mute and close, undisturbed by signals. Returns what went wrong in muting, if anything."""
    trouble = ""
    with _handling(_STOP_SIGNALS, lambda number, frame: None):
        try:
            rig.mute()
        except ReaderCtlError as error:
            trouble = f"could not mute, so the rig may still be transmitting: {error}"
        try:
            rig.close()
        except ReaderCtlError as error:
            log.debug("could not close: %s", error)
    if trouble and not quiet:
        log.warning("%s", trouble)
    return trouble


@contextmanager
def opened(rig: "Rig") -> Iterator["Rig"]:
    """The rig, open within the block, and muted and closed however the block ends."""
    # Ctrl-Z would freeze the process with a beam on the air.
    suspending = [] if rig.origin == "simulated" else _SUSPEND_SIGNALS
    with stoppable(), _handling(suspending, lambda number, frame: None):
        try:
            rig.open()
            yield rig
        finally:
            shut_down(rig)
