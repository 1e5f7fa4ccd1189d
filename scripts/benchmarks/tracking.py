"""Tracking in rooms that move, scored from the exported beams on the true channels.

The arithmetic here is the benchmark's own. `kept` is the share of the time in dwells through all of
which every user has its SINR. `served` is the share of the places that one sweep reads in such
dwells. Both leave out the first second, and the tags' backscatter at the users.
"""

import os
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import reader_ctl
from benchmarks._lab import scratch
from benchmarks.rooms import CODEWORDS, Site, random_box, tags_at, warehouse
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.frame import PILOT_SHARE
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Bools, Complexes
from reader_ctl.runs.export import export_beams
from reader_ctl_drivers.sim.room import Room, RoomSettings

SEEDS = 5
_STEP_S = 0.002
_BOLTZMANN = 1.380649e-23


@dataclass(frozen=True)
class Score:
    """`served_by_paper` is with the paper's rule at the reader, which asks for 19 dB and not 10."""

    kept: float
    served: float
    served_by_paper: float


def _watts(dbm: float) -> float:
    return float(10 ** (dbm / 10 - 3))


def _noise_w(scenario: Scenario, figure_db: float) -> float:
    thermal_w = _BOLTZMANN * scenario.noise.temperature_k * scenario.noise.bandwidth_mhz * 1e6
    return float(thermal_w * 10 ** (figure_db / 10))


def _keeps(scenario: Scenario, users: Complexes, sensing: Complexes, comm: Complexes) -> bool:
    """`users` (K, U, M) are the channels all through one dwell."""
    for index, user in enumerate(scenario.users):
        received_w = np.abs(users[:, index] @ comm.T) ** 2
        leaked_w = np.abs(users[:, index] @ sensing) ** 2 * 10 ** (-user.cancellation_db / 10)
        others_w = np.delete(received_w, index, axis=1).sum(axis=1)
        unwanted_w = leaked_w + others_w + _noise_w(scenario, user.noise_figure_db)
        if (received_w[:, index] < 10 ** (user.sinr_db / 10) * unwanted_w).any():
            return False
    return True


def _reads(scenario: Scenario, tags: Complexes, sensing: Complexes, comm: Complexes) -> Bools:
    """(2, P) by the scenario's rule and the paper's. Pilots disturb as the users' beams do."""
    tag, reader = scenario.tag, scenario.reader
    gain = (np.abs(tags) ** 2).sum(axis=1)
    total_w = (np.abs(sensing) ** 2).sum() + (np.abs(comm) ** 2).sum()
    sensing_w = np.abs(tags @ sensing) ** 2
    comm_w = (np.abs(tags @ comm.T) ** 2).sum(axis=1) + PILOT_SHARE * total_w * gain / len(sensing)
    awake = sensing_w >= np.maximum(
        _watts(tag.sensitivity_dbm), 10 ** (tag.min_sir_db / 10) * comm_w
    )
    back = tag.backscatter_efficiency * gain
    noise_w = _noise_w(scenario, reader.noise_figure_db)
    sinr = back * sensing_w / (back * (comm_w + _noise_w(scenario, tag.noise_figure_db)) + noise_w)
    least_w = _watts(reader.sensitivity_dbm)
    least_sinr = np.array([[10 ** ((reader.min_sinr_db or 0) / 10)], [least_w / noise_w]])
    return np.asarray(awake & (back * sensing_w >= least_w) & (sinr >= least_sinr))


def score(site: Site, book: Codebook, seconds: float, **settings: Any) -> Score:
    """Sweep among 50 of the site's places, export the beams, and score them on all places."""
    seed = site.room["seed"]
    run = site.folder / "run.db"
    exported = site.folder / "beams.npz"
    listed = tags_at(np.random.default_rng(seed).choice(site.points, 50, replace=False))
    sweeps = int(seconds / 0.05 / len(book))
    rig = site.rig(**settings)
    reader_ctl.sweep(
        book, run, rig=rig, tags=listed, sweeps=sweeps, seed=seed, track_users=True, force=True
    )
    export_beams(run, exported, force=True)
    air = dict(np.load(exported))

    scenario = book.scenario
    frequency_hz = book.scenario.array.frequency_mhz * 1e6
    room = Room(scenario, tags_at(site.points), RoomSettings(**site.room), 0)
    kept, read = [], []
    tags = None
    for start_s, end_s, *beams in zip(
        *map(air.get, ("start_s", "end_s", "sensing", "comm")), strict=True
    ):
        times_s = np.linspace(start_s, end_s, round((end_s - start_s) / _STEP_S) + 1)
        kept.append(_keeps(scenario, room.user_channels(frequency_hz, times_s), *beams))
        if tags is None or site.room.get("people"):
            tags = room.paths(frequency_hz, at_s=(start_s + end_s) / 2).tags
        read.append(_reads(scenario, tags, *beams) & kept[-1])
    late = air["start_s"] >= 1
    by_sweep = np.reshape(read, (sweeps, len(book), 2, -1)).any(axis=1).mean(axis=2)
    return Score(
        float(np.average(kept, weights=late * (air["end_s"] - air["start_s"]))),
        *by_sweep[late[:: len(book)]].mean(axis=0).tolist(),
    )


