"""The SDR's polls and search against those of commit 1e1791b, on the emulated FMComms5.

The emulator and the driver each want a core, so run it on an idle machine.
"""

import os

import numpy as np

from benchmarks._release import released
from benchmarks.sdr import BROADSIDE, TAGS, Trees, bright_room, dwells


def measure_rate(trees: Trees) -> None:
    print(f"{TAGS} tags that all answer, in three dwells of 3 s for each driver, taken in turn:")
    room = bright_room()
    totals = {name: np.zeros(3) for name in trees}
    for _ in range(3):
        for name, tree in trees.items():
            (dwell,) = dwells(tree, room, BROADSIDE, dwell_s=3, apply_sensitivity=False)
            totals[name] += len(dwell["reads"]), dwell["took_s"], dwell["cpu_s"]
    for name, (reads, took_s, cpu_s) in totals.items():
        print(f"  {name:9}{reads / took_s:4.0f} polls/s, {1e3 * cpu_s / reads:.1f} ms of CPU each")
    now, then = (reads / took_s for reads, took_s, _ in totals.values())
    print(f"  {now / then:.2f} times as many", flush=True)


def measure_search(trees: Trees) -> None:
    print(f"A search for {TAGS} random EPCs:")
    room = bright_room()
    took_s = []
    for name, tree in trees.items():
        (dwell,) = dwells(tree, room, BROADSIDE, listed=False, apply_sensitivity=False)
        found = {epc for epc, _ in dwell["reads"]}
        took_s.append(dwell["took_s"])
        print(
            f"  {name:9}{len(found & set(room.epcs))} found in {dwell['took_s']:.1f} s, "
            f"{len(found - set(room.epcs))} invented {dwell['failure']}"
        )
    print(f"  {took_s[1] / took_s[0]:.2f} times as fast", flush=True)


def main() -> None:
    with released("1e1791b") as environment:
        trees = {"current": dict(os.environ), "1e1791b": environment}
        measure_rate(trees)
        measure_search(trees)
