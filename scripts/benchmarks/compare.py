"""How often `report --compare` calls equal runs different, and how often it finds a small loss.

Each case draws a bench, 5 to 60 tags, a schedule and a room as the `causes` benchmark does, and is
swept with four seeds: twice as it is, and with a loss of 1.5 dB each way and in all. In half of the
cases the array's errors are drawn anew for each run.
"""

import os
from collections import Counter
from dataclasses import replace

from benchmarks._lab import scratch
from benchmarks.causes import Case, random_case
from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.differences import Pairing, Side
from reader_ctl.analysis.users import UserLink, kept_dwells

FIRST_SEED = int(os.environ.get("COMPARE_SEED", "700000"))
CASES = int(os.environ.get("COMPARE_CASES", "200"))
LOSSES_DB = {"equal": 0.0, "1.5 dB each way": 1.5, "1.5 dB of RSSI": 0.75}


def _case(seed: int) -> Case:
    case = random_case(seed)
    room = case.room | ({"seed": seed} if seed % 2 else {})
    return replace(case, tags=case.tags[:60], room=room)


def _side(comparison: Comparison) -> Side:
    users = range(len(comparison.run.scenario.users))
    return Side(comparison, kept_dwells([UserLink(comparison, user) for user in users]))


def main() -> None:
    counts: Counter[str] = Counter()
    with scratch() as folder:
        for seed in range(FIRST_SEED, FIRST_SEED + CASES):
            case = _case(seed)
            first, *others = (
                _side(replace(case, seed=4 * seed + i).swept(folder / f"{i}.db", {"loss_db": db}))
                for i, db in enumerate([0.0, *LOSSES_DB.values()])
            )
            array = "one array" if "seed" in case.room else "new errors"
            for name, other in zip(LOSSES_DB, others, strict=True):
                found = Pairing(first, other).to_json()["differences"]
                real = [key for key, each in found.items() if each["real"]]
                counts[f"{name}, {array}: in any figure"] += bool(real)
                counts.update(f"{name}, {array}: in {key}" for key in real)
    print(f"Called different, of {CASES} pairs, half with one array and half with new errors:")
    for what, count in sorted(counts.items()):
        print(f"  {what}: {count}")
