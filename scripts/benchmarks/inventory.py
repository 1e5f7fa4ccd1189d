"""How soon an inventory finds the tags, against the limit of the air.

Each case draws its tags and its room from its seed. `heaped` puts two thirds of the tags on a
pallet, 1 m wide, at a random place. The readable tags are those that the room's true channels let
some codeword read. The air's limit is the time that one unbroken dwell needs for as many tags.
"""

import logging
import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random

import numpy as np

from benchmarks._emulated import emulated_rig
from reader_ctl import design_codebook, load_scenario, sweep
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.gen2.inventory import Population
from reader_ctl.gen2.link import Link
from reader_ctl.model.tags import Tag, scatter_tags
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.sim.driver import SimSettings
from reader_ctl_drivers.sim.room import Room

COUNTS = (20, 100, 200, 600, 5000)
SEEDS = 5
SWEEP_DWELL_S = 0.05


@dataclass(frozen=True)
class Result:
    """Times count from the first read, but for `lead_s`, which precedes it, and `total_s`."""

    readable: int
    missed: int
    to_99_s: float
    lead_s: float
    total_s: float


def air_limit_s(link: Link, tags: int, draws: int = 3) -> float:
    """The time to read so many tags in one unbroken dwell that reaches them all."""
    times_s = []
    for seed in range(draws):
        rng = Random(seed)
        reads = Population([96] * tags, rng).inventory(
            link, 0, 0.1 + 0.008 * tags, range(tags), rng, session=2, target="A"
        )
        times_s.append(reads[-1][1])
    return float(np.mean(times_s))


def draw_tags(book: Codebook, count: int, heaped: bool, seed: int) -> tuple[Tag, ...]:
    tags = scatter_tags(book.scenario, count, seed)
    if not heaped:
        return tags
    rng = np.random.default_rng(seed)
    centre = np.array(tags[-1].position_m)
    on_pallet = 2 * count // 3
    places = centre + rng.uniform(-0.5, 0.5, (on_pallet, 3)) * [1, 1, 0]
    pallet = (replace(t, position_m=tuple(p)) for t, p in zip(tags, places.tolist(), strict=False))
    return (*pallet, *tags[on_pallet:])


def take_inventory(book: Codebook, emulation: Emulation, rig: str | Path) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.db"
        tags, seed = emulation.tags, emulation.seed
        sweep(book, path, rig=rig, tags=tags, seed=seed, inventory=True, transmit=True)
        run = load_run(path)
    room = Room.of(emulation)
    beams = next(iter(run.uploads.values())).beams
    frequency_hz = 1e6 * book.scenario.array.frequency_mhz
    is_readable = np.zeros(len(room.epcs), bool)
    for codeword, (sensing, comm) in enumerate(zip(beams.sensing, beams.comm, strict=True)):
        receive = None
        if beams.drive_w is not None:
            receive = sensing / beams.drive_w[codeword] ** 0.5
        elif book.scenario.reader.combiner == "transmit":
            receive = sensing / np.linalg.norm(sensing)
        is_readable |= room.illuminate(sensing, comm, frequency_hz, receive=receive).readable
    readable = [epc for epc, is_so in zip(room.epcs, is_readable, strict=True) if is_so]
    first_s = run.reads.groupby("epc").time_s.min().reindex(readable).fillna(math.inf)
    start_s = run.dwells.start_s.min()
    return Result(
        readable=len(readable),
        missed=int(np.isinf(first_s).sum()),
        to_99_s=np.sort(first_s)[math.ceil(0.99 * len(readable)) - 1] - run.reads.time_s.min(),
        lead_s=run.reads.time_s.min() - start_s,
        total_s=run.dwells.end_s.max() - start_s,
    )


def show(name: str, results: list[Result], link: Link, codewords: int) -> None:
    limits_s = np.array([air_limit_s(link, result.readable) for result in results])
    to_99_s = np.array([result.to_99_s for result in results])
    allowed_s = np.maximum(1.25 * limits_s, codewords * SWEEP_DWELL_S)
    print(
        f"  {name}: limit {limits_s.mean():.2f} s, 99% after {to_99_s.mean():.2f} s "
        f"({(to_99_s / limits_s).mean():.2f} times, worst {(to_99_s / limits_s).max():.2f}), "
        f"on target in {(to_99_s <= allowed_s).sum()} of {len(results)}; "
        f"first read after {np.mean([r.lead_s for r in results]):.2f} s, "
        f"stopped after {np.mean([r.total_s for r in results]):.1f} s, "
        f"missed {sum(r.missed for r in results)} of {sum(r.readable for r in results)}",
        flush=True,
    )


def on_the_simulator(counts: tuple[int, ...] = COUNTS, seeds: int = SEEDS) -> None:
    book = design_codebook("hall-915", "zero-forcing", codewords=12)
    print(f"Simulator: hall-915, {len(book)} codewords, {seeds} seeds")
    for count in counts:
        for heaped in (False, True):
            emulations = (
                Emulation(book.scenario, draw_tags(book, count, heaped, seed), seed)
                for seed in range(seeds)
            )
            results = [take_inventory(book, emulation, "sim") for emulation in emulations]
            name = f"{count} {'heaped' if heaped else 'spread'}"
            show(name, results, SimSettings().link(), len(book))


def through_llrp(counts: tuple[int, ...] = (20, 600, 5000)) -> None:
    """In real time, so with one seed. In the European band the reader keeps to one channel."""
    scenario = load_scenario("four-ports").changed(array={"frequency_mhz": 866.3})
    book = design_codebook(scenario, "ports")
    print("LLRP emulator with requests of 15 ms: four-ports at 866.3 MHz")
    for count in counts:
        for heaped in (False, True):
            tags = draw_tags(book, count, heaped, seed=0)
            emulation = Emulation(scenario, tags, faults=("latency=15",), ports=book)
            with emulated_rig("llrp", emulation) as rig:
                result = take_inventory(book, emulation, rig)
            show(f"{count} {'heaped' if heaped else 'spread'}", [result], Link(), len(book))


def main() -> None:
    logging.disable(logging.WARNING)
    on_the_simulator()
    through_llrp()
    logging.disable(logging.NOTSET)
