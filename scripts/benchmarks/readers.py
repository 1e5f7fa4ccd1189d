"""The readers on their emulators: agreement, overhead, endurance and faults."""

import logging
import math
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks._emulated import emulated_rig
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.devices import Context
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.rig.interface import Rig
from reader_ctl.design.methods import design_codebook
from reader_ctl.errors import DeviceError
from reader_ctl.files.scenario import load_scenario
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import polar_points, steering
from reader_ctl.model.link import Links
from reader_ctl.model.tags import Tag, scatter_tags, tag_points
from reader_ctl.runs.records import DwellLog
from reader_ctl_drivers.emulators.air import Air
from reader_ctl_drivers.emulators.analog import FAULTS, Tables, analog_rig
from reader_ctl_drivers.emulators.faults import BOARD_FAULTS, DEFAULT_DWELL

SHORT_DWELL_S, DWELL_S = 0.012, 0.05
LAB = load_scenario("lab-915")

# Tag k stands on beam k and in a null of every other, so its EPC tells which beam was on.
QUIET = LAB.changed(channel={"model": "plane"}, errors={"phase_deg": 0, "gain_db": 0}, users=[])
HEADINGS = polar_points(1, np.degrees(np.arccos([0.75, 0.25, -0.25, -0.75])))
MARKERS = tuple(Tag(f"{k:024X}", (4 * x, 4 * y, 0)) for k, (x, y, _) in enumerate(HEADINGS))
MARKED = Beams(
    0.25 * np.exp(-1j * np.angle(steering(QUIET.array, HEADINGS))), np.zeros((4, 0, 4), complex)
)
ENDURED = {
    "llrp": ("late-report@2500", "wrong-clock@5000"),
    "mercury": ("corrupt@2500", "wrong-clock@5000"),
    "m100": ("late-report@2500", "corrupt@5000"),
}

NEED_THEIR_OWN_RIG = ("atr7000", "nano")


@contextmanager
def connected(tables: Tables) -> Iterator[Rig]:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rig.toml"
        path.write_text(tomli_w.dumps({"emulated": True, **tables}), encoding="utf-8")
        with closing(load_rig(path, transmit=True)) as rig:
            yield rig
    logging.disable(logging.NOTSET)


def load(rig: Rig, emulation: Emulation, beams: Beams) -> Beams:
    rig.open()
    rig.prepare(Context(emulation.scenario, emulation.tags))
    return rig.upload(beams, emulation.scenario.array.frequency_mhz * 1e6)


def misplaced(logs: list[DwellLog]) -> int:
    reads = (read for log in logs for read in log.reads)
    return sum(r.dwell is not None and int(r.epc, 16) != logs[r.dwell].codeword for r in reads)


def agreement(kind: str, book: Codebook, ports: bool, rooms: int = 5) -> str:
    margins = []
    reads = []
    scenario = book.scenario
    beams = book.beams
    for seed in range(rooms):
        emulation = Emulation(
            scenario, scatter_tags(scenario, 20, seed), seed, ports=book if ports else None
        )
        with analog_rig(kind, emulation) as virtual, connected(virtual.tables) as rig:
            made = load(rig, emulation, beams)
            heard = [{r.epc for r in rig.dwell(n, n, 0.15).reads} for n in range(len(beams))]
        margins.append(Links(scenario, made, tag_points(emulation.tags)).margin_db)
        reads.append([[tag.epc in epcs for epcs in heard] for tag in emulation.tags])
    pair_db, pair = np.concatenate(margins), np.concatenate(reads)
    return "; ".join(
        f"{what}: read {read[db > 3].sum()} of {(db > 3).sum()} with 3 dB to spare, "
        f"{read[db < -3].sum()} of {(db < -3).sum()} that are 3 dB short"
        for what, db, read in (
            ("tags", pair_db.max(axis=1), pair.max(axis=1)),
            ("tag and codeword pairs", pair_db, pair),
        )
    )


def agreements() -> None:
    print("Against the prediction: 5 rooms of 20 tags, 150 ms dwells")
    rigs = {
        "board, lab-915": (design_codebook(LAB, "zero-forcing", codewords=8), False),
        "four-ports": (design_codebook("four-ports", "ports"), True),
        "Butler matrix, lab-915": (design_codebook(LAB.changed(users=[]), "dft"), True),
    }
    for name, (book, ports) in rigs.items():
        for kind in ("llrp", "mercury") if ports else FAULTS:
            print(f"  {name}, {kind}: {agreement(kind, book, ports)}", flush=True)


