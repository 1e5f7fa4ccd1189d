"""How often `served_in_rooms` holds what is served in ray-traced rooms with obstacles."""

import logging
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks._traced_rooms import scenario_of, traced_room
from reader_ctl import design_codebook, load_scenario, predict
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.errors import ReaderCtlError
from reader_ctl.files.channels import ChannelFile, load_channels
from reader_ctl.model.beams import to_pairs
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding

SEEDS = range(100, 130)  # The random rooms' ranges were chosen on seeds 0 to 23.
SOUNDING_ERROR_DB = -40


def designs(scenario: Scenario, room: ChannelFile) -> Iterator[tuple[str, Codebook, float]]:
    """Twelve codewords with and without a sounding, each with what it serves in the room."""
    truth = scenario.changed(channel={"model": "file", "file": room.table().model_dump()})
    kinds: dict[str, Sounding | None] = {"unsounded" if scenario.users else "sounded": None}
    if scenario.users:
        kinds["sounded"] = Sounding.model_validate(
            {
                "frequency_mhz": room.frequency_mhz,
                "channels": to_pairs(room.user_channels[0]),
                "error_db": [SOUNDING_ERROR_DB] * len(scenario.users),
            }
        )
    for kind, sounding in kinds.items():
        try:
            book = design_codebook(scenario, codewords=12, sounding=sounding)
        except ReaderCtlError as error:
            print(f"no {kind} design: {str(error)[:100]}")
            continue
        found = coverage(truth.with_sounding(sounding), book.beams, positions=20_000, draws=80)
        yield kind, book, found.served


def rooms(folder: Path) -> Iterator[tuple[str, Scenario, ChannelFile]]:
    if data := os.environ.get("READER_CTL_REFERENCE_DATA"):
        warehouse = load_channels(Path(data, "rooms/warehouse.npz"))
        yield "warehouse", load_scenario("hall-915"), warehouse
    for seed in SEEDS:
        try:
            yield f"room {seed}", scenario_of(seed), traced_room(seed, folder)
        except ReaderCtlError as error:
            print(f"room {seed} is left out: {error}")


def main() -> None:
    logging.disable(logging.WARNING)
    results: dict[str, list[tuple[bool, float, float, float]]] = {"sounded": [], "unsounded": []}
    with tempfile.TemporaryDirectory() as folder:
        for name, scenario, room in rooms(Path(folder)):
            for kind, book, served in designs(scenario, room):
                start_s = time.process_time()
                found = predict(book)
                cpu_s = time.process_time() - start_s
                assert found.served_in_rooms
                low, high = found.served_in_rooms
                print(
                    f"{name}, {kind}: {found.served:.2f} predicted, {low:.2f} to {high:.2f} in "
                    f"rooms, {served:.3f} served"
                )
                results[kind].append(
                    (low <= served <= high, high - low, found.served - served, cpu_s)
                )
    for kind, rows in results.items():
        held, width, excess, cpu = np.array(rows).T
        print(
            f"{kind}: held in {held.sum():.0f} of {len(held)}; width {np.median(width):.2f}, "
            f"at most {width.max():.2f}; free space is {np.median(excess):.2f} too high, at most "
            f"{excess.max():.2f}; a prediction takes {np.median(cpu):.2f} s of CPU"
        )
