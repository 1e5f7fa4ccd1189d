"""Time sharing: some dwells for the tags alone, and the rest for the users alone."""

import math

import numpy as np

from reader_ctl.codebooks.codebook import Codebook, Progress
from reader_ctl.design.baselines.zero_forcing import user_beams
from reader_ctl.design.robust.codebook import design_robust
from reader_ctl.design.scoring import DEFAULT_CODEWORDS, default_max_outage, design_rng
from reader_ctl.design.tracked import without_users
from reader_ctl.design.users import check_users, users_alone
from reader_ctl.errors import DesignError
from reader_ctl.model.beams import Beams
from reader_ctl.model.element_errors import draw_errors, draw_user_channels
from reader_ctl.model.front_end import at_full_power
from reader_ctl.model.link import Budget, user_powers
from reader_ctl.model.propagation import UserChannels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats

_ERROR_DRAWS = 100


def design_time_sharing(
    scenario: Scenario,
    *,
    codewords: int = DEFAULT_CODEWORDS,
    max_outage: float | None = None,
    tracked: bool = False,
    seed: int = 0,
    progress: Progress | None = None,
) -> Codebook:
    """The users get the fewest dwells that give each the rate of its `sinr_db` over a sweep.

    The tags' dwells are the robust method's, so this baseline loses nothing by its beams.
    """
    check_users(scenario)
    for_users, share = _users_codeword(scenario, seed) if scenario.users else (None, 0.0)
    user_dwells = math.ceil(share * codewords)
    if user_dwells >= codewords:
        remedy = "use more codewords" if share < 1 else "add power or elements"
        raise DesignError(
            f"the users' rate binds: they need {share:.0%} of the time, which leaves none of "
            f"{codewords} dwells for the tags. Lower their sinr_db, or {remedy}"
        )
    tag_dwells = codewords - user_dwells
    for_tags = design_robust(
        without_users(scenario), codewords=tag_dwells, seed=seed, progress=progress
    ).beams

    # Spread evenly, so that a user waits as briefly as can be.
    is_users = np.diff(np.arange(codewords + 1) * user_dwells // codewords) > 0
    sensing = np.zeros((codewords, scenario.array.elements), complex)
    comm = np.zeros((codewords, len(scenario.users), scenario.array.elements), complex)
    sensing[~is_users] = for_tags.sensing
    if for_users is not None:
        comm[is_users] = for_users.comm
    diagnostics = {
        "max_outage": max_outage or default_max_outage(scenario),
        "seed": seed,
        "user_dwells": user_dwells,
    }
    if tracked:
        diagnostics["tracked"] = True
    return Codebook(scenario, Beams(sensing, comm), "time-sharing", diagnostics)


def _users_codeword(scenario: Scenario, seed: int) -> tuple[Beams, float]:
    """All users at once at full power, and the share of the time that the neediest takes.

    Zero forcing is best far above the noise, and the beams of least power near it.
    """
    offers = []
    for comm in (user_beams(scenario, 1.0), users_alone(scenario)):
        if comm is not None:
            beams = at_full_power(scenario.array, Beams(0 * comm[:1], comm[None]))
            needed = np.log2(1 + Budget.of(scenario).user_sinr)
            offers.append((beams, float((needed / _mean_rates(scenario, beams, seed)).max())))
    return min(offers, key=lambda offer: offer[1])


def _mean_rates(scenario: Scenario, beams: Beams, seed: int) -> Floats:
    """(U,) in bit/s/Hz under one codeword, over the errors of the users' channels."""
    rng = design_rng(seed)
    errors = draw_errors(scenario.errors, scenario.array.elements, _ERROR_DRAWS, rng)
    rates = []
    for paths in zip(*draw_user_channels(scenario, errors, rng), strict=True):
        signal_w, interference_w = user_powers(scenario, beams, users=UserChannels(*paths))
        rates.append(np.log2(1 + signal_w[0] / interference_w[0]))
    return np.asarray(np.mean(rates, axis=0).clip(1e-12))