def overhead(kind: str, dwells: int = 1000) -> str:
    """Each dwell changes the power."""
    emulation = Emulation(QUIET, MARKERS)
    with emulated_rig(kind, emulation) as path, closing(load_rig(path, transmit=True)) as rig:
        load(rig, emulation, MARKED.scaled(np.array([1, 0.7, 1, 0.7])))
        stamps_s = [time.perf_counter()]
        for number in range(dwells):
            rig.dwell(number, number % 4, SHORT_DWELL_S)
            stamps_s.append(time.perf_counter())
    ms = 1e3 * (np.diff(stamps_s) - SHORT_DWELL_S)
    return f"mean {ms.mean():.2f} ms, median {np.median(ms):.2f}, 99th {np.percentile(ms, 99):.2f}"


def endurance(kind: str, dwells: int = 10_000) -> str:
    emulation = Emulation(QUIET, MARKERS, faults=ENDURED[kind])
    # At random, but never the same twice running, so that a slip by one dwell always shows.
    codewords = np.cumsum(np.random.default_rng(0).integers(1, 4, dwells)) % 4
    with analog_rig(kind, emulation) as virtual, connected(virtual.tables) as rig:
        load(rig, emulation, MARKED)
        logs = [rig.dwell(n, int(codeword), SHORT_DWELL_S) for n, codeword in enumerate(codewords)]
    places = [(read.dwell, log.number) for log in logs for read in log.reads]
    return (
        f"{len(logs):,} dwells, {len(places):,} reads, {misplaced(logs)} misplaced, "
        f"{sum(d is None for d, _ in places)} unplaced, "
        f"{sum(d not in (None, n) for d, n in places):,} late ({', '.join(ENDURED[kind])})"
    )


def fault(kind: str, name: str) -> str:
    """Times count from the start of the dwell in which it strikes, or else from connecting."""
    emulation = Emulation(QUIET, MARKERS, faults=(name,))
    logs: list[DwellLog] = []
    with analog_rig(kind, emulation) as virtual, connected(virtual.tables) as rig:
        struck_s = time.monotonic()
        try:
            load(rig, emulation, MARKED)
            for number in range(8):
                if number == DEFAULT_DWELL:
                    struck_s = time.monotonic()
                logs.append(rig.dwell(number, number % 4, DWELL_S))
        except DeviceError:
            error_s = time.monotonic() - struck_s
        else:
            lost_s = time.monotonic() - struck_s - (len(logs) - DEFAULT_DWELL) * DWELL_S
            return f"goes on, {lost_s:.2f} s slower, {misplaced(logs)} misplaced"
        with ThreadPoolExecutor(1) as beside, suppress(DeviceError):
            watching = beside.submit(muted_at_s, virtual.air)
            rig.mute()
        return (
            f"error after {error_s:.2f} s, array mute after {watching.result() - struck_s:.2f} s, "
            f"{len(logs)} dwells kept"
        )


def muted_at_s(air: Air) -> float:
    end_s = time.monotonic() + 30
    while air.board_is_open and time.monotonic() < end_s:
        time.sleep(0.002)
    return math.inf if air.board_is_open else time.monotonic()


def main() -> None:
    agreements()
    print("Overhead per dwell, for board and reader together")
    for kind in FAULTS:
        print(f"  {kind}: {overhead(kind)}", flush=True)
    print(f"Faults, with default settings and {1e3 * DWELL_S:g} ms dwells")
    cases = [
        (kind, name)
        for kind, names in FAULTS.items()
        for name in names
        if name not in NEED_THEIR_OWN_RIG
    ]
    for kind, name in cases + [("llrp", name) for name in BOARD_FAULTS]:
        print(f"  {kind} {name}: {fault(kind, name)}", flush=True)
    print(f"Endurance, with {1e3 * SHORT_DWELL_S:g} ms dwells and the three rigs at once")
    with ProcessPoolExecutor(len(FAULTS), multiprocessing.get_context("spawn")) as pool:
        for kind, result in zip(FAULTS, pool.map(endurance, FAULTS), strict=True):
            print(f"  {kind}: {result}", flush=True)
