"""The users' SINR as predicted for each codeword."""

from typing import Literal

import numpy as np

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.on_air import OnAir, error_draws
from reader_ctl.model.element_errors import draw_user_channels
from reader_ctl.model.link import Links, user_powers
from reader_ctl.model.propagation import UserChannels, tag_to_user_gain
from reader_ctl.model.units import Floats, power, to_db

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_TAGS, _FEWEST_TAGS = 100, 10, 200, 16
_MOST_VALUES = 10_000_000

Basis = Literal["pilots", "sounding", "room", "free_space"]


def basis(comparison: Comparison) -> Basis:
    """Where the prediction has the users' channels from."""
    scenario = comparison.sent.shown[0]
    if comparison.sent.is_steered:
        sounded = any(event.kind == "sounding" for event in comparison.run.events)
        return "sounding" if sounded else "pilots"
    if scenario.sounding:
        return "sounding"
    return "free_space" if scenario.channel.is_free_space else "room"


def _drawn_sinr(comparison: Comparison, air: OnAir, draws: int, tags: int, seed: int) -> Floats:
    """(draws, K, U) beside the worst listed tag that is awake."""
    scenario = air.scenario
    xyz_m = comparison.tags.points.xyz_m
    tag_channels = comparison.tags.points.channels(scenario)
    loudness = power(tag_channels).sum(axis=1) * tag_to_user_gain(scenario, xyz_m).max(axis=1)
    loudest = np.argsort(-loudness)[:tags]
    errors = np.resize(error_draws(scenario, seed + draws)[-draws:], (draws, tag_channels.shape[1]))
    drawn = []
    for own, *paths in zip(
        errors, *draw_user_channels(scenario, errors, np.random.default_rng(seed)), strict=True
    ):
        users = UserChannels(*paths)
        links = Links(
            scenario,
            air.beams,
            xyz_m[loudest],
            own,
            users=users,
            tag_channels=tag_channels[loudest],
            tags=comparison.tags.points.tags(loudest),
        )
        beside_tags = np.where((links.forward_link_margin >= 1)[..., None], links.user_sinr, np.inf)
        alone = np.divide(*user_powers(scenario, air.beams, users=users))
        drawn.append(np.minimum(alone, beside_tags.min(axis=0, initial=np.inf)))
    return np.array(drawn)


def predicted_sinr_db(comparison: Comparison) -> Floats:
    """(3, N, U) the 5th, 50th and 95th percentiles. Each upload counts by its dwells.

    They are NaN where a codeword has no beam for a user, and in a tracked run, which doesn't
    store the users' channels.
    """
    scenario, beams = comparison.sent.shown
    users = len(scenario.users)
    if comparison.sent.is_steered:
        return np.full((3, len(beams), users), np.nan)
    size = len(beams) * users
    tags = int(np.clip(_MOST_VALUES // (size * _MOST_DRAWS), _FEWEST_TAGS, _MOST_TAGS))
    draws = int(np.clip(_MOST_VALUES // (size * tags), _FEWEST_DRAWS, _MOST_DRAWS))
    uploads = comparison.sent.main_dwells["upload"].to_numpy()
    uploads = np.sort(uploads)[np.linspace(0, len(uploads) - 1, draws).round().astype(int)]
    drawn = np.full((draws, len(beams), users), np.nan)
    first = 0
    for upload, count in zip(*np.unique(uploads, return_counts=True), strict=True):
        air = comparison.sent.on_air[upload]
        drawn[first : first + count, air.codewords] = _drawn_sinr(
            comparison, air, count, tags, first
        )
        first += count
    for air in comparison.sent.main_on_air:  # A codeword that only a brief upload had on the air.
        if len(left := np.flatnonzero(np.isnan(drawn[:, air.codewords, 0]).all(axis=0))):
            rest = air.take(left)
            drawn[:, rest.codewords] = _drawn_sinr(comparison, rest, draws, tags, 0)
    known = (~np.isnan(drawn)).sum(axis=0)
    ranks = (np.array([0.05, 0.5, 0.95])[:, None, None] * (known - 1)).round().astype(int)
    sinr_db = to_db(np.take_along_axis(np.sort(drawn, axis=0), ranks, axis=0))
    return np.where(beams.scheduled, sinr_db, np.nan)