def _row(name: str, scores: list[Score]) -> None:
    kept, served, by_paper = np.array([astuple(each) for each in scores]).T
    print(
        f"{name:30} kept {kept.mean():.4f} (worst {kept.min():.3f})  "
        f"served {served.mean():.3f} (worst {served.min():.3f})  "
        f"by the paper's rule {by_paper.mean():.3f}",
        flush=True,
    )


def _cancelling(book: Codebook) -> Codebook:
    users = [u.model_dump() | {"cancellation_db": 20} for u in book.scenario.users]
    return replace(book, scenario=book.scenario.changed(users=users))


def warehouses(data: Path, folder: Path, seeds: int = SEEDS) -> None:
    print(f"hall-915, {CODEWORDS} codewords, 50 ms; {seeds} seeds of the design, array and pilots")
    books = [
        reader_ctl.design_codebook("hall-915", codewords=CODEWORDS, tracked=True, seed=seed)
        for seed in range(seeds)
    ]

    def row(name: str, file: str, seconds: float, changed: Callable[[Codebook], Codebook]) -> None:
        sites = (warehouse(data, folder, seed, file=file)[0] for seed in range(seeds))
        _row(name, [score(s, changed(book), seconds) for s, book in zip(sites, books, strict=True)])

    rooms = {"warehouse.npz": 63, "warehouse-person.npz": 13, "warehouse-walk.npz": 14.4}
    for file, seconds in rooms.items():
        row(file, file, seconds, lambda book: book)
        if file != "warehouse.npz":
            row("  with 20 dB of cancellation", file, seconds, _cancelling)


def moving_box(seed: int, folder: Path) -> Site:
    """A random box, with up to three people and a user 0 who starts and stops."""
    site = random_box(seed, folder)
    rng = np.random.default_rng([17, seed])

    def walk(**keys: Any) -> dict[str, Any]:
        range_m = rng.uniform(2, site.scenario.region.max_range_m, 3)
        angle = np.radians(rng.uniform(50, 130, 3))
        path_m = np.column_stack([range_m * np.sin(angle), -range_m * np.cos(angle)])
        return {"path_m": path_m.tolist(), "speed_m_s": rng.uniform(0.5, 1.5), **keys}

    people = [walk() for _ in range(rng.integers(0, 4))]
    user = walk(start_s=rng.uniform(1, 3), pause_s=rng.uniform(0.5, 2))
    return replace(
        site, room=site.room | {"people": people, "walks": [user]}, points=site.points[:500]
    )


def boxes(folder: Path, count: int = 20) -> None:
    print(f"\n{count} random boxes of 12 s: kept / served, and the same with 20 dB of cancellation")
    rows = []
    for seed in range(count):
        site = moving_box(seed, folder)
        book = reader_ctl.design_codebook(site.scenario, codewords=CODEWORDS, tracked=True)
        rows.append((score(site, book, 12), score(site, _cancelling(book), 12)))
        room, scenario = site.room, site.scenario
        print(
            f"  {scenario.array.elements:2} elements, {len(scenario.users)} users, "
            f"{len(room['people'])} people, {room['walks'][0]['speed_m_s']:.1f} m/s, "
            f"{room['box']['walls']:12}",
            "   ".join(f"{each.kept:.3f} / {each.served:.3f}" for each in rows[-1]),
            flush=True,
        )
    _row("all boxes", [row[0] for row in rows])
    _row("  with 20 dB of cancellation", [row[1] for row in rows])


def main() -> None:
    with scratch() as folder:
        if data := os.environ.get("READER_CTL_REFERENCE_DATA"):
            warehouses(Path(data), folder)
        else:
            print("READER_CTL_REFERENCE_DATA is not set, so the warehouse is left out.")
        boxes(folder)
