"""A cancelling user who walks, tracked on both emulated radios. It needs an idle machine."""

from pathlib import Path

import numpy as np

from benchmarks._lab import scratch
from benchmarks._user_runs import campaign_of
from benchmarks._users_bench import BOX, CARRIER_HZ, KINDS, TAGS, Bench, running, with_user
from reader_ctl import design_codebook
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.model.beams import Beams
from reader_ctl.model.tags import scatter_tags

CODEWORDS = 6
_WALK_SWEEPS = 20
_WALK_M = [[4.5, 3.5], [6, 1], [3, 1.5]]


def readable(bench: Bench, book: Codebook) -> set[str]:
    """By this radio and these sensing beams, with no user to spare."""
    with bench.prepared() as loaded:
        loaded.upload(Beams(book.beams.sensing, 0 * book.beams.comm), CARRIER_HZ)
        return {read.epc for n in range(len(book)) for read in loaded.dwell(n, n, 0.05).reads}


def measure_walk(folder: Path) -> None:
    scenario = with_user(cancellation_db=20)
    book = design_codebook(scenario, codewords=CODEWORDS, tracked=True)
    tags = tuple(scatter_tags(scenario, TAGS, 1))
    for speed_m_s in (0.3, 1):
        room = {"box": BOX, "walks": [{"path_m": _WALK_M, "speed_m_s": speed_m_s}]}
        for kind in KINDS:
            with running(kind, Emulation(scenario, tags, room=room), folder) as bench:
                wanted = readable(bench, book)
                outcome = campaign_of(folder, book, sweeps=_WALK_SWEEPS, track_users=True)
            read = [
                {read.epc for dwell in outcome.dwells[n : n + CODEWORDS] for read in dwell.reads}
                for n in range(0, len(outcome.dwells), CODEWORDS)
            ]
            shares = [len(epcs & wanted) / len(wanted) for epcs in read]
            dwell_s = np.median([dwell.end_s - dwell.start_s for dwell in outcome.dwells])
            print(
                f"{kind}, {speed_m_s:g} m/s: "
                f"{outcome.total('received') / outcome.total('sent'):.1%} of the frames, and "
                f"{np.mean(shares):.0%} of the {len(wanted)} readable tags in a sweep "
                f"({np.mean(shares[_WALK_SWEEPS // 2 :]):.0%} in the second half, and "
                f"{len(set().union(*read) & wanted)} in all); dwells of "
                f"{dwell_s * 1e3:.0f} ms start {np.median(outcome.delays_s) * 1e3:.0f} ms after "
                "the last pilot",
                flush=True,
            )


def main() -> None:
    with scratch() as folder:
        measure_walk(folder)
