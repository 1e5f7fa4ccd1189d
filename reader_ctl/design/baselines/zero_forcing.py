"""The baseline codebook: evenly steered zero-forcing beams, with one tuned power share."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from reader_ctl.codebooks.codebook import Codebook, Progress
from reader_ctl.design.free_space import in_free_space
from reader_ctl.design.scoring import (
    DEFAULT_CODEWORDS,
    Score,
    default_max_outage,
    design_rng,
    held_out,
    score,
    warn_if_unsafe,
)
from reader_ctl.design.users import check_users, finished
from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.constraints import unit_length
from reader_ctl.model.geometry import polar_points
from reader_ctl.model.propagation import channels, user_paths
from reader_ctl.model.samples import Samples
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, power

_SHARES: list[float] = np.geomspace(1e-6, 0.95, 14).tolist()
# Factors by which the best power share is refined, on a quarter of the samples and then on all.
_COARSE_STEPS = 1.7, 1.3, 1.15
_FINE_STEPS = 1.3, 1.15, 1.07, 1.03


def aim_channels(scenario: Scenario, codewords: int, *, even_in_cosine: bool) -> Complexes:
    """(N, M) free-space channels to the region's far edge, in the middle of N equal sectors."""
    region = scenario.region
    edges = np.radians([region.min_angle_deg, region.max_angle_deg])
    middles = (np.arange(codewords) + 0.5) / codewords
    if even_in_cosine and 0 <= edges[0] < edges[1] <= np.pi:
        angles = np.arccos(np.interp(middles, [0, 1], np.cos(edges)))
    else:
        angles = np.interp(middles, [0, 1], edges)
    aims = polar_points(region.max_range_m, np.degrees(angles), region.height_m)
    return channels(in_free_space(scenario), aims)


def _nulling(rows: Complexes) -> Complexes:
    """For each channel of (..., R, M), the unit beam that reaches it and none of the others."""
    rows, _ = unit_length(rows)
    # The ridge leaves channels that cannot be told apart with a shallow null instead of NaN.
    gram = rows.conj() @ rows.swapaxes(-1, -2) + 1e-9 * np.eye(rows.shape[-2])
    return unit_length(np.linalg.solve(gram, rows.conj()).astype(complex))[0]


def steered_beams(scenario: Scenario, aims: Complexes, share: float, *, null_tag: bool) -> Beams:
    """Sensing beams along channels (N, M) that null the users, who get `share` of the power.

    With `null_tag`, each user's beam also nulls the channel that the codeword aims along.
    """
    sensing = _nulling(_aims_and_users(aims, user_paths(scenario).sensing))[:, 0]
    comm = user_beams(scenario, share, aims if null_tag else None)
    comm = np.broadcast_to(comm, (len(aims), *comm.shape[-2:])).copy()
    return Beams(sensing * np.sqrt(1 - share), comm)


def user_beams(scenario: Scenario, total_w: float, aims: Complexes | None = None) -> Complexes:
    """(U, M) beams that null the other users and give equal SINR margins.

    With `aims` (N, M) they are (N, U, M), and null those channels too.
    """
    users = user_paths(scenario).comm
    comm = _nulling(users) if aims is None else _nulling(_aims_and_users(aims, users))[:, 1:]
    wanted = 10 ** np.array([(u.sinr_db + u.noise_figure_db) / 10 for u in scenario.users])
    cost = wanted / power((comm * users).sum(axis=-1)).clip(1e-200)
    split = total_w * cost / cost.sum(axis=-1, keepdims=True)
    return np.asarray(comm * np.sqrt(split)[..., None])


def _aims_and_users(aims: Complexes, users: Complexes) -> Complexes:
    """(N, 1 + U, M)."""
    return np.concatenate([aims[:, None], np.broadcast_to(users, (len(aims), *users.shape))], 1)


@dataclass(frozen=True)
class _Choice:
    even_in_cosine: bool
    null_tag: bool
    share: float

    def beams(self, scenario: Scenario, codewords: int) -> Beams:
        aims = aim_channels(scenario, codewords, even_in_cosine=self.even_in_cosine)
        return finished(scenario, steered_beams(scenario, aims, self.share, null_tag=self.null_tag))


def design_zero_forcing(
    scenario: Scenario,
    *,
    codewords: int = DEFAULT_CODEWORDS,
    max_outage: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Codebook:
    """The best of both sector spacings, both kinds of user beam, and all power shares."""
    check_users(scenario)
    max_outage = max_outage or default_max_outage(scenario)
    samples = held_out(scenario, max_outage, design_rng(seed))
    few = samples.part(slice(samples.index.shape[1] // 4 + 1))
    kinds = list(product([True, False], [False, True] if scenario.users else [False]))

    shares = _SHARES if scenario.users else [0.0]
    done = 0
    total = len(kinds) * (len(shares) + 3 * len(_COARSE_STEPS) + 1) * few.index.size
    total += (3 * len(_FINE_STEPS) + 1) * samples.index.size

    def best(on: Samples, choices: Iterable[_Choice]) -> tuple[_Choice, Score]:
        nonlocal done
        scores = []
        for choice in choices:
            scores.append((choice, score(on, choice.beams(scenario, codewords))))
            done += on.index.size
            if progress:
                progress(min(100 * done // total, 99), 100)
        return max(scores, key=lambda entry: entry[1].rank(max_outage))

    def refined(on: Samples, choice: _Choice, factors: Iterable[float]) -> _Choice:
        for factor in factors:
            near = {choice.share, choice.share / factor, min(choice.share * factor, _SHARES[-1])}
            choice, _ = best(on, [replace(choice, share=share) for share in sorted(near)])
        return choice

    starts = [best(few, [_Choice(*kind, share) for share in shares])[0] for kind in kinds]
    choice, _ = best(few, [refined(few, start, _COARSE_STEPS) for start in starts])
    choice, result = best(samples, [refined(samples, choice, _FINE_STEPS)])
    if progress:
        progress(100, 100)
    warn_if_unsafe("zero forcing", result, max_outage)
    diagnostics = {"max_outage": max_outage, "seed": seed, "user_power_share": choice.share}
    return Codebook(scenario, choice.beams(scenario, codewords), "zero-forcing", diagnostics)
