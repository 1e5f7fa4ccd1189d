"""The best codebook of a given size: start with too many codewords, optimise, and prune."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reader_ctl.design.baselines.zero_forcing import aim_channels
from reader_ctl.design.robust.ascent import Ascent, Stage
from reader_ctl.design.robust.multipath import with_multipath
from reader_ctl.design.robust.start import starting_beams
from reader_ctl.design.scoring import (
    Score,
    design_positions,
    design_rng,
    has_rare_outages,
    held_out,
    score,
)
from reader_ctl.design.users import finished
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import at_full_power
from reader_ctl.model.metrics import outcomes
from reader_ctl.model.samples import Positions, Samples, stacked, unstacked
from reader_ctl.model.scenario import Scenario

_SPREAD = Stage(20, sharpness=(1.5, 1.5), step_size=(0.1, 0.1))
_CLOSE_GAPS = Stage(10, sharpness=(4, 4), step_size=(0.15, 0.15), penalty_gain=0.006)
_SHARPEN = Stage(120, sharpness=(4, 14), step_size=(0.15, 0.01), penalty_gain=0.015)
_SETTLE = Stage(50, sharpness=(14, 30), step_size=(0.01, 0.001), penalty_gain=0.015)
_LEAST_SPREADS = 2  # Convergence shows only between two runs of the first stage.
_MOST_SPREADS = 20
_MOST_EFFORT = 2  # By so much the later stages may be lengthened.
_MOST_EFFORT_IF_RARE = 14  # Rare outages show in few batches, and take more steps to remove.
_MOST_CODEWORDS_TO_TRY_TWICE = 16
_PRUNINGS = 6
_MAX_SETTLINGS = 6
_LEAST_PROGRESS = 0.01  # In `served`, for another run of the first stage.
_NEGLIGIBLE = 0.0005  # In `served`: less than a prediction's standard error.
_COMM_GAINS = 1.02, 1.05, 1.1, 1.2, 1.5, 2, 4
_MAX_SPARE_CODEWORDS = 48


@dataclass(frozen=True, eq=False)
class Design:
    """Beams as they would be uploaded, and their score on samples that the ascent never saw."""

    beams: Beams
    score: Score

    @classmethod
    def checked(cls, samples: Samples, beams: Beams) -> "Design":
        beams = finished(samples.scenario, beams)
        return cls(beams, score(samples, beams))

    def serves_within(self, max_outage: float) -> float:
        """The share served, or 0 if the outage limit is not safely kept."""
        return self.score.served if self.score.outage_at_most <= max_outage else 0.0


def search(
    scenario: Scenario,
    codewords: int,
    max_outage: float,
    seed: int,
    *,
    most_effort: float | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Design:
    """The best design found, which may still miss `max_outage`.

    The first stage runs until it has converged. The later ones are lengthened to match, by a
    factor of up to `most_effort`.
    """
    rng = design_rng(seed)
    is_rare = has_rare_outages(scenario)
    most_effort = most_effort or (_MOST_EFFORT_IF_RARE if is_rare else _MOST_EFFORT)
    check = held_out(scenario, max_outage, rng)
    training = with_multipath(design_positions(scenario, rng), rng)
    # Among few codewords, pruning now and then leaves one on the wrong side of a user.
    is_small = codewords <= _MOST_CODEWORDS_TO_TRY_TWICE
    attempts = 2 if is_small and not is_rare and most_effort >= 1 else 1
    designs: list[Design] = []

    def report(attempt: int, share: float) -> None:
        on_progress((attempt + share) / attempts)

    for attempt in range(attempts):
        ascent, effort = _optimised(
            training, codewords, max_outage, rng, most_effort, partial(report, attempt)
        )
        designs += _settled(ascent, effort, check, max_outage)
    return max(designs, key=lambda design: design.score.rank(max_outage))


def _optimised(
    training: Positions,
    codewords: int,
    max_outage: float,
    rng: np.random.Generator,
    most_effort: float,
    on_progress: Callable[[float], None],
) -> tuple[Ascent, float]:
    """The ascent once it has pruned, sharpened and rounded, and the effort that it needed."""
    scenario = training.scenario
    pool = codewords + min(max(codewords, scenario.array.elements), _MAX_SPARE_CODEWORDS)
    start = starting_beams(scenario, aim_channels(scenario, pool, even_in_cosine=True))
    sizes = [round(size) for size in np.geomspace(pool, codewords, _PRUNINGS + 1)[1:]]
    # Work is counted in steps times codewords.
    after_spread = _CLOSE_GAPS.steps * sum(sizes) + codewords * _SETTLE.steps
    after_spread += codewords * _SHARPEN.steps * (2 if scenario.array.analog else 1)
    done = 0
    spreads = _LEAST_SPREADS
    effort = 1.0

    def count_step(size: int) -> None:
        nonlocal done
        done += size
        total = max(spreads, _LEAST_SPREADS) * _SPREAD.steps * pool + effort * after_spread
        on_progress(min(done / total, 0.99))

    ascent = Ascent(stacked(start), training, max_outage, rng, count_step)

    served = 0.0
    for spreads in range(1, _MOST_SPREADS + 1):
        effort = min(max(spreads - 1, 1), most_effort)
        before, (served, outage) = served, ascent.run(_SPREAD)
        converged = served < before + _LEAST_PROGRESS and outage < 2 * max_outage
        if converged and spreads >= _LEAST_SPREADS:
            break
    survey = Samples.draw(training, 384, 16, rng)
    for size in sizes:
        ascent.keep(_most_useful(survey, unstacked(ascent.weights), size))
        ascent.run(_CLOSE_GAPS.scaled(effort))
    ascent.run(_SHARPEN.scaled(effort))
    if ascent.round_sensing():
        ascent.run(_SHARPEN.scaled(effort))
    return ascent, effort


def _settled(ascent: Ascent, effort: float, check: Samples, max_outage: float) -> list[Design]:
    """Designs from ever finer steps, until one keeps the limit and more steps would gain little."""
    room = 0.99 if has_rare_outages(check.scenario) else 0.9
    designs: list[Design] = []
    for _ in range(_MAX_SETTLINGS):
        ascent.run(_SETTLE.scaled(effort))
        designs.append(Design.checked(check, unstacked(ascent.weights)))
        result = designs[-1].score
        excess = result.outage_at_most / max_outage
        # The penalty is the coverage that one more lost read would buy.
        forgone = ascent.penalty * result.reads * max_outage * (1 - excess)
        kept = any(design.serves_within(max_outage) for design in designs)
        if kept and (len(designs) > 1 or forgone < _NEGLIGIBLE):
            return designs
        if result.outage:  # Aim where the upper bound, not the mean, is just inside the limit.
            ascent.target_outage = room * result.outage / excess
        if excess > 1:
            ascent.penalty *= min(excess**2, 4)
    # As a last resort, more power for the users in every codeword.
    last = designs[-1].beams
    return designs + [Design.checked(check, replace(last, comm=last.comm * g)) for g in _COMM_GAINS]


def _most_useful(samples: Samples, beams: Beams, count: int) -> list[int]:
    """Drop, one at a time, the codeword that is alone in serving the fewest positions."""
    beams = at_full_power(samples.scenario.array, beams)
    blocks = [served.reshape(len(beams), -1) for *_, served in outcomes(samples, beams)]
    served = np.concatenate(blocks, axis=1)
    kept = list(range(len(beams)))
    totals = np.count_nonzero(served, axis=1)
    servers = served.sum(axis=0)
    while len(kept) > count:
        alone = served[:, servers == 1].sum(axis=1)
        servers -= served[kept.pop(np.lexsort([totals[kept], alone[kept]])[0])]
    return kept
