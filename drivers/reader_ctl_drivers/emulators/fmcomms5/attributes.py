"""Attributes that hold a number or a word, and refuse what the kernel would."""

from collections.abc import Callable, Sequence
from typing import Any

from reader_ctl_drivers.emulators.fmcomms5.iiod import Attribute


def within(text: str, least: float, most: float) -> float:
    if not least <= (value := float(text.removesuffix("dB"))) <= most:
        raise ValueError(f"{text} is out of range")
    return value


class Settings:
    """Its attributes keep their values in `store[key]`.

    Attributes:
        on_change: Called after each write that may alter what is sent.
    """

    def __init__(self) -> None:
        self.on_change: Callable[[], None] = lambda: None

    def _number(
        self, store: Any, key: Any, least: float, most: float, step: float = 1, form: str = "{:.0f}"
    ) -> Attribute:
        def write(text: str) -> None:
            self._store(store, key, round(within(text, least, most) / step) * step)

        return Attribute(lambda: form.format(store[key]), write)

    def _word(self, store: Any, key: Any, words: Sequence[str]) -> Attribute:
        return Attribute(
            lambda: store[key], lambda text: self._store(store, key, words[words.index(text)])
        )

    def _store(self, store: Any, key: Any, value: object) -> None:
        if store[key] != value:
            store[key] = value
            self.on_change()
