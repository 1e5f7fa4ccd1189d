"""The paper's designs: what they read, and how long they take."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil

from paper.single_tag import ANGLES_DEG, ELEMENTS, USER_SINRS_DB, reader_limited_from_m, variant
from reader_ctl.codebooks.codebook import Codebook, load_codebook
from reader_ctl.design.paper.benders.codebook import design_benders
from reader_ctl.design.paper.point import design_point
from reader_ctl.design.paper.single_tag.reach import reach_m
from reader_ctl.errors import DesignError
from reader_ctl.files.scenario import load_scenario
from reader_ctl.model.bound.coverage import bound
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario

T = TypeVar("T")
_USERS = (5, 135), (7, 50), (6, 75), (4, 105)  # Range and angle.


def main() -> None:
    logging.getLogger("reader_ctl.design").setLevel(logging.ERROR)
    scenario = load_scenario("paper")
    for elements in ELEMENTS:
        range_m = reader_limited_from_m(variant(scenario, elements))
        print(f"{elements} elements: reader-limited from {range_m:.2f} m")
    _reference_curves(scenario)
    _reach(scenario)
    share, seconds = _timed(partial(bound, scenario, positions=100_000))
    print(f"bound for 100,000 positions: {share:.4f} in {seconds:.2f} s")
    for sector_deg in (1, 2, 5):
        book, seconds, peak_mb = _design_command(sector_deg)
        print(f"{sector_deg}° sectors: {seconds:.1f} s, {peak_mb:.0f} MB, {_closed(book)}")
        print(f"  {_scores(book)}")
    print(f"point targeting: {_scores(design_point(scenario))}")
    _growth(scenario)
    logging.getLogger("reader_ctl.design").setLevel(logging.NOTSET)


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _reference_curves(scenario: Scenario) -> None:
    if not (folder := os.environ.get("READER_CTL_REFERENCE_DATA")):
        print("the authors' curves: not compared, as READER_CTL_REFERENCE_DATA is not set")
        return
    curves = np.genfromtxt(Path(folder, "reach", "max_range_m.csv"), delimiter=",", names=True)
    for method, column in (("joint", "joint"), ("zero-forcing", "zf")):
        steps = [
            np.floor(10 * reach_m(variant(scenario, elements, sinr_db), ANGLES_DEG, method))
            - np.round(10 * curves[f"{column}_m{elements}_sinr{sinr_db}"])
            for elements in ELEMENTS
            for sinr_db in USER_SINRS_DB
        ]
        low, high = np.min(steps) / 10, np.max(steps) / 10
        print(f"{method}, rounded down, less the authors' four curves: {low:.1f} to {high:.1f} m")


def _reach(scenario: Scenario) -> None:
    seconds = np.median([_timed(partial(reach_m, scenario, ANGLES_DEG))[1] for _ in range(5)])
    print(f"reach at 181 angles: {seconds * 1e3:.0f} ms")


def _design_command(sector_deg: float) -> tuple[Codebook, float, float]:
    """The whole command from a cold start, and the peak of its processes' summed memory."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "book.json")
        words = ["design", "paper", "--method", "benders", "--sector-deg", f"{sector_deg}"]
        words = [sys.executable, "-m", "reader_ctl", *words, "--jobs", "2", "-o", str(path)]
        start = time.perf_counter()
        peak = 0
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:
                with suppress(psutil.Error):
                    root = psutil.Process(run.pid)
                    family = [root, *root.children(recursive=True)]
                    peak = max(peak, sum(process.memory_info().rss for process in family))
                time.sleep(0.1)
        seconds = time.perf_counter() - start
        if run.returncode:
            raise subprocess.CalledProcessError(run.returncode, words)
        return load_codebook(path), seconds, peak / 1e6


def _closed(book: Codebook) -> str:
    attained = sum(len(n["covered"]) == n["upper_bound"] for n in book.codeword_diagnostics)
    return (
        f"gap closed in {book.diagnostics['closed_sectors']} of {book.diagnostics['sectors']}, "
        f"by the final vectors in {attained}"
    )


def _scores(book: Codebook) -> str:
    score = coverage(book.scenario, book.beams)
    return f"{len(book)} codewords, read {score.read:.4f}, served {score.served:.4f}"


def _growth(scenario: Scenario) -> None:
    design_benders(scenario.changed(users=[]), jobs=2)  # Starts the workers.
    for elements in (4, 8, 16):
        for count in (1, 2, 4):
            users = [{"range_m": r, "angle_deg": a, "sinr_db": 10} for r, a in _USERS[:count]]
            grown = scenario.changed(array={"elements": elements}, users=users)
            try:
                book, seconds = _timed(partial(design_benders, grown, jobs=2))
                result = f"{seconds:.1f} s, {_closed(book)}"
            except DesignError as error:
                result = str(error)
            print(f"5° sectors, {elements} elements, {count} user(s): {result}", flush=True)
