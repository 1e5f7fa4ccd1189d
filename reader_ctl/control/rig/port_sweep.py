"""Dwells on several ports that a reader runs as one transmission, which saves it requests."""

from collections.abc import Sequence
from dataclasses import replace

from reader_ctl.control.devices import Dwell
from reader_ctl.runs.records import DwellLog

_LONGEST_S = 1.0
"""What a fault or Ctrl-C may cost, and well within any limit on unbroken transmission."""


def joined(first: Dwell, most: int, antennas: Sequence[int], power_dbm: Sequence[float]) -> Dwell:
    """`first` and those on the next codewords, `most` in all, as the parts of one long dwell."""
    count = min(most, len(antennas) - first.codeword, int(_LONGEST_S / first.duration_s))
    if count < 2:
        return first
    parts = tuple(
        replace(
            first,
            number=first.number + step,
            codeword=first.codeword + step,
            antenna=antennas[first.codeword + step],
            power_dbm=power_dbm[first.codeword + step],
        )
        for step in range(count)
    )
    return replace(first, duration_s=count * first.duration_s, parts=parts)


def split(
    log: DwellLog, parts: Sequence[Dwell], spans_s: Sequence[tuple[float, float]]
) -> list[DwellLog]:
    """A log for each part. The first also takes late reads of earlier dwells, and unplaced ones."""
    later = {part.number for part in parts[1:]}
    return [
        DwellLog(
            number=part.number,
            codeword=part.codeword,
            start_s=start_s,
            end_s=end_s,
            power_dbm=part.power_dbm,
            reads=tuple(
                read
                for read in log.reads
                if part.number == (read.dwell if read.dwell in later else log.number)
            ),
        )
        for part, (start_s, end_s) in zip(parts, spans_s, strict=True)
    ]
