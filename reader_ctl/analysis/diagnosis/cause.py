"""One finding of the diagnosis, and the standards of evidence that its tests share."""

from dataclasses import dataclass

ACCUSATIONS = (
    "bad_tag",
    "common_loss",
    "dead_element",
    "mirrored_array",
    "no_reads",
    "tag_sensitivity",
    "unexplained",
)
"""The kinds that blame a tag, a cable or the array."""

FALSE_ALARM = 0.004
"""The chance, per run and test, of blaming a healthy bench, where a test's statistics are known.

The other thresholds are allowances for what the model leaves out. Each was set so that
`scripts/benchmark causes` blames few healthy runs: rerun it after changing one.
"""
LEAST_LOG_LIKELIHOOD_RATIO = 4.0
"""In nats, from which tags were read: odds of 55 to 1 for the explanation that is named."""
FEWEST_TAGS = 3
"""With fewer, a median can't tell one odd tag from the rest."""
ENOUGH_TAGS = 10
"""From here on, the tags' own scatter is a fair estimate of the room's."""


@dataclass(frozen=True)
class Cause:
    """`kind` is one of `ACCUSATIONS`, or names a normal effect. docs/report.md lists them."""

    kind: str
    message: str
    loss_db: float | None = None
    epc: str | None = None
    element: int | None = None
    dwell_ms: float | None = None
