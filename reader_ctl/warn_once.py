"""One warning for each cause, however many files, codewords or dwells share it."""

import logging
from collections.abc import Callable, Hashable

_MAX_CAUSES = 50
"""Nobody reads more, and a device that words each fault anew would otherwise fill the memory."""

log = logging.getLogger(__name__)


class WarnOnce:
    """Call it with a message. `tell` gets the first of each cause, and by default logs it."""

    def __init__(self, tell: Callable[[str], None] = log.warning) -> None:
        self._tell = tell
        self._causes: set[Hashable] = set()

    def __call__(self, message: str | None, cause: Hashable = None) -> None:
        """Without a `cause`, the message is its own. An empty message is no warning."""
        cause = message if cause is None else cause
        if message and cause not in self._causes and len(self._causes) < _MAX_CAUSES:
            self._causes.add(cause)
            self._tell(message)
