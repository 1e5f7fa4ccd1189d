"""What tracking costs: CPU for each dwell, and the size and the report's memory for eight hours."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks._lab import scratch, simulator
from benchmarks.commands import cost
from reader_ctl import design_codebook, load_scenario, sweep
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.experiment.tracking import Tracker
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.model.tags import scatter_tags

_ROOM = {"people": [{"path_m": [[2.5, 4], [6.5, 3.5], [6, 0.5], [3, 1]]}]}
_DWELLS = 600
_EIGHT_HOURS_DWELLS = 8 * 3600 * 20


def _book(elements: int, users: int, codewords: int) -> Codebook:
    """Of 12 designed codewords, repeated."""
    places = [{"range_m": 5, "angle_deg": 125 - 22 * user, "sinr_db": 10} for user in range(users)]
    scenario = load_scenario("hall-915").changed(array={"elements": elements}, users=places)
    book = design_codebook(scenario, codewords=12, tracked=True)
    beams = book.beams.take(np.arange(codewords) % 12)
    return Codebook(scenario, beams, book.method, book.diagnostics)


def update_ms(book: Codebook, folder: Path) -> float:
    """The median CPU of the tracker for a dwell, from the pilots to the beams within the limits."""
    spent_s: dict[str, list[float]] = {}

    def timed(kind: type, name: str) -> Any:
        method = getattr(kind, name)
        spent = spent_s.setdefault(f"{kind.__name__}.{name}", [])

        def call(*arguments: Any) -> Any:
            began_s = time.thread_time()
            result = method(*arguments)
            spent.append(time.thread_time() - began_s)
            return result

        return patch.object(kind, name, call)

    rig = simulator(folder, **_ROOM)
    sweeps = _DWELLS // len(book)
    with timed(Tracker, "steer"), timed(Tracker, "observe"), timed(LocalRig, "steer"):
        sweep(book, folder / "run.db", rig=rig, sweeps=sweeps, track_users=True, force=True)
    in_rig_s = spent_s["LocalRig.steer"][1:]  # The first is for the pilots before the sweep.
    in_tracker_s = np.add(spent_s["Tracker.steer"], spent_s["Tracker.observe"]) - in_rig_s
    return 1000 * float(np.median(in_tracker_s))


def _repeat(run: Path, times: int) -> None:
    """Append copies of its dwells, later in time, until the run is so many times as long."""
    with closing(sqlite3.connect(run)) as database, database:
        ((dwells, sweeps, span_s),) = database.execute(
            "SELECT count(*), max(sweep) + 1, max(end_s) - min(start_s) FROM dwells"
        )
        steps = {
            "sweeps": {"id": sweeps, "repeat": sweeps},
            "dwells": {"id": dwells, "sweep": sweeps, "start_s": span_s, "end_s": span_s},
            "steering": {"dwell": dwells},
            "frames": {"dwell": dwells},
            "reads": {"dwell": dwells, "time_s": span_s},
        }
        for table, step in steps.items():
            names = [row[1] for row in database.execute(f"PRAGMA table_info({table})")]
            ((last,),) = database.execute(f"SELECT max(rowid) FROM {table}")
            for copy in range(1, times):
                moved = ", ".join(f"{n} + {copy * step[n]}" if n in step else n for n in names)
                database.execute(
                    f"INSERT INTO {table} SELECT {moved} FROM {table} WHERE rowid <= ?", (last,)
                )


def eight_hours(book: Codebook, folder: Path) -> None:
    run = folder / "long.db"
    tags = scatter_tags(book.scenario, 60, 0)
    made = sweep(book, run, rig=simulator(folder, **_ROOM), tags=tags, sweeps=100, track_users=True)
    times = _EIGHT_HOURS_DWELLS // made.dwells
    _repeat(run, times)
    print(f"8 hours, {made.reads * times:,} reads: {run.stat().st_size / 1e6:.0f} MB")
    print(f"its report: {cost(f'report {run.name}', folder)}")


def main() -> None:
    with scratch() as folder:
        for elements, users, codewords in ((8, 1, 12), (8, 1, 300), (16, 4, 12), (16, 4, 300)):
            cpu_ms = update_ms(_book(elements, users, codewords), folder)
            print(f"{elements} elements, {users} users, {codewords} codewords: {cpu_ms:.2f} ms")
        eight_hours(_book(8, 1, 12), folder)
