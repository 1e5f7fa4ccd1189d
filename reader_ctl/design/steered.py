"""The baseline codebook: evenly steered zero-forcing beams, with one tuned power share."""

import logging
from itertools import product

import numpy as np

from reader_ctl.design.codebook import Codebook, Progress
from reader_ctl.design.limits import check_users, keep_users, outage_advice
from reader_ctl.design.trials import Score, Trials, design_rng, score
from reader_ctl.model.beams import Beams
from reader_ctl.model.channel import channels, user_channels
from reader_ctl.model.front_end import as_uploaded, at_full_power
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, power

_SHARES = np.geomspace(1e-5, 0.9, 12)
_REFINEMENTS = 6


def aim_points(scenario: Scenario, codewords: int, *, even_in_cosine: bool) -> Floats:
    """(N, 3) at the far edge of the region, in the middle of N equal sectors."""
    region = scenario.region
    edges = np.radians([region.min_angle_deg, region.max_angle_deg])
    middles = (np.arange(codewords) + 0.5) / codewords
    if even_in_cosine:
        angles = np.arccos(np.interp(middles, [0, 1], np.cos(edges)))
    else:
        angles = np.interp(middles, [0, 1], edges)
    return polar_points(region.max_range_m, np.degrees(angles), region.z_m)


def _unit(vectors: Complexes) -> Complexes:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300))


def _nulling(rows: Complexes) -> Complexes:
    """For each channel of (..., R, M), the unit beam that reaches it and none of the others."""
    rows = _unit(rows)
    # The ridge leaves channels that cannot be told apart with a shallow null instead of NaN.
    gram = rows.conj() @ rows.swapaxes(-1, -2) + 1e-9 * np.eye(rows.shape[-2])
    return _unit(np.linalg.solve(gram, rows.conj()))


def steered_beams(scenario: Scenario, aims: Floats, share: float, *, null_tag: bool) -> Beams:
    """Sensing beams that null the users, who get `share` of the power and equal SINR margins.

    With `null_tag`, each user's beam also nulls the point that the codeword aims at.
    """
    users = user_channels(scenario)
    rows = np.concatenate(
        [channels(scenario, aims)[:, None], np.broadcast_to(users, (len(aims), *users.shape))], 1
    )
    nulling = _nulling(rows)
    comm = nulling[:, 1:] if null_tag else _nulling(rows[:, 1:])
    wanted = 10 ** np.array([(u.sinr_db + u.noise_figure_db) / 10 for u in scenario.users])
    cost = wanted / power((comm * users).sum(axis=2)).clip(1e-200)
    split = share * cost / cost.sum(axis=1, keepdims=True)
    return Beams(nulling[:, 0] * np.sqrt(1 - share), comm * np.sqrt(split)[:, :, None])


def finished(scenario: Scenario, beams: Beams) -> Beams:
    """As uploaded and at full power, with every user's SINR kept while no tag is about."""
    return keep_users(scenario, at_full_power(scenario.array, as_uploaded(scenario.array, beams)))


def rank(result: Score, max_outage: float) -> tuple[float, float]:
    """Greater is better: first the outage limit, then coverage."""
    excess = max(result.outage_ceiling - max_outage, 0) if result.served else np.inf
    return -excess, result.served


def design_zero_forcing(
    scenario: Scenario,
    *,
    codewords: int,
    max_outage: float,
    seed: int = 0,
    progress: Progress | None = None,
) -> Codebook:
    """The best of both sector spacings, both kinds of user beam, and all power shares."""
    check_users(scenario)
    trials = Trials.draw(scenario, 4000, 10, design_rng(seed))
    kinds = list(product([True, False], [False, True] if scenario.users else [False]))
    tuned = []
    for done, (even_in_cosine, null_tag) in enumerate(kinds, 1):
        aims = aim_points(scenario, codewords, even_in_cosine=even_in_cosine)
        tuned.append(_tune_share(trials, aims, null_tag, max_outage))
        if progress:
            progress(done, len(kinds))
    result, share, beams = max(tuned, key=lambda entry: rank(entry[0], max_outage))
    if result.outage > max_outage:
        logging.getLogger(__name__).warning(
            "no power share keeps zero forcing within the outage limit; this is its lowest. %s",
            outage_advice(scenario, beams, max_outage),
        )
    return Codebook(
        scenario, beams, "zero-forcing", {"max_outage": max_outage, "user_power_share": share}
    )


def _tune_share(
    trials: Trials, aims: Floats, null_tag: bool, max_outage: float
) -> tuple[Score, float, Beams]:
    scenario = trials.scenario

    def tried(share: float) -> tuple[Score, float, Beams]:
        beams = finished(scenario, steered_beams(scenario, aims, share, null_tag=null_tag))
        return score(trials, beams), float(share), beams

    if not scenario.users:
        return tried(0)
    best = max(map(tried, _SHARES), key=lambda entry: rank(entry[0], max_outage))
    step = _SHARES[1] / _SHARES[0]
    for _ in range(_REFINEMENTS):
        step **= 0.5
        nearby = tried(best[1] / step), tried(min(best[1] * step, 0.99))
        best = max(best, *nearby, key=lambda entry: rank(entry[0], max_outage))
    return best
