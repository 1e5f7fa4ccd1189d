"""The SDR driver beside that of commit 1e1791b, through libiio against the emulated FMComms5.

Unless a row says otherwise, the bench has 35 dB of isolation and 0.13° of phase noise.
"""

import json
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._release import released
from reader_ctl.design.methods import design_codebook
from reader_ctl.files.scenario import load_scenario
from reader_ctl.gen2.tag import Quirks
from reader_ctl.model.beams import Beams, to_pairs
from reader_ctl.model.link import Links
from reader_ctl.model.tags import scatter_tags, tag_points
from reader_ctl.model.units import Bools, Floats, power
from reader_ctl_drivers.emulators.fmcomms5 import bench
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.sim.room import Room, RoomSettings

LAB = load_scenario(Path("lab-915"))
TAGS, CODEWORDS, POLLS = 20, 8, 10_000
ROOMS = 4
MARGIN_DB = 3
# Towards the tags of the bright room, with 3 mW for the user.
BROADSIDE = Beams(np.full((1, 4), 0.24 + 0j), np.array([[[1, -1, 1, -1]]]) * 0.027 + 0j)
Trees = dict[str, dict[str, str]]


def dwells(
    tree: dict[str, str],
    room: Room,
    beams: Beams,
    *,
    least_polls: int = 0,
    dwell_s: float = 1e-3,
    listed: bool = True,
    drops: Sequence[int] = (0,),
    apply_sensitivity: bool = True,
    **impairments: Any,
) -> list[dict[str, Any]]:
    """Whole sweeps, as many as make `least_polls`."""
    with bench(room, room.seed, settings=BenchSettings(**impairments)) as running:
        running.board.drops = cycle(drops)
        settings = running.table | {"apply_sensitivity": apply_sensitivity}
        del settings["driver"]
        job = {
            "settings": settings,
            "weights": to_pairs(np.concatenate([beams.sensing[:, None], beams.comm], axis=1)),
            "epcs": room.epcs * listed,
            "least_polls": least_polls,
            "dwell_s": dwell_s,
        }
        command = [sys.executable, "-P", str(Path(__file__).with_name("_sdr_dwells.py"))]
        return list(
            json.loads(subprocess.check_output(command, input=json.dumps(job), text=True, env=tree))
        )


def bright_room(**settings: Any) -> Room:
    """Every tag is where `BROADSIDE` wakes it."""
    near = {"min_range_m": 2, "max_range_m": 5, "min_angle_deg": 87, "max_angle_deg": 93}
    scenario = LAB.changed(region=near, **settings)
    return Room(scenario, scatter_tags(scenario, TAGS, 0), RoomSettings(), 0)


def measure_sensitivity(trees: Trees) -> None:
    print("Sensitivity in dBm, from tags whose replies lie 1.5 dB apart:")
    for isolation_db, backoff_db in ((25, None), (35, None), (50, None), (35, 3)):
        room = bright_room()
        paths = room.paths(915e6).tags
        levels_dbm = -25.0 - isolation_db + 1.5 * (np.arange(TAGS) - 15)
        gains = np.linalg.norm(paths, axis=1) * np.abs(paths @ BROADSIDE.sensing[0])
        room.reflection *= 10 ** ((levels_dbm - 30) / 20) / np.abs(gains * room.reflection)
        row = f"  {isolation_db} dB of isolation, back-off {backoff_db}:"
        for name, tree in trees.items():
            options: dict[str, Any] = {"apply_sensitivity": False, "isolation_db": isolation_db}
            found = dwells(
                tree, room, BROADSIDE, least_polls=8 * TAGS, backoff_db=backoff_db, **options
            )
            share = sum(len({epc for epc, _ in dwell["reads"]}) for dwell in found) / len(found)
            row += f" {name} reads down to {levels_dbm[-1] - 1.5 * (share - 0.5):.1f}"
            if stated_dbm := found[-1]["sensitivity_dbm"]:
                row += f" and states {stated_dbm:.1f},"
        print(row, flush=True)


