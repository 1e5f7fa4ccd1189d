"""Whole campaigns with users, for the benchmarks of their link."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import tomli_w

from reader_ctl import campaign
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.runs.records import DwellLog

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    """A campaign's dwells, without those that only sounded."""

    dwells: list[DwellLog]

    def total(self, name: str) -> int:
        return sum(getattr(frames, name) for d in self.dwells for frames in d.frames if frames)

    @property
    def span_s(self) -> float:
        return self.dwells[-1].end_s - self.dwells[0].start_s

    @property
    def delays_s(self) -> list[float]:
        """From a dwell's last pilot to the start of the next dwell."""
        pairs = zip(self.dwells, self.dwells[1:], strict=False)
        return [b.start_s - a.pilots[0][-1].time_s for a, b in pairs if a.pilots and a.pilots[0]]


@contextmanager
def noting_dwells() -> Iterator[list[DwellLog]]:
    """A run file keeps no pilots."""
    dwells: list[DwellLog] = []
    original = LocalRig.dwell

    def dwell(rig: LocalRig, *args: Any, **options: Any) -> DwellLog:
        log = original(rig, *args, **options)
        if not log.receptions:
            dwells.append(log)
        return log

    with patch.object(LocalRig, "dwell", dwell):
        yield dwells


def campaign_of(folder: Path, book: Codebook, **keys: Any) -> Outcome:
    book.save(folder / "book.json", force=True)
    plan = {"codebook": "book.json", "rig": "rig.toml", "tags": "tags.csv"}
    (folder / "plan.toml").write_text(tomli_w.dumps(plan | {"reconnect_s": 0} | keys))
    return apart(run_campaign, folder)


def run_campaign(folder: Path) -> Outcome:
    with noting_dwells() as dwells:
        campaign(folder / "plan.toml", folder / "run.db", transmit=True, force=True)
    return Outcome(dwells)


def apart(run: Callable[[Path], T], folder: Path) -> T:
    """In a process of its own, as the emulator has this one's interpreter."""
    with ProcessPoolExecutor(1, get_context("spawn"), logging.disable, (logging.WARNING,)) as host:
        return host.submit(run, folder).result()
