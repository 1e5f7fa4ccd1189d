"""The finished cases, a line each, so that a study that is killed loses only those under way."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from reader_ctl.control.study.scoring import Outcome
from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.text import MEGABYTE, read_text

_HEAD = '{"format": 1, "kind": "study"}'
_MAX_BYTES = 100 * MEGABYTE


class Journal:
    """`outcomes` holds them by their case's digest."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.outcomes: dict[str, Outcome] = {}
        self.is_new = not path.is_file() or not path.stat().st_size
        if self.is_new:
            return
        head, *lines = read_text(path, _MAX_BYTES).splitlines()
        if head != _HEAD:
            raise InputError(f"{path}: this is not a study's list of cases; choose another folder")
        for line in lines:
            with suppress(ValueError, TypeError, KeyError):  # Cut off: its case is done again.
                entry = json.loads(line)
                self.outcomes[entry["case"]] = Outcome(**entry["outcome"])

    def start_afresh(self) -> None:
        self.outcomes.clear()
        self._write(_HEAD, "w")

    def add(self, digest: str, outcome: Outcome) -> None:
        self.outcomes[digest] = outcome
        self._write("\n" + json.dumps({"case": digest, "outcome": asdict(outcome)}), "a")

    def _write(self, text: str, mode: str) -> None:
        try:
            with self.path.open(mode, encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise ReaderCtlError(f"{self.path}: cannot be written: {error.strerror}") from error