def watch_waking(room: Room, beams: Beams) -> Bools:
    """(tags, codewords), set from now on whenever the emulated air wakes a tag.

    The model can't tell: a saturating amplifier weakens the users' signal, and wakes more tags.
    """
    woke = np.zeros((len(room.epcs), len(beams)), bool)
    expected = power(room.paths(915e6).tags @ beams.sensing.T)
    expected /= np.linalg.norm(expected, axis=0)

    def awake(sensing_w: Floats, comm_w: Floats) -> Bools:
        found = Room.awake(room, sensing_w, comm_w)
        woke[:, (sensing_w @ expected).argmax()] |= found
        return found

    room.awake = awake  # type: ignore[method-assign]
    return woke


def tally(room: Room, beams: Beams, found: list[dict[str, Any]], woke: Bools) -> Counter[str]:
    """An EPC is invented if its tag never woke under that beam, and lost if it has margin."""
    links = Links(room.scenario, beams, tag_points(room.tags), room.element_gains)
    counts = Counter(polls=found[-1]["polls_so_far"])
    for codeword, dwell in zip(cycle(range(len(beams))), found):
        read = np.isin(room.epcs, [epc for epc, _ in dwell["reads"]])
        due = (links.margin_db[:, codeword] > MARGIN_DB) & (not dwell["failure"])
        counts.update(
            invented=int((read & ~woke[:, codeword]).sum()),
            due=int(due.sum()),
            lost=int((due & ~read).sum()),
            failed=bool(dwell["failure"]),
            named="ignores Select masks" in dwell["failure"],
        )
    return counts


def measure_traits(tree: dict[str, str]) -> None:
    print(f"{ROOMS} rooms of {TAGS} random tags and {CODEWORDS} beams. Repeated polls count.")
    beams = design_codebook(LAB, method="zero-forcing", codewords=CODEWORDS).beams
    rooms = [
        Room(LAB, scatter_tags(LAB, TAGS, seed), RoomSettings(), seed) for seed in range(ROOMS)
    ]

    def mask_ignoring_tag(room: Room) -> dict[str, Any]:
        links = Links(LAB, beams, tag_points(room.tags), room.element_gains)
        return {"ignore_masks": [room.epcs[int((links.rssi_w * links.read).max(axis=1).argmax())]]}

    def deaf(spell_s: float) -> dict[str, Any]:
        """For a tenth of the time, and with their flags kept from burst to burst."""
        return {"quirks": Quirks(deaf_share=0.2e-3 / spell_s, deaf_s=spell_s, holds_s=0.1)}

    traits: dict[str, tuple[int, Any]] = {
        "3 dB of back-off": (POLLS, lambda room: {"backoff_db": 3}),
        "spells of deafness of 3.5 ms": (POLLS // 4, lambda room: deaf(3.5e-3)),
        "spells of deafness of 20 ms": (POLLS // 4, lambda room: deaf(20e-3)),
        "10% of Selects missed": (0, lambda room: {"missed_selects": 0.1}),
        "a tag that ignores masks": (0, mask_ignoring_tag),
        "200 samples dropped from each capture": (0, lambda room: {"drops": [200]}),
    }
    for trait, (polls, options) in traits.items():
        counts: Counter[str] = Counter()
        for room in rooms:
            woke = watch_waking(room, beams)
            found = dwells(tree, room, beams, least_polls=polls // ROOMS, **options(room))
            counts.update(tally(room, beams, found, woke))
        print(
            f"  {trait}: {counts['polls']} polls, {counts['invented']} invented, "
            f"{counts['lost']} of {counts['due']} lost, {counts['failed']} dwells failed "
            f"({counts['named']} naming a tag that ignores masks)",
            flush=True,
        )


def main() -> None:
    with released("1e1791b") as environment:
        trees = {"current": dict(os.environ), "1e1791b": environment}
        measure_sensitivity(trees)
        measure_traits(trees["current"])
