"""The best codebook of a given size: start with too many codewords, climb, and prune."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from reader_ctl.design.baselines.zero_forcing import aim_points, steered_beams
from reader_ctl.design.robust.ascent import Ascent, Stage
from reader_ctl.design.robust.power import PowerLimits
from reader_ctl.design.robust.rounding import round_to_states
from reader_ctl.design.samples import (
    Samples,
    Score,
    design_rng,
    held_out,
    outcomes,
    score,
    stacked,
    unstacked,
)
from reader_ctl.design.users import finished, keep_users
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import at_full_power
from reader_ctl.model.link import Budget
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import power

_SPREAD = Stage(400, sharpness=(1, 3), step_size=(0.1, 0.05))
_CLOSE_GAPS = Stage(60, sharpness=(3, 3), step_size=(0.05, 0.05))
_SHARPEN = Stage(700, sharpness=(3, 14), step_size=(0.05, 0.01))
_SETTLE = Stage(400, sharpness=(14, 30), step_size=(0.01, 0.001))
_PRUNINGS = 8
_MAX_SETTLINGS = 6
_COMM_GAINS = 1.02, 1.05, 1.1, 1.2, 1.5, 2, 4
_MAX_SPARE_CODEWORDS = 48
_BATCHES, _DRAWS_PER_BATCH, _TAGS_PER_DRAW = 128, 256, 8
_START_MARGIN = 6


@dataclass(frozen=True, eq=False)
class Design:
    """Beams as they would be uploaded, and their score on samples that the ascent never saw."""

    beams: Beams
    score: Score

    def serves_within(self, max_outage: float) -> float:
        """The share served, or 0 if the outage limit is not safely kept."""
        return self.score.served if self.score.outage_ceiling <= max_outage else 0.0


def search(
    scenario: Scenario,
    codewords: int,
    max_outage: float,
    seed: int,
    *,
    effort: float = 1,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Design:
    """The best design found, which may still miss `max_outage`. `effort` scales the steps."""
    rng = design_rng(seed)
    check = held_out(scenario, max_outage, rng)
    census = Samples.draw(scenario, 1024, 16, rng)
    batches = (
        Samples.draw(scenario, _DRAWS_PER_BATCH, _TAGS_PER_DRAW, rng) for _ in range(_BATCHES)
    )
    pool = codewords + min(max(codewords, scenario.array.elements), _MAX_SPARE_CODEWORDS)
    limits = PowerLimits(scenario.array, rng)
    ascent = Ascent(stacked(_start(scenario, pool)), cycle(batches), limits)
    # Element errors make outage heavy-tailed, so it then needs more room below its limit.
    room = 0.9 if scenario.errors.present else 0.97
    aim = room**2 * max_outage

    def climb(stage: Stage, share_done: float, *, hold_sensing: bool = False) -> None:
        ascent.run(stage.hurried(effort), aim, hold_sensing=hold_sensing)
        on_progress(share_done)

    climb(_SPREAD, 0.25)
    for done, size in enumerate(np.geomspace(pool, codewords, _PRUNINGS + 1)[1:], 1):
        ascent.keep(_most_useful(census, unstacked(ascent.weights), round(size)))
        climb(_CLOSE_GAPS, 0.25 + 0.25 * done / _PRUNINGS)
    climb(_SHARPEN, 0.7)

    states = scenario.array.analog
    if states is not None:
        for beam, metric in zip(ascent.weights[0], ascent.metric[0], strict=True):
            beam[:] = round_to_states(states, beam, metric)
        climb(_SHARPEN, 0.7, hold_sensing=True)

    designs: list[Design] = []
    for done in range(1, _MAX_SETTLINGS + 1):
        climb(_SETTLE, 1 - 0.15 / done, hold_sensing=states is not None)
        designs.append(_checked(check, unstacked(ascent.weights)))
        result = designs[-1].score
        excess = result.outage_ceiling / max_outage
        if done > 1 and any(design.serves_within(max_outage) for design in designs):
            break
        if result.outage:  # Aim where the ceiling, not the mean, is just inside the limit.
            aim = room * result.outage / excess
        if excess > 1:
            ascent.price *= min(excess**2, 4)
    else:  # The last resort is the blunt one: more power for the users in every codeword.
        last = designs[-1].beams
        designs += [_checked(check, replace(last, comm=last.comm * gain)) for gain in _COMM_GAINS]
    return max(designs, key=lambda design: design.score.rank(max_outage))


def _checked(samples: Samples, beams: Beams) -> Design:
    beams = finished(samples.scenario, beams)
    return Design(beams, score(samples, beams))


def _start(scenario: Scenario, codewords: int) -> Beams:
    """Zero forcing, with the share that keeps the users above noise and what errors leak."""
    budget, errors = Budget.of(scenario), scenario.errors
    variance = np.radians(errors.phase_deg) ** 2 + (errors.gain_db * np.log(10) / 20) ** 2
    snr = budget.power_w * power(user_channels(scenario)).sum(axis=1) / budget.user_noise_w
    need = _START_MARGIN * float(budget.user_sinr @ (variance / scenario.array.elements + 1 / snr))
    aims = aim_points(scenario, codewords, even_in_cosine=True)
    return keep_users(scenario, steered_beams(scenario, aims, need / (1 + need), null_tag=True))


def _most_useful(samples: Samples, beams: Beams, count: int) -> list[int]:
    """Drop, one at a time, the codeword that is alone in serving the fewest positions."""
    beams = at_full_power(samples.scenario.array, beams)
    blocks = [served.reshape(len(beams), -1) for _, served in outcomes(samples, beams)]
    served, kept = np.concatenate(blocks, axis=1), list(range(len(beams)))
    while len(kept) > count:
        rows = served[kept]
        alone = (rows & (rows.sum(axis=0) == 1)).sum(axis=1)
        del kept[np.lexsort([rows.sum(axis=1), alone])[0]]
    return kept
