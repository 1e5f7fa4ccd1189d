"""A reader that pauses by itself, so that an empty dwell says nothing of its beam or port.

Impinj's autoset modes read in bursts about 100 ms apart. A sweep can keep step with those, and
then the same port meets a pause every time: no number of sweeps rules that out.
"""

import numpy as np

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.cause import FEWEST_TAGS, Cause
from reader_ctl.analysis.on_air import evenly
from reader_ctl.runs.rig_info import reader_settings

_SAFE_DWELL_MS = 250.0  # Holds two bursts of the slowest rhythm that we know of.
_SILENT_SHARE = 0.5  # Of a dwell. A reader with tags in its beam reads one every few ms.
_PAUSED_SHARE = 0.1  # Of the dwells. A busy host or a fade may empty a few.
_MOST_DWELLS = 2000


def pauses(comparison: Comparison) -> bool:
    """The reader fell silent in short dwells whose codeword had tags to read."""
    dwells, hits = comparison.sent.main_dwells, comparison.received.hits
    length_s = (dwells["end_s"] - dwells["start_s"]).median()
    # An SDR has no rhythm of its own, and a session silences tags by itself.
    if not 1000 * length_s < _SAFE_DWELL_MS or comparison.is_sdr or comparison.reads_once:
        return False
    # Beams that change in every dwell may have nothing to read in some of them.
    if comparison.rig.get("steers") and comparison.run.steered.any():
        return False
    most_tags = hits.groupby("dwell").size().groupby(dwells["codeword"]).max()
    busy = dwells[dwells["codeword"].map(most_tags) >= min(most_tags.max(), FEWEST_TAGS)]
    if busy.empty:
        return False
    busy = busy.iloc[evenly(len(busy), _MOST_DWELLS)]
    reads = comparison.run.reads
    times_s = np.sort(reads.loc[reads["dwell"].isin(busy["id"]), "time_s"].dropna())
    # With one target, a reader has nothing left to read once each tag has answered.
    rereads = reader_settings(comparison.rig).get("target", "dual") == "dual"
    silent = 0
    for start_s, end_s in zip(busy["start_s"], busy["end_s"], strict=True):
        inside_s = times_s[slice(*times_s.searchsorted([start_s, end_s]))]
        gaps_s = np.diff([start_s, *inside_s, end_s])
        longest_s = gaps_s.max() if rereads else gaps_s[0]
        silent += int(longest_s > _SILENT_SHARE * (end_s - start_s))
    return silent > _PAUSED_SHARE * len(busy)


def empty_dwells(comparison: Comparison) -> list[Cause]:
    """For a reader that pauses: the codewords that read nothing, though they should have."""
    pairs = comparison.main_pairs
    by_codeword = pairs.groupby("codeword")[["predicted", "hits"]].sum()
    due = by_codeword[by_codeword["predicted"] >= FEWEST_TAGS]
    dwells = comparison.sent.main_dwells
    dwells = dwells[dwells["codeword"].isin(due.index)]
    empty = int((~dwells["id"].isin(comparison.received.hits["dwell"])).sum())
    if empty <= _PAUSED_SHARE * len(dwells):
        return []
    message = (
        f"The reader reads in bursts, and {empty:,} of {len(dwells):,} dwells that had tags to "
        "read were empty."
    )
    ports = comparison.antennas.ports
    silent = due.index[due["hits"] == 0]
    if ports and len(silent):
        names = " and ".join(f"port {ports[codeword]}" for codeword in silent)
        message += f" That alone may be why {names} read nothing."
    message += (
        f" Use a dwell of {_SAFE_DWELL_MS:g} ms, or set a fixed RF mode. `selftest` measures the "
        "reader's rhythm and tests each port."
    )
    return [Cause("reader_pauses", message, dwell_ms=_SAFE_DWELL_MS)]
