"""Keeping keys and passwords out of a bundle."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

REMOVED = "(removed)"
_SECRET_WORD = r"pass(?:word|wd|phrase)?(?![a-z])|pwd|secret|token|credential|(?<![a-z])key|apikey"
_SECRET_KEY = re.compile(_SECRET_WORD, re.I)
_IN_TEXT = re.compile(
    rf"""(?:{_SECRET_WORD})\w*=([^\s,;&'"]+)"""  # As in SoapySDR's args, or a URL's query.
    r"|://[^\s/:@]*:([^\s/@]+)@",
    re.I,
)
_SHORTEST_SECRET = 4
"""A shorter one is removed under its key only: it would be found all over the text."""


class Redactor:
    """Learns the secrets of a rig file, and then removes them wherever they turn up."""

    def __init__(self, rig_file: Mapping[str, Any]) -> None:
        secrets = {secret for secret in _secrets(rig_file) if len(secret) >= _SHORTEST_SECRET}
        spellings = {spelling for secret in secrets for spelling in _spellings(secret)}
        self._spellings = sorted(spellings, key=len, reverse=True)

    def text(self, text: str) -> str:
        for spelling in self._spellings:
            text = text.replace(spelling, REMOVED)
        return text

    def value(self, value: Any) -> Any:
        """A JSON value without them."""
        if isinstance(value, Mapping):
            return {
                key: REMOVED if _SECRET_KEY.search(key) else self.value(item)
                for key, item in value.items()
            }
        if isinstance(value, list | tuple):
            return [self.value(item) for item in value]
        return self.text(value) if isinstance(value, str) else value


def _secrets(value: Any, is_secret: bool = False) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _secrets(item, is_secret or bool(_SECRET_KEY.search(key)))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets(item, is_secret)
    elif is_secret and not isinstance(value, bool):
        yield str(value)
    elif isinstance(value, str):
        yield from (named or in_url for named, in_url in _IN_TEXT.findall(value))


def _spellings(secret: str) -> list[str]:
    """As text, and as a log of bytes shows it."""
    in_hex = [secret.encode().hex(), secret.encode().hex(" ")]
    return [secret, repr(secret)[1:-1], *in_hex, *(text.upper() for text in in_hex)]
