"""Whole runs with users on both emulated radios. These need an idle machine, as people walk on."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
import tomli_w

from benchmarks._lab import scratch
from benchmarks._users_bench import BOX, CARRIER_HZ, KINDS, LAB, TAGS, Bench, running, with_user
from reader_ctl import campaign, design_codebook, sound
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.files.sounding import SoundingFile
from reader_ctl.model.beams import Beams
from reader_ctl.model.frame import FRAME_S
from reader_ctl.model.tags import scatter_tags
from reader_ctl.model.units import power, to_db
from reader_ctl.runs.records import DwellLog

T = TypeVar("T")
THREE_USERS = LAB.changed(
    users=[{"range_m": 4, "angle_deg": angle, "sinr_db": 10} for angle in (45, 100, 135)]
)
CODEWORDS = 6
_SETTLING_S = 1.0
_WALK_SWEEPS = 8
_WALK_M = [[4.5, 3.5], [6, 1], [3, 1.5]]
_FCC_CHANNELS_MHZ = (902.75 + np.arange(50) / 2).tolist()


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


def tracked(folder: Path, book: Codebook, **keys: Any) -> Outcome:
    book.save(folder / "book.json", force=True)
    plan = {"codebook": "book.json", "rig": "rig.toml", "tags": "tags.csv", "track_users": True}
    (folder / "plan.toml").write_text(tomli_w.dumps(plan | {"reconnect_s": 0} | keys))
    return apart(run_campaign, folder)


def run_campaign(folder: Path) -> Outcome:
    with noting_dwells() as dwells:
        campaign(folder / "plan.toml", folder / "run.db", transmit=True, force=True)
    return Outcome(dwells)


def run_sounding(folder: Path) -> SoundingFile:
    return sound(THREE_USERS, rig=folder / "rig.toml", transmit=True)


def apart(run: Callable[[Path], T], folder: Path) -> T:
    """In a process of its own, as the emulator has this one's interpreter."""
    with ProcessPoolExecutor(1, get_context("spawn"), logging.disable, (logging.WARNING,)) as host:
        return host.submit(run, folder).result()


def on_air_s(bench: Bench, outcome: Outcome) -> float:
    """By the emulated antennas, from the first dwell's start to the last one's end."""
    ahead_s = time.time() - time.monotonic()
    spans_s = np.array(bench.spans_s) + ahead_s
    return float(np.diff(spans_s.clip(outcome.dwells[0].start_s, outcome.dwells[-1].end_s)).sum())


def measure_frames(folder: Path) -> None:
    for region, scenario, keys in (
        ("fcc-902", LAB, {"frequencies_mhz": _FCC_CHANNELS_MHZ, "shuffle": True, "dwell_ms": 100}),
        ("etsi-866", LAB.at_frequency(866.3), {"sweeps": 25, "dwell_ms": 100}),
    ):
        book = design_codebook(scenario, codewords=2, tracked=True)
        emulation = Emulation(scenario, tuple(scatter_tags(scenario, TAGS, 1)), room={"box": BOX})
        for kind in KINDS:
            with running(kind, emulation, folder, limits={"region": region}) as bench:
                outcome = tracked(folder, book, **keys)
            sent, kilobits = outcome.total("sent"), outcome.total("payload_bits") / 1e3
            air_s, reads = on_air_s(bench, outcome), sum(len(d.reads) for d in outcome.dwells)
            print(
                f"{kind}, {region}: {outcome.total('received') / sent:.2%} of {sent} frames, with "
                f"{reads} reads; {kilobits / sent / FRAME_S:.0f} kbit/s over those frames, "
                f"{kilobits / air_s:.0f} over all air time and {kilobits / outcome.span_s:.0f} "
                f"over the wall clock, of which {air_s / outcome.span_s:.0%} is on the air",
                flush=True,
            )


def readable(bench: Bench, book: Codebook) -> set[str]:
    """By this radio and these sensing beams, with no user to spare."""
    with bench.prepared() as loaded:
        loaded.upload(Beams(book.beams.sensing, 0 * book.beams.comm), CARRIER_HZ)
        return {read.epc for n in range(len(book)) for read in loaded.dwell(n, n, 0.05).reads}


def measure_walk(folder: Path) -> None:
    scenario = with_user(cancellation_db=20)
    book = design_codebook(scenario, codewords=CODEWORDS, tracked=True)
    tags = tuple(scatter_tags(scenario, TAGS, 1))
    for speed_m_s in (0.3, 1):
        room = {"box": BOX, "walks": [{"path_m": _WALK_M, "speed_m_s": speed_m_s}]}
        for kind in KINDS:
            with running(kind, Emulation(scenario, tags, room=room), folder) as bench:
                wanted = readable(bench, book)
                whole = tracked(folder, book, sweeps=_WALK_SWEEPS)
            settled_s = whole.dwells[0].start_s + _SETTLING_S
            outcome = Outcome([dwell for dwell in whole.dwells if dwell.start_s > settled_s])
            read = [
                {read.epc for dwell in whole.dwells[n : n + CODEWORDS] for read in dwell.reads}
                for n in range(0, len(whole.dwells), CODEWORDS)
            ]
            share = np.mean([len(epcs & wanted) / len(wanted) for epcs in read])
            dwell_s = np.median([dwell.end_s - dwell.start_s for dwell in outcome.dwells])
            print(
                f"{kind}, {speed_m_s:g} m/s: "
                f"{outcome.total('received') / outcome.total('sent'):.1%} of the frames, and "
                f"{share:.0%} of the {len(wanted)} readable tags in a sweep "
                f"({len(set().union(*read) & wanted)} in all); dwells of "
                f"{dwell_s * 1e3:.0f} ms start {np.median(outcome.delays_s) * 1e3:.0f} ms after "
                "the last pilot",
                flush=True,
            )


def measure_sounding(folder: Path) -> None:
    for kind in KINDS:
        with running(kind, Emulation(THREE_USERS, (), room={"box": BOX}), folder) as bench:
            found = apart(run_sounding, folder)
        true = bench.room.paths(CARRIER_HZ).users
        turns = np.exp(1j * np.angle((true * found.comm.conj()).sum(axis=1, keepdims=True)))
        errors = power(found.comm * turns - true).sum(axis=1) / power(true).sum(axis=1)
        print(
            f"{kind}, sounding three users: {np.diff(bench.spans_s).sum():.3f} s on the air "
            f"({found.air_time_s:.3f} s of dwells), "
            f"and an error of at most {to_db(errors.max()):.0f} dB",
            flush=True,
        )


def main() -> None:
    logging.disable(logging.WARNING)
    with scratch() as folder:
        for measure in (measure_sounding, measure_walk, measure_frames):
            measure(folder)
