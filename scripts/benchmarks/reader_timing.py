"""LLRP readers with slow requests, or that read in bursts, through `sweep` and the diagnosis."""

import logging
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks._emulated import emulated_rig
from benchmarks.readers import MARKED, MARKERS, QUIET
from reader_ctl import design_codebook, sweep
from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.cause import ACCUSATIONS
from reader_ctl.analysis.diagnosis.causes import diagnose
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.model.beams import Beams
from reader_ctl.model.tags import scatter_tags
from reader_ctl.runs.run import load_run

DWELL_MS = 50


def time_reading(ports: bool, powers: tuple[float, ...], sweeps: int = 20) -> str:
    """Tag k answers only on beam k. The time counts from the first dwell to the last."""
    book = Codebook(QUIET, MARKED.scaled(np.array(powers)), "point")
    emulation = Emulation(QUIET, MARKERS, faults=("latency=15",), ports=book if ports else None)
    with emulated_rig("llrp", emulation) as rig:
        path = rig.with_name("run.db")
        sweep(book, path, rig=rig, sweeps=sweeps, dwell_ms=DWELL_MS, transmit=True)
        run = load_run(path)
    dwells = run.dwells
    share = len(dwells) * DWELL_MS / 1e3 / (dwells.end_s.max() - dwells.start_s.min())
    placed = run.reads.query("dwell >= 0")
    beams = placed.epc.map(lambda epc: int(epc, 16)).to_numpy()
    misplaced = (beams != dwells.codeword[placed.dwell].to_numpy()).sum()
    return (
        f"{share:.0%} of the time reading; of {len(run.reads)} reads {misplaced} misplaced and "
        f"{len(run.reads) - len(placed)} unplaced"
    )


def accusations(book: Codebook, seed: int, faults: tuple[str, ...], dead: bool = False) -> set[str]:
    """Of one run, with 8 to 24 tags and 1 to 4 sweeps drawn from the seed."""
    rng = np.random.default_rng(seed)
    tags = scatter_tags(book.scenario, 24 if dead else int(rng.integers(8, 25)), seed)
    radiated = book
    if dead:
        sensing = book.beams.sensing.copy()
        sensing[seed % len(book)] = 0
        radiated = Codebook(book.scenario, Beams(sensing, book.beams.comm), "ports")
    emulation = Emulation(book.scenario, tags, seed, faults=faults, ports=radiated)
    with emulated_rig("llrp", emulation) as rig, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.db"
        sweeps = 4 if dead else int(rng.integers(1, 5))
        sweep(book, path, rig=rig, tags=tags, sweeps=sweeps, dwell_ms=DWELL_MS, transmit=True)
        causes = diagnose(Comparison.of(load_run(path))).causes
    return {cause.kind for cause in causes if cause.kind in ACCUSATIONS}


def bursts(runs: int = 50, dead_runs: int = 8) -> None:
    book = design_codebook("four-ports", "ports")
    blamed: Counter[str] = Counter()
    for seed in range(runs):
        latency = ("latency=15",) if seed % 2 else ()
        blamed.update(accusations(book, seed, ("bursts=100", *latency)))
    print(f"Bursts 100 ms apart, {runs} healthy runs: accused {dict(blamed) or 'nothing'}")
    named = Counter(kind for seed in range(dead_runs) for kind in accusations(book, seed, (), True))
    print(f"A steady reader with one dead port, {dead_runs} runs: accused {dict(named)}")


def latency() -> None:
    print(f"Requests of 15 ms, four beams of {DWELL_MS} ms")
    equal, unequal = (1, 1, 1, 1), (1, 0.7, 0.9, 0.6)
    print(f"  ports: {time_reading(True, unequal)}")
    print(f"  a board, with one power: {time_reading(False, equal)}")
    print(f"  a board, with a power for each beam: {time_reading(False, unequal)}", flush=True)


def main() -> None:
    logging.disable(logging.WARNING)
    latency()
    bursts()
    logging.disable(logging.NOTSET)
