"""The report of a tracked run of 8 hours: its memory, its time and the size of its page.

A minute is swept on the simulator, with hall-915, 12 codewords of 50 ms and 60 tags, of which
20 are then taken off the list. Its rows are repeated to fill the 8 hours.
"""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from benchmarks._lab import scratch
from benchmarks.commands import cost
from reader_ctl import design_codebook, load_scenario, sweep
from reader_ctl.model.tags import scatter_tags

HOURS = float(os.environ.get("REPORT_HOURS", "8"))
_SWEEPS, _CODEWORDS = 100, 12


def repeat(run: Path, hours: float) -> None:
    with closing(sqlite3.connect(run)) as database, database:
        ((dwells, span_s),) = database.execute(
            "SELECT count(*), max(end_s) - min(start_s) FROM dwells"
        )
        by_time = dict.fromkeys(("start_s", "end_s", "time_s"), span_s)
        steps = {"sweep": _SWEEPS, "repeat": _SWEEPS, "dwell": dwells, **by_time}
        ids = {"sweeps": _SWEEPS, "dwells": dwells}
        for table in ("sweeps", "dwells", "reads", "steering", "frames"):
            database.execute(f"CREATE TEMP TABLE first_{table} AS SELECT * FROM {table}")
            own = steps | {"id": ids.get(table)}
            names = [row[1] for row in database.execute(f"PRAGMA table_info({table})")]
            cells = ", ".join(f"{n} + :copy * {own[n]}" if own.get(n) else n for n in names)
            database.executemany(
                f"INSERT INTO {table} SELECT {cells} FROM first_{table}",
                ({"copy": copy} for copy in range(1, round(3600 * hours / span_s))),
            )
        # A run keeps the symbols of its first dwells, and then of one in 101.
        database.execute("UPDATE frames SET symbols = NULL WHERE dwell > 101 AND dwell % 101")
        database.execute("DELETE FROM tags WHERE rowid > 40")


def main() -> None:
    site = load_scenario("hall-915")
    book = design_codebook(site, codewords=_CODEWORDS, tracked=True)
    with scratch() as folder:
        run = folder / "run.db"
        sweep(book, run, tags=scatter_tags(site, 60, 0), sweeps=_SWEEPS, track_users=True)
        repeat(run, HOURS)
        with closing(sqlite3.connect(run)) as database:
            ((dwells, reads),) = database.execute(
                "SELECT (SELECT count(*) FROM steering), (SELECT count(*) FROM reads)"
            )
        print(f"{HOURS:g} h, {dwells:,} tracked dwells, {reads:,} reads: ", end="", flush=True)
        print(cost("report run.db", folder))
        print(f"The page has {(folder / 'run.html').stat().st_size / 1e6:.1f} MB.")
