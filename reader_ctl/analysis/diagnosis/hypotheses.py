"""A prediction of a run for each supposed fault of the array, and how well each fits."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.model.beams import Beams
from reader_ctl.model.link import Links, passes_of
from reader_ctl.model.propagation import channels
from reader_ctl.model.units import Complexes, Floats, to_db

_DRAWS, _SEARCH_DRAWS = 24, 4
_MOST_SEARCHED_ELEMENTS = 16
_MOST_TAGS = 400
_RSSI_FLOOR_DB = 0.7
_TAG_LEVEL_SIGMA_DB = 2.0
_TRIED_LEVELS_DB = range(0, -32, -2)
_SURPRISE = 3.0  # The cost of one thing that should not happen: odds of 20 to 1, in nats.


@dataclass(frozen=True, eq=False)
class FaultHypothesis:
    """`cost` is like a negative log likelihood, with no single oddity counting for much.

    `level_db` is the common change that suits it, over both ways.
    """

    gains: Complexes
    mirrored: bool
    level_db: float
    cost: float


class Evidence:
    """Which codewords read which tags at the main power, and how strongly."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self.scenario, self.beams = comparison.shown
        places = comparison.places.iloc[:: 1 + len(comparison.places) // _MOST_TAGS]
        self._points = comparison.points[places["tag"]]
        pairs = comparison.main_pairs.set_index(["epc", "codeword"])
        grid = pd.MultiIndex.from_product([places.index, range(len(self.beams))])
        hits, self._rssi_dbm = (
            pairs[key].reindex(grid).to_numpy(float).reshape(len(places), -1)
            for key in ("hits", "rssi_dbm")
        )
        self._read = hits > 0
        dwells = comparison.main_dwells.reindex(range(len(self.beams)), fill_value=0).to_numpy()
        self._found_if_awake = 1 - miss_rate(comparison) ** dwells

    def rival(
        self, gains: Complexes, mirrored: bool = False, draws: int = _DRAWS
    ) -> FaultHypothesis:
        beams = self.beams.mirrored() if mirrored else self.beams
        # Every rival is allowed the common loss that suits it, so that no fault stands in for one.
        known = ~np.isnan(self._rssi_dbm)
        if known.any():
            nominal = Links(self.scenario, beams, self._points, gains)
            level_db = np.median((self._rssi_dbm - to_db(nominal.rssi_w) - 30)[known])
        else:
            level_db = self._level_by_reads_db(beams, gains)
        drawn = (
            self._comparison.error_draws(draws) * gains * 10 ** (np.clip(level_db, -40, 20) / 40)
        )
        links = [Links(self.scenario, beams, self._points, draw) for draw in drawn]
        chance = np.mean([link.read for link in links], axis=0)
        surprises = np.where(self._read, chance < 0.1, chance * self._found_if_awake > 0.9)

        drawn_dbm = to_db(np.array([link.rssi_w[known] for link in links])) + 30
        residual_db = pd.Series(self._rssi_dbm[known] - np.median(drawn_dbm, axis=0))
        by_tag = residual_db.groupby(np.nonzero(known)[0])
        shape = (residual_db - by_tag.transform("median")).to_numpy()
        shape = shape / np.hypot(_RSSI_FLOOR_DB, drawn_dbm.std(axis=0))
        levels = by_tag.median().to_numpy() / _TAG_LEVEL_SIGMA_DB
        cost = _SURPRISE * surprises.sum() + _cost(shape) + _cost(levels)
        return FaultHypothesis(gains, mirrored, level_db, cost)

    def _level_by_reads_db(self, beams: Beams, gains: Complexes) -> float:
        def misfit(level_db: float) -> float:
            due = Links(self.scenario, beams, self._points, gains * 10 ** (level_db / 40)).read
            return float(np.where(self._read, ~due, due * self._found_if_awake).sum())

        return min(_TRIED_LEVELS_DB, key=misfit)

    def out_of_phase(self) -> FaultHypothesis:
        """The best that free phases can do, roughly, and charged for its freedom."""
        elements = self.scenario.array.elements
        best = self.rival(np.ones(elements, complex), draws=_SEARCH_DRAWS)
        for step_deg in (45, 45, 20, 20, 10, 10) if elements <= _MOST_SEARCHED_ELEMENTS else ():
            for turn in np.radians(step_deg) * np.vstack([np.eye(elements), -np.eye(elements)]):
                tried = self.rival(best.gains * np.exp(1j * turn), draws=_SEARCH_DRAWS)
                best = tried if tried.cost < best.cost else best
        return replace(best, cost=self.rival(best.gains).cost + elements)

    def phase_fit(self, gains: Complexes) -> float:
        """How well each tag's phase follows the beams under these gains: the more, the better."""
        comparison, fit = self._comparison, 0.0
        for upload, own in comparison.pairs.dropna(subset=["cos", "tag"]).groupby("upload"):
            scenario, beams = comparison.scenario_of(upload), comparison.uploads[upload].beams
            tag, codeword = own["tag"].to_numpy(int), own["codeword"].to_numpy(int)
            field = (channels(scenario, comparison.points[tag]) * beams.sensing[codeword]) @ gains
            turn = np.exp(-2j * passes_of(scenario, beams) * np.angle(field))
            fit += ((own["cos"] + 1j * own["sin"]) * turn).groupby(tag).sum().abs().sum()
        return fit


def _cost(sigmas: Floats) -> float:
    return float(np.minimum(sigmas**2 / 2, _SURPRISE).sum())


def miss_rate(comparison: Comparison) -> float:
    """How often a dwell passes over a tag that its beam can read, as in a crowd."""
    pairs = comparison.main_pairs[comparison.main_pairs["hits"] > 0]
    # Each pair's first hit is what made it count, so only its other dwells are evidence.
    tries, hits = (pairs[key].sum() - len(pairs) for key in ("dwells", "hits"))
    return float((tries - hits + 0.04) / (tries + 1))
