"""A codebook that tracking adapted in a run of format 2: a JSON Merge Patch on the original."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from reader_ctl.codebooks.codebook import Codebook, codebook_from_document


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The run's codebook number `codebook`, as adapted to its sounding number `sounding`."""

    codebook: int
    sounding: int
    _original: Any = field(repr=False)
    _patch: str = field(repr=False)
    _run: Path = field(repr=False)

    @cached_property
    def book(self) -> Codebook:
        return codebook_from_document(_patched(self._original, json.loads(self._patch)), self._run)


def _patched(old: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    old = old if isinstance(old, dict) else {}
    kept = {key: value for key, value in old.items() if key not in patch}
    return kept | {k: _patched(old.get(k), v) for k, v in patch.items() if v is not None}
