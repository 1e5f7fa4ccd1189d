"""The codebook and its JSON file."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from reader_ctl.errors import InputError
from reader_ctl.files.documents import check_format, read_json, validate
from reader_ctl.files.output import write_text
from reader_ctl.files.profiles import PRESETS
from reader_ctl.files.scenario import ScenarioLike as ScenarioLike
from reader_ctl.files.scenario import as_scenario as as_scenario
from reader_ctl.files.sounding import load_sounding
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.arguments import as_path, checked
from reader_ctl.model.beams import Beams, from_pairs, to_pairs
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding

FORMAT = 3
MAX_CODEWORDS = 4096
MAX_BYTES = 300 * MEGABYTE
"""Room for the most codewords, elements and users, and the largest channel file."""
_MAX_WEIGHT = 1000  # √W: a megawatt.

Progress = Callable[[int, int], None]
"""Told the steps done and the steps in all, now and then during long work."""


@dataclass(frozen=True, eq=False)
class Codebook:
    """Beams, the scenario they were made for, and what the method says about them."""

    scenario: Scenario
    beams: Beams
    method: str
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    codeword_diagnostics: tuple[Mapping[str, Any], ...] = ()

    def __len__(self) -> int:
        return len(self.beams)

    @property
    def tracked(self) -> bool:
        """Whether it was designed for `--track-users`, which adds the nulls and users' beams."""
        return self.diagnostics.get("tracked") is True

    def name(self, tracking: bool = False) -> str:
        """The method, which says so if it is a tracked one.

        Args:
            tracking: Whether the run tracked the users.
        """
        return f"tracked {self.method}" if tracking or self.tracked else self.method

    @property
    def _file_format(self) -> int:
        """Older programs would count a dwell that is not meant for a user as that user's outage."""
        is_for_users_alone = ~self.beams.sensing.any(axis=1)
        shares_time = self.method == "time-sharing" and is_for_users_alone.any()
        return FORMAT if self.tracked or shares_time else self.scenario.file_format

    def to_document(self) -> dict[str, Any]:
        notes = self.codeword_diagnostics or ({},) * len(self)
        return {
            "format": self._file_format,
            "kind": "codebook",
            "method": self.method,
            "scenario": self.scenario.model_dump(mode="json", exclude_none=True),
            "diagnostics": dict(self.diagnostics),
            "codewords": [
                {"sensing": to_pairs(sensing), "comm": to_pairs(comm), "diagnostics": dict(note)}
                for sensing, comm, note in zip(
                    self.beams.sensing, self.beams.comm, notes, strict=True
                )
            ],
        }

    @checked
    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write the file, one codeword to a line.

        Args:
            path: The JSON file to write.
            force: Replace a codebook that is there.
        """
        document = self.to_document()
        lines = ",\n".join(json.dumps(c, allow_nan=False) for c in document.pop("codewords"))
        head = json.dumps(document, indent=1, allow_nan=False).removesuffix("\n}")
        write_text(Path(path), f'{head},\n "codewords": [\n{lines}\n]\n}}\n', force)


CodebookLike = Codebook | str | os.PathLike[str]
SoundingLike = Sounding | str | os.PathLike[str]


class _Codeword(BaseModel):
    sensing: list[Any]
    comm: list[Any] = []
    diagnostics: dict[str, Any] = {}


class _Document(BaseModel):
    model_config = ConfigDict(extra="ignore")

    method: str = "unknown"
    scenario: Scenario
    diagnostics: dict[str, Any] = {}
    codewords: list[_Codeword] = Field(min_length=1, max_length=MAX_CODEWORDS)


def codebook_from_document(data: Any, source: object) -> Codebook:
    check_format(data, "codebook", FORMAT, source)
    document = validate(_Document, data, source)
    elements = document.scenario.array.elements
    users = len(document.scenario.users)

    def weights(key: str, shape: tuple[int, ...]) -> Any:
        rows = []
        for index, codeword in enumerate(document.codewords):
            try:
                rows.append(from_pairs(getattr(codeword, key), shape))
                if (np.abs(rows[-1]) > _MAX_WEIGHT).any():
                    raise ValueError(f"a weight is above {_MAX_WEIGHT}; weights are in √W")
            except (ValueError, TypeError, OverflowError) as error:
                raise InputError(f"{source}: codewords[{index}].{key}: {error}") from error
        return np.array(rows)

    beams = Beams(weights("sensing", (elements,)), weights("comm", (users, elements)))
    notes = tuple(codeword.diagnostics for codeword in document.codewords)
    return Codebook(document.scenario, beams, document.method, document.diagnostics, notes)


def load_codebook(path: str | os.PathLike[str]) -> Codebook:
    """Read a codebook file.

    Args:
        path: A file that `design` or `Codebook.save` wrote.

    Returns:
        The codebook, with the scenario that it was made for.
    """
    file = as_path(path, "a codebook or its file")
    if not file.exists() and str(file) in (preset.stem for preset in PRESETS.glob("*.toml")):
        raise InputError(f"{path}: this is a scenario, not a codebook; run `design` first")
    return codebook_from_document(read_json(file, MAX_BYTES), path)


def as_codebook(codebook: CodebookLike) -> Codebook:
    """A codebook itself, or the one in a file."""
    return codebook if isinstance(codebook, Codebook) else load_codebook(codebook)


def with_sounding(scenario: Scenario, sounding: SoundingLike) -> Scenario:
    """The scenario with the users' channels as sounded. A sounding of another set-up is refused."""
    source = "sounding"
    if not isinstance(sounding, Sounding):
        source = str(as_path(sounding, "a sounding or its file"))
        sounding = load_sounding(source)
    try:
        return scenario.changed(sounding=sounding)
    except InputError as error:
        raise InputError(f"{source}: {str(error).partition(': ')[2]}") from error


def check_seed(seed: object) -> None:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed is a whole number from 0 up, not {seed!r}")
