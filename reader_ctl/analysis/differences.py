"""Paired differences between two runs or codebooks, with 95% intervals.

The tag is the unit of pairing, since its reads share its place and its fades. What all tags share
doesn't average out, and the array's errors are that. They may change from one run to the next,
so between runs the scatter that the scenario's `[errors]` would cause is added.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.on_air import error_draws, evenly
from reader_ctl.analysis.statistics import student_limit
from reader_ctl.model.beams import by_codeword
from reader_ctl.model.link import Budget, user_powers
from reader_ctl.model.units import to_db

_FALSE_ALARM = 0.05
_FEWEST_TAGS = 3  # With fewer, each beam that read a tag is a unit.
_LEAST_RSSI_ERROR_DB = 0.01  # Identical runs scatter by nothing, and differ by rounding.
_BLOCKS = 10  # A user's shortfalls come in spells, so stretches of the run are the unit.
_DRAWS, _MOST_PLACES, _MOST_BEAMS = 100, 200, 48
_LARGE_SAMPLE = 1e6


class Estimate(NamedTuple):
    difference: float
    variance: float
    freedom: float

    def widened(self, variance: float) -> "Estimate":
        """By a known variance, with Welch and Satterthwaite's degrees of freedom."""
        total = self.variance + variance
        return Estimate(self.difference, total, self.freedom * (total / self.variance) ** 2)

    @property
    def p_value(self) -> float:
        return float(2 * stdtr(self.freedom, -abs(self.difference) / np.sqrt(self.variance)))


Estimates = dict[str, Estimate | None]


class ErrorSpread(NamedTuple):
    """Variances over draws of one array's errors."""

    rssi_db: float = 0.0
    read_rate: float = 0.0
    tags_read: float = 0.0
    kept_share: float = 0.0


