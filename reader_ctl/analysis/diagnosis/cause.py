"""One finding of the diagnosis."""

from dataclasses import dataclass

ACCUSATIONS = (
    "bad_tag",
    "common_loss",
    "dead_element",
    "mirrored_array",
    "no_reads",
    "unexplained",
)
"""The kinds that blame a tag, a cable or the array."""


@dataclass(frozen=True)
class Cause:
    """`kind` is one of `ACCUSATIONS`, or else crowded, range_slope or multipath."""

    kind: str
    message: str
    loss_db: float | None = None
    epc: str | None = None
    element: int | None = None
    dwell_ms: float | None = None
