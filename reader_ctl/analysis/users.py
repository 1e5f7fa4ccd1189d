"""The communication users: their SINR as measured and as predicted, and what tracking them cost."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.on_air import OnAir, error_draws, evenly
from reader_ctl.model.element_errors import draw_user_channels
from reader_ctl.model.link import Links, user_powers
from reader_ctl.model.propagation import UserChannels, tag_to_user_gain
from reader_ctl.model.units import Floats, power, to_db
from reader_ctl.runs.run import Run

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_TAGS, _FEWEST_TAGS = 100, 10, 200, 16
_MOST_VALUES = 10_000_000
_EVENT_KEYS = ("reason", "dwell", "users", "raised", "air_time_s", "adapt_s", "cost_s")
_USER_KEYS = ("margin_db", "error_db")

Basis = Literal["sounding", "room", "free_space"]


def basis(comparison: Comparison) -> Basis:
    """Where the prediction has the users' channels from."""
    scenario = comparison.sent.shown[0]
    if scenario.sounding:
        return "sounding"
    return "free_space" if scenario.channel.is_free_space else "room"


def _drawn_sinr(comparison: Comparison, air: OnAir, draws: int, tags: int, seed: int) -> Floats:
    """(draws, K, U) beside the worst listed tag that is awake."""
    scenario, xyz_m = air.scenario, comparison.tags.points.xyz_m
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


def _predicted_db(comparison: Comparison) -> Floats:
    """(3, N, U) the 5th, 50th and 95th percentiles. Each upload counts by its dwells."""
    scenario, beams = comparison.sent.shown
    users = len(scenario.users)
    size = len(beams) * users
    tags = int(np.clip(_MOST_VALUES // (size * _MOST_DRAWS), _FEWEST_TAGS, _MOST_TAGS))
    draws = int(np.clip(_MOST_VALUES // (size * tags), _FEWEST_DRAWS, _MOST_DRAWS))
    uploads = comparison.sent.main_dwells["upload"].to_numpy()
    uploads = np.sort(uploads)[np.linspace(0, len(uploads) - 1, draws).round().astype(int)]
    drawn, first = np.full((draws, len(beams), users), np.nan), 0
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
    return to_db(np.take_along_axis(np.sort(drawn, axis=0), ranks, axis=0))


def user_sinr(comparison: Comparison) -> pd.DataFrame:
    """By user and codeword, at the main power."""
    if not (users := comparison.run.scenario.users):
        return pd.DataFrame()
    dwells, predicted_db, tables = comparison.sent.main_dwells, _predicted_db(comparison), []
    for index, user in enumerate(users):
        sinr_db = pd.Series(comparison.run.user_sinr_db[dwells["id"], index], dwells["codeword"])
        groups = sinr_db.groupby("codeword")
        table = pd.DataFrame(
            {
                "user": index,
                "dwells": groups.count(),
                "dwells_below": (sinr_db < user.sinr_db).groupby("codeword").sum(),
                "median_db": groups.median(),
                "least_db": groups.min(),
            }
        )
        columns = ["predicted_low_db", "predicted_db", "predicted_high_db"]
        table[columns] = predicted_db[:, table.index, index].T
        tables.append(table.reset_index())
    return pd.concat(tables, ignore_index=True)


def user_summaries(comparison: Comparison, by_codeword: pd.DataFrame) -> list[dict[str, Any]]:
    scenario, beams = comparison.sent.shown
    users = []
    for index, user in enumerate(scenario.users):
        own = by_codeword[by_codeword["user"] == index]
        served = bool(beams.comm[:, index].any())
        dwells, below = int(own["dwells"].sum()), int(own["dwells_below"].sum())
        predicted_db = round(float(own["predicted_db"].min()), 2)
        users.append(
            {
                "user": index,
                "required_db": user.sinr_db,
                "served": served,
                "kept": False if not served else below == 0 if dwells else None,
                "kept_share": round(1 - below / dwells, 6) if dwells else None,
                "dwells": dwells,
                "dwells_below": below,
                "least_db": round(float(own["least_db"].min()), 2) if dwells else None,
                "predicted_least_db": predicted_db if served else None,
            }
        )
    return users


def tags_served(comparison: Comparison) -> int | None:
    """The listed tags read in a dwell in which every user kept its SINR, if all have a probe."""
    run, dwells = comparison.run, comparison.sent.main_dwells["id"].to_numpy()
    sinr_db = run.user_sinr_db[dwells]
    if not sinr_db.size or np.isnan(sinr_db).all(axis=0).any():
        return None
    kept = dwells[(sinr_db >= [user.sinr_db for user in run.scenario.users]).all(axis=1)]
    hits = comparison.received.hits
    tags = hits.loc[hits["dwell"].isin(kept), "tag"]
    return int(tags[tags < len(run.tags)].nunique())


def start_s(run: Run) -> float:
    """What times in the report count from: the first dwell, or a sounding before it."""
    soundings = [event.time_s for event in run.events if event.kind == "sounding"]
    return float(min([run.dwells["start_s"].min(), *soundings]))


def tracking(run: Run) -> dict[str, Any] | None:
    """Each sounding of a tracked run and what it cost, or None if the run was not tracked."""
    soundings = [event for event in run.events if event.kind == "sounding"]
    if not soundings:
        return None
    first_s = start_s(run)
    events = [
        {"time_s": round(event.time_s - first_s, 3)}
        | {key: event.detail.get(key) for key in (*_EVENT_KEYS, *_USER_KEYS)}
        for event in soundings
    ]
    cost_s = sum(event["cost_s"] or 0 for event in events)
    dwell_s = float((run.dwells["end_s"] - run.dwells["start_s"]).sum())
    return {
        "events": events,
        "cost_s": round(cost_s, 3),
        "share_of_time": round(cost_s / max(cost_s + dwell_s, 1e-9), 4),
    }


def sinr_in_time(comparison: Comparison, user: int, most: int) -> tuple[Floats, Floats]:
    """Seconds and SINR of the dwells at the main power. Of too many, the least of each stretch."""
    dwells = comparison.sent.main_dwells
    sinr_db = comparison.run.user_sinr_db[dwells["id"], user]
    known = ~np.isnan(sinr_db)
    time_s = dwells["start_s"].to_numpy()[known] - start_s(comparison.run)
    if not known.any():
        return time_s, sinr_db[known]
    firsts = evenly(len(time_s), most)
    return time_s[firsts], np.minimum.reduceat(sinr_db[known], firsts)
