"""How designers judge a codebook: on samples that no optimiser saw, with room for their error."""

import logging
from dataclasses import dataclass

import numpy as np

from reader_ctl.model.beams import Beams
from reader_ctl.model.metrics import is_uncertain, region_positions, tally
from reader_ctl.model.samples import Positions, Samples
from reader_ctl.model.scenario import Scenario

DEFAULT_CODEWORDS = 24
DEFAULT_MAX_OUTAGE = 0.01
SOUNDED_MAX_OUTAGE = 0.0002
"""With the users' channels known it costs next to nothing, and leaves room for the real tags'."""

_CHECK_DRAWS = 1000
_TAGS_PER_DRAW = 16


def default_max_outage(scenario: Scenario) -> float:
    return DEFAULT_MAX_OUTAGE if scenario.sounding is None else SOUNDED_MAX_OUTAGE


def design_rng(seed: int) -> np.random.Generator:
    """A stream apart from the one that a prediction draws from, whatever the two seeds."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))


@dataclass(frozen=True)
class Score:
    """The bounds lie three standard errors from the means.

    With random errors, that is the standard error of a later check on 1000 draws of them.
    """

    served: float
    served_at_least: float
    outage: float
    outage_at_most: float
    reads: float = 0.0  # Per position.

    @property
    def lost_reads(self) -> float:
        return self.reads * self.outage

    def rank(self, max_outage: float) -> tuple[float, float]:
        """Greater is better: first the outage limit, then coverage."""
        excess = max(self.outage_at_most - max_outage, 0) if self.served else np.inf
        return -excess, self.served


def warn_if_unsafe(baseline: str, best: Score, max_outage: float) -> None:
    if best.outage_at_most > max_outage or not best.served:
        logging.getLogger(__name__).warning(
            "no power share lets %s serve tags safely within an outage of %g; the best serves "
            "%.3f at %.4f. The robust method does better, or says what binds",
            *(baseline, max_outage, best.served, best.outage),
        )


def has_rare_outages(scenario: Scenario) -> bool:
    """Whether outage comes from a few rare places, and not from a few bad draws of the errors.

    It does without errors, and with the paper's tags, whose nulls leave the users little signal.
    """
    return bool(scenario.users) and (not is_uncertain(scenario) or scenario.tag.model == "sinr")


def design_positions(scenario: Scenario, rng: np.random.Generator) -> Positions:
    return region_positions(scenario, 200_000 if has_rare_outages(scenario) else 24_000, rng)


def held_out(scenario: Scenario, max_outage: float, rng: np.random.Generator) -> Samples:
    """Enough samples to tell whether a codebook keeps `max_outage`."""
    positions = design_positions(scenario, rng)
    if has_rare_outages(scenario) or not is_uncertain(scenario):
        return Samples.draw(positions, max(len(positions) // 200, 1), 200, rng)
    draws = int(np.clip(40 / max_outage, 4000, 8000))
    return Samples.draw(positions, draws, _TAGS_PER_DRAW, rng)


def score(samples: Samples, beams: Beams) -> Score:
    result = tally(samples, beams)
    draws = _CHECK_DRAWS if is_uncertain(samples.scenario) else len(result.served_by_draw)
    reach = 3 / draws**0.5
    return Score(
        result.served,
        result.served - reach * float(result.served_by_draw.std()),
        result.outage,
        result.outage + reach * result.outage_deviation,
        float(result.read_pairs.mean()),
    )
