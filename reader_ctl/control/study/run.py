"""Running a study's cases, and writing what came of them."""

import csv
import io
import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

from reader_ctl.codebooks.codebook import Progress
from reader_ctl.control.study.grid import Case, load_cases
from reader_ctl.control.study.journal import Journal
from reader_ctl.control.study.scoring import CHATTY_LOGGERS, METRICS, OK, Outcome, run_case
from reader_ctl.control.study.summary import Row, spoken
from reader_ctl.design.methods import check_ranges
from reader_ctl.design.parallel import cluster, exit_with_parent
from reader_ctl.errors import InputError
from reader_ctl.files.kinds import Kind
from reader_ctl.files.output import claim, write_text
from reader_ctl.files.text import as_cell

OUTPUTS: dict[str, Kind] = {
    "results.csv": "study table",
    "study.html": "study page",
    "curves.pdf": "figure",
    "curves.svg": "figure",
}
_JOURNAL = "cases.jsonl"

log = logging.getLogger(__name__)


def study(
    file: str | Path,
    folder: str | Path,
    *,
    jobs: int = -1,
    dask: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> list[Row]:
    """Design and score every case of a study file. Cases that the folder holds are not redone.

    Args:
        file: The study's TOML file.
        folder: Gets `results.csv`, `study.html`, `curves.pdf` and `curves.svg`.
        jobs: Worker processes, or -1 for one per core.
        dask: The address of a Dask scheduler, whose workers then take the cases.
        force: Start afresh, even if the folder holds cases of another study.
        progress: Called with the cases done and the cases in all.

    Returns:
        The rows of `results.csv`, each as a dictionary.
    """
    check_ranges({"jobs": jobs})
    cases = load_cases(Path(file))
    with cluster(dask):
        journal = _claimed(Path(folder), cases, force)
        _run(cases, journal, -1 if dask else jobs, progress or (lambda done, total: None))

    from reader_ctl.control.study.page import write_page

    rows = [_row(case, journal.outcomes[case.digest]) for case in cases]
    write_text(Path(folder, "results.csv"), _as_csv(rows), force=True)
    write_page(Path(folder), Path(file).stem, cases, rows)
    for status, count in Counter(row["status"].partition(":")[0] for row in rows).items():
        if status != OK:
            log.warning("%d of %d cases: %s; see the column status", count, len(rows), status)
    return rows


def _claimed(folder: Path, cases: Sequence[Case], force: bool) -> Journal:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; a study's output is a folder")
    journal = Journal(folder / _JOURNAL)
    others = journal.outcomes.keys() - {case.digest for case in cases}
    if others and not force:
        raise InputError(
            f"{folder}: holds {len(others)} cases that this study doesn't have, or that another "
            "version made; choose another folder, or add --force to start afresh"
        )
    for name, kind in OUTPUTS.items():
        claim(folder / name, force or not journal.is_new, kind=kind)
    if force or journal.is_new:
        journal.start_afresh()
    return journal


def _run(cases: Sequence[Case], journal: Journal, jobs: int, progress: Progress) -> None:
    due = list({c.digest: c for c in cases if c.digest not in journal.outcomes}.values())
    if journal.outcomes:
        log.info("%d of %d cases were done before.", len(journal.outcomes), len(cases))
    if not due:
        return
    parallel = Parallel(min(jobs, len(due)), return_as="generator_unordered", batch_size=1)
    with _log_levels_restored():
        results = parallel(delayed(_in_worker)(case, os.getpid()) for case in due)
        for done, result in enumerate(results, 1):
            journal.add(*result)
            progress(len(cases) - len(due) + done, len(cases))


def _in_worker(case: Case, parent_pid: int) -> tuple[str, Outcome]:
    exit_with_parent(parent_pid)
    return run_case(case)


@contextmanager
def _log_levels_restored() -> Iterator[None]:
    """A case that runs in this process quietens them."""
    levels = {name: logging.getLogger(name).level for name in CHATTY_LOGGERS}
    try:
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def _row(case: Case, outcome: Outcome) -> Row:
    found = asdict(outcome)
    results = {name: found[name] for name in (*METRICS, "status")}
    return case.values | {"method": case.name, "seed": case.seed} | results


def _as_csv(rows: Sequence[Row]) -> str:
    def cell(value: Any) -> str:
        if value is None:
            return ""
        return as_cell(value) if isinstance(value, str) else spoken(value)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, rows[0]))
    writer.writerows(map(cell, row.values()) for row in rows)
    return text.getvalue()
