"""Warnings about a device that would otherwise come with every dwell."""

import logging

_MOST = 50

log = logging.getLogger(__name__)


class WarnOnce:
    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, warning: str) -> None:
        if warning not in self._given and len(self._given) < _MOST:
            self._given.add(warning)
            log.warning("%s", warning)