@dataclass(frozen=True, eq=False)
class Side:
    """One of the two. A `unit` is an EPC, and in a survey an EPC at one of its places.

    `kept` marks the dwells in which every user kept its SINR.
    """

    comparison: Comparison
    kept: pd.Series | None

    @cached_property
    def units(self) -> pd.Index:
        tags = self.comparison.tags
        moved = np.flatnonzero(tags.sweeps >= 0).tolist()
        names = tags.epcs.tolist()
        for tag in moved:
            names[tag] += f" at {tags.run.tags[tag].position_m}"
        return pd.Index(names)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        pairs = self.comparison.pairs
        return pairs.assign(unit=self.units[pairs["tag"]])

    @cached_property
    def main(self) -> pd.DataFrame:
        return self.pairs[self.pairs["power_offset_db"] == self.comparison.sent.main_offset_db]

    @property
    def listed(self) -> pd.Index:
        return self.units[: self.comparison.tags.listed]

    @property
    def shares_time(self) -> bool:
        scheduled = self.comparison.run.codebooks[self.comparison.codebook][1].beams.scheduled
        return bool((scheduled.any(axis=0) & ~scheduled.all(axis=0)).any())

    def tries(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """By unit, the `hits` and `dwells` that the verdict's read rate is made of."""
        due = pairs[pairs["predicted"]] if pairs["predicted"].any() else pairs
        if not self.comparison.reads_once:
            return due.groupby("unit")[["hits", "dwells"]].sum()
        found = (pairs.groupby("unit")["hits"].sum() > 0).astype(int)
        return pd.DataFrame({"hits": found[due["unit"].unique()], "dwells": 1})

    @cached_property
    def spread(self) -> ErrorSpread:
        comparison = self.comparison
        air, points = comparison.sent.typical, comparison.tags.points
        air = air.take(evenly(len(air), _MOST_BEAMS))
        places = evenly(len(points), _MOST_PLACES)
        nominal = air.links(points, places)
        due = air.margin(nominal) >= 1
        if not air.scenario.errors.present or not due.any():
            return ErrorSpread()
        least_sinr = Budget.of(air.scenario).user_sinr * air.beams.scheduled
        rows = []
        for gains in error_draws(air.scenario, _DRAWS):
            links = air.links(points, places, gains)
            read = air.margin(links) >= 1
            change_db = to_db(links.rssi_w[due] / nominal.rssi_w[due])
            tags_read = read.any(axis=1).mean() * len(points)
            sinr = np.divide(*user_powers(air.scenario, air.beams, gains))
            kept = 1.0 if comparison.sent.is_steered else (sinr >= least_sinr).all(axis=1).mean()
            rows.append((change_db.mean(), read[due].mean(), tags_read, kept))
        return ErrorSpread(*np.var(rows, axis=0).tolist())


@dataclass(frozen=True, eq=False)
class Pairing:
    """`other` less `first`."""

    first: Side
    other: Side

    def to_json(self) -> dict[str, Any]:
        # A user that waits for its turn loses no dwell, but time: its rate shows that.
        shares_time = self.first.shares_time or self.other.shares_time
        kept = None if shares_time else _kept_share(self.first.kept, self.other.kept)
        overall = self._estimates(self.first.main, self.other.main)
        overall |= self._with_array_errors({"kept_share": kept})
        return {
            "differences": {key: _stated(each, _FALSE_ALARM) for key, each in overall.items()},
            "differences_by_frequency": self._by("frequency_mhz", self.first.main, self.other.main),
            "differences_by_power_step": self._by(
                "power_offset_db", self.first.pairs, self.other.pairs
            ),
        }

    def _by(self, key: str, first: pd.DataFrame, other: pd.DataFrame) -> list[dict[str, Any]]:
        """A row for each value that both had on the air, if there are several."""
        sent = [side.comparison.sent.beams[key] for side in (self.first, self.other)]
        values = np.intersect1d(*sent).tolist()
        if len(values) < 2:
            return []
        found = [self._estimates(first[first[key] == v], other[other[key] == v]) for v in values]
        return [{key: value, **row} for value, row in zip(values, _judged(found), strict=True)]

    def _estimates(self, first: pd.DataFrame, other: pd.DataFrame) -> Estimates:
        found = {
            "rssi_db": _rssi(self._rssi_changes_db(first, other)),
            "read_rate": self._read_rate(first, other),
            "tags_read": self._tags_read(first, other),
        }
        return self._with_array_errors(found)

    def _with_array_errors(self, found: Estimates) -> Estimates:
        if self.first.comparison.run is self.other.comparison.run:
            return found
        for key, estimate in found.items():
            if estimate:
                added = getattr(self.first.spread, key) + getattr(self.other.spread, key)
                # Tags and codewords that come and go one by one are in both variances.
                shared = 0 if key == "rssi_db" else min(added, estimate.variance)
                found[key] = estimate.widened(added - shared)
        return found

    @cached_property
    def _same_codebook(self) -> bool:
        comparisons = (side.comparison for side in (self.first, self.other))
        first, other = (by_codeword(c.run.codebooks[c.codebook][1].beams) for c in comparisons)
        return first.shape == other.shape and np.allclose(first, other)

    def _rssi_changes_db(self, first: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
        """For each tag under each codeword, or each codebook's strongest."""
        keys = ["unit"]
        if first["frequency_mhz"].isin(other["frequency_mhz"].unique()).any():
            keys.append("frequency_mhz")
        first_dbm, other_dbm = (
            pairs.groupby([*keys, "codeword"])["rssi_dbm"].mean() for pairs in (first, other)
        )
        if not self._same_codebook:
            first_dbm, other_dbm = (dbm.groupby(keys).max() for dbm in (first_dbm, other_dbm))
        return (other_dbm - first_dbm).dropna()

    def _read_rate(self, first: pd.DataFrame, other: pd.DataFrame) -> Estimate | None:
        """A difference of two ratios, linearised for its variance over the tags."""
        comparisons = [side.comparison for side in (self.first, self.other)]
        if len({(c.reads_once, c.tags.places.empty) for c in comparisons}) > 1:
            return None  # The two rates are of different things.
        tables = self.first.tries(first), self.other.tries(other)
        if not all(c.predicted.lists_unread for c in comparisons) or min(map(len, tables)) < 2:
            return None
        totals = [table.sum() for table in tables]
        rates = [total["hits"] / total["dwells"] for total in totals]
        first_part, other_part = (
            (table["hits"] - rate * table["dwells"]) / total["dwells"]
            for table, rate, total in zip(tables, rates, totals, strict=True)
        )
        parts = other_part.sub(first_part, fill_value=0)
        # Two runs that miss nothing have no scatter, yet either might have missed a dwell.
        least = sum(0.5 / total["dwells"] ** 2 for total in totals)
        variance = max(len(parts) * parts.var(), least)
        return Estimate(float(rates[1] - rates[0]), float(variance), len(parts) - 1)

    def _tags_read(self, first: pd.DataFrame, other: pd.DataFrame) -> Estimate:
        """Of the listed tags if both have a list, or else of all. Agresti and Min's interval."""
        listed = set(self.first.listed) | set(self.other.listed)
        before, after = (set(pairs.loc[pairs["hits"] > 0, "unit"]) for pairs in (first, other))
        tags = listed if len(self.first.listed) and len(self.other.listed) else before | after
        gained, lost = len((after - before) & tags), len((before - after) & tags)
        variance = gained + lost + 1 - (gained - lost) ** 2 / (len(tags) + 2)
        return Estimate(gained - lost, variance, _LARGE_SAMPLE)


def _rssi(change_db: pd.Series) -> Estimate | None:
    by_tag = change_db.groupby("unit").mean()
    units = by_tag if len(by_tag) >= _FEWEST_TAGS else change_db
    if len(units) < 2:
        return None
    variance = max(units.var() / len(units), _LEAST_RSSI_ERROR_DB**2)
    return Estimate(float(units.mean()), float(variance), len(units) - 1)


def _kept_share(first: pd.Series | None, other: pd.Series | None) -> Estimate | None:
    """Of the dwells in which every user kept its SINR, by the means of blocks of them."""
    if first is None or other is None or min(len(first), len(other)) < _BLOCKS:
        return None
    variance = 0.0
    for kept in (first, other):
        means = [block.mean() for block in np.array_split(kept.to_numpy(float), _BLOCKS)]
        variance += max(float(np.var(means, ddof=1)) / _BLOCKS, 0.5 / len(kept) ** 2)
    return Estimate(float(other.mean() - first.mean()), variance, _BLOCKS - 1)


def _judged(rows: list[Estimates]) -> list[dict[str, Any]]:
    """Each interval stands alone, and `real` allows for the number of rows, by Holm's method."""
    limits = {key: _holm_limit(row[key] for row in rows) for key in rows[0]}
    return [{key: _stated(each, limits[key]) for key, each in row.items()} for row in rows]


def _holm_limit(estimates: Iterable[Estimate | None]) -> float:
    """The p-values below this are significant."""
    ordered = sorted(estimate.p_value for estimate in estimates if estimate)
    limits = (_FALSE_ALARM / (len(ordered) - rank) for rank in range(len(ordered)))
    return next((p for p, limit in zip(ordered, limits, strict=True) if p > limit), np.inf)


def _stated(estimate: Estimate | None, p_limit: float) -> Mapping[str, Any]:
    if estimate is None:
        return dict.fromkeys(("difference", "low", "high", "real"))
    half = student_limit(_FALSE_ALARM / 2, estimate.freedom) * float(np.sqrt(estimate.variance))
    return {
        "difference": round(estimate.difference, 4),
        "low": round(estimate.difference - half, 4),
        "high": round(estimate.difference + half, 4),
        "real": estimate.p_value < p_limit,
    }
