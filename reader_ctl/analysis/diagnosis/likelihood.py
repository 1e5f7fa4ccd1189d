"""How well a state of the array explains a run, once the dull explanations have had their share.

Those are fitted anew for each state: diffuse multipath, compression of the RSSI, a level of its
own for each place, a common level, and dwells that miss awake tags. Costs are negative log
likelihoods in nats, with heavy tails so that no single oddity counts for much.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from reader_ctl.analysis.diagnosis.evidence import Evidence, Fields
from reader_ctl.analysis.statistics import robust_sigma
from reader_ctl.model.units import DB_PER_NEPER, Complexes, Floats, Ints, to_db

SURE = 0.95
_DIFFUSE = (0.02, 0.04, 0.07, 0.11, 0.16, 0.23, 0.33, 0.47, 0.7)
_COMPRESSIONS = np.arange(0, 0.55, 0.05)
_COMMON_DB = (0, -1, 1, -2, 2, -3, 3, -4.5, 4.5, -6, -8, -11, -15)
_COMPRESSION_COST = 3.0
_MOST_CLEAN_GAIN_DB = 3
_DB_PER_ERROR = DB_PER_NEPER / np.sqrt(2)  # Of a field with a small, circular relative error.
_NULL_FILL = np.exp(-np.euler_gamma)  # A Rayleigh field's mean level in dB, over its mean power.
_LEAST_SIGMA_DB = 0.4
_STRAY_READ, _ABSENT_TAG_COST = 0.003, 6.0


class Levels(NamedTuple):
    """Measured less predicted RSSI for each place (P,), NaN without one, and what it cost."""

    db: Floats
    error_db: Floats
    cost: Floats


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A state of the array, and the dull explanations that go with it.

    Attributes:
        gains: (M,) complex factors on the elements.
        order: (M,) the element that each cable goes to.
        diffuse: The rms of the random part of each element's channel, relative to the channel.
        compression: The dB of RSSI that a tag loses for each dB of power that it has to spare.
        common_db: The change of all tags' power, one way, as their waking shows it.
    """

    evidence: Evidence
    gains: Complexes
    order: Ints
    fields: Fields
    diffuse: float
    compression: float = 0.0
    common_db: float = 0.0

    @classmethod
    def nominal(cls, evidence: Evidence) -> "Hypothesis":
        order = np.arange(evidence.comparison.run.scenario.array.elements)
        gains = np.ones(len(order), complex)
        return cls(evidence, gains, order, evidence.fields(gains, order), evidence.error_rms)

    def but(
        self,
        *,
        gains: Complexes | None = None,
        order: Ints | None = None,
        evidence: Evidence | None = None,
    ) -> "Hypothesis":
        """With the same dull explanations."""
        evidence = evidence or self.evidence
        gains = self.gains if gains is None else gains
        order = self.order if order is None else order
        fields = evidence.fields(gains, order)
        return replace(self, evidence=evidence, gains=gains, order=order, fields=fields)

    def fitted(self) -> "Hypothesis":
        """With the dull explanations that suit it best."""

        def by_rssi(tried: "Hypothesis") -> float:
            return float(tried.levels.cost.sum()) + _COMPRESSION_COST * (tried.compression > 0)

        best = self
        if len(self.evidence.heard[0]):
            best = min((replace(best, diffuse=d) for d in _DIFFUSE[1::2]), key=by_rssi)
            best = min((replace(best, compression=c) for c in _COMPRESSIONS.tolist()), key=by_rssi)
        common_db = min(_COMMON_DB, key=lambda db: best.wake_cost(db).sum())
        tried = (replace(best, diffuse=d, common_db=common_db) for d in _DIFFUSE)
        return min(tried, key=lambda hypothesis: hypothesis.cost)

    @cached_property
    def costs(self) -> Floats:
        """(P,)."""
        return self.levels.cost + self.wake_cost(self.common_db)

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @cached_property
    def scatter_db(self) -> float:
        """Of the places' levels of RSSI."""
        level_db = self.levels.db[~np.isnan(self.levels.db)]
        return robust_sigma(level_db) if len(level_db) else 0.0

    @property
    def is_clean(self) -> bool:
        """It explains the reads down to their noise, so no room stands between."""
        errors = self.evidence.error_rms
        smooth = self.diffuse <= max(1.3 * errors, _DIFFUSE[1]) and self.scatter_db < 1 + 8 * errors
        return smooth and self.common_db <= _MOST_CLEAN_GAIN_DB

    def _filled(self, at: tuple[Ints, ...] | slice) -> tuple[Floats, Floats, Floats]:
        """The sensing power and the RSSI in W with their nulls filled, and the power's sigma."""
        fields = self.fields
        diffuse_w = self.diffuse**2 * fields.incoherent_sensing_w[at]
        direct_w = fields.sensing_w[at]
        sensing_w = np.hypot(direct_w, _NULL_FILL * diffuse_w)
        rssi_w = fields.return_gain[at] * direct_w * (sensing_w / direct_w) ** self.evidence.passes
        return sensing_w, rssi_w, _DB_PER_ERROR * np.sqrt(diffuse_w / (direct_w + diffuse_w))

    @cached_property
    def residuals(self) -> tuple[Floats, Floats]:
        """Measured less predicted RSSI and its sigma in dB, for the pairs that were heard."""
        evidence, heard = self.evidence, self.evidence.heard
        sensing_w, rssi_w, sigma_db = self._filled(heard)
        needed_w = np.broadcast_to(evidence.budget.tag_sensitivity_w, evidence.hits.shape)
        spare_db = to_db(sensing_w / needed_w[heard])
        residual_db = evidence.rssi_dbm[heard] - 30 - to_db(rssi_w) + self.compression * spare_db
        noise_db2 = _LEAST_SIGMA_DB**2 + 0.7 / evidence.reads[heard]
        return residual_db, np.sqrt((evidence.passes * sigma_db) ** 2 + noise_db2)

    @cached_property
    def levels(self) -> Levels:
        count, row = len(self.evidence.places), self.evidence.heard[0]
        residual_db, sigma_db = self.residuals
        weight = sigma_db**-2
        total = np.bincount(row, weight, count)
        known = total > 0
        total = np.where(known, total, np.nan)
        level_db = np.bincount(row, weight * residual_db, count) / total
        weight = weight / (4 + weight * (residual_db - level_db[row]) ** 2)
        level_db[known] = (
            np.bincount(row, weight * residual_db, count)[known]
            / np.bincount(row, weight, count)[known]
        )
        misfit = _student_cost(residual_db - level_db[row], sigma_db)
        cost = np.bincount(row, misfit, count).astype(float)
        if known.any():
            apart_db = level_db[known] - np.median(level_db[known])
            spread_db = np.sqrt(max(robust_sigma(apart_db), 0.7) ** 2 + 1 / total[known])
            # The second term pays for the level, which was fitted to the same pairs.
            cost[known] += _student_cost(apart_db, spread_db) + np.log(total[known]) / 2
        return Levels(level_db, np.asarray(total**-0.5, float), cost)

    @property
    def path_levels(self) -> Levels:
        """`levels` as the change of both ways that they show, some of which compression hides."""
        return self.levels._replace(db=2 * self.levels.db / (2 - self.compression))

    @cached_property
    def _margins(self) -> tuple[Floats, Floats, Floats, Floats]:
        """(P, K) forward and reverse margins, their sigma, and the chance of a clean enough SIR."""
        fields, budget = self.fields, self.evidence.budget
        sensing_w, rssi_w, sigma_db = self._filled(slice(None))
        leaked_w = self.diffuse**2 * fields.incoherent_comm_w
        least_sir = reduce(np.maximum, (line.slope for line in budget.wake), budget.reader_sinr)
        sir_db = to_db(sensing_w / (least_sir * np.hypot(fields.comm_w, _NULL_FILL * leaked_w)))
        sir_db2 = _DB_PER_ERROR**2 * leaked_w / (fields.comm_w + leaked_w)
        clean = _chance(sir_db / np.sqrt(_LEAST_SIGMA_DB**2 + sigma_db**2 + sir_db2))
        forward_db = to_db(sensing_w / budget.tag_sensitivity_w)
        reverse_db = to_db(rssi_w / self.evidence.least_rssi_w)
        return forward_db, reverse_db - self.compression * forward_db.clip(0), sigma_db, clean

    def awake(
        self, level_db: Floats | float, doubt_db: Floats | float = 0.0, reply_db: float = 0.0
    ) -> Floats:
        """(P, K) the chance that a beam can read a tag whose power is changed so, one way.

        `reply_db` is a further change, in the same measure, of its reply alone.
        """
        forward_db, reverse_db, sigma_db, clean = self._margins
        level_db, doubt_db = (np.reshape(db, (-1, 1)) for db in (level_db, doubt_db))
        margin_db = np.minimum(forward_db, reverse_db / (2 - self.compression) + reply_db)
        sigma_db = np.sqrt(_LEAST_SIGMA_DB**2 + sigma_db**2 + doubt_db**2)
        return clean * _chance((margin_db + level_db) / sigma_db)

    @cached_property
    def own_levels(self) -> tuple[Floats, Floats]:
        """(P,) by RSSI, each tag's power less the median tag's, one way, and the doubt of that."""
        level_db = self.path_levels.db / 2
        known = ~np.isnan(level_db)
        if known.sum() < 3:
            return np.zeros(len(known)), np.full(len(known), _DB_PER_ERROR * self.diffuse)
        own_db = np.where(known, level_db - np.median(level_db[known]), 0)
        # A tag may reflect more or less than others and still wake like them.
        return own_db, np.where(known, np.abs(own_db) / 2, robust_sigma(own_db[known]))

    def wake_cost(self, common_db: float, reply_db: float = 0.0) -> Floats:
        """(P,) of which beams read each tag and which did not."""
        own_db, doubt_db = self.own_levels
        awake = self.awake(common_db + own_db, doubt_db, reply_db)
        cost = self.read_cost(awake, self.find_rate(awake**2))
        return np.where(self.evidence.read.any(axis=1), cost, np.minimum(cost, _ABSENT_TAG_COST))

    def find_rate(self, weight: Floats) -> Floats:
        """(K,) the chance that one dwell reads an awake tag, from the pairs so weighted."""
        evidence = self.evidence
        hits, dwells = (
            (weight * counts).sum(axis=0) for counts in (evidence.hits, evidence.dwells)
        )
        mean = (hits.sum() + 0.96) / (dwells[~evidence.idle].sum() + 1)
        return np.where(evidence.idle, max(mean, 0.8), (hits + 4 * mean) / (dwells + 4))

    @cached_property
    def sure_find_rate(self) -> Floats:
        """The same from those pairs of answering tags that are surely awake."""
        own_db, doubt_db = self.own_levels
        sure = self.awake(self.common_db + own_db - 1, doubt_db) > SURE
        return self.find_rate((sure & self.evidence.read.any(axis=1, keepdims=True)).astype(float))

    def read_cost(self, awake: Floats, find_rate: Floats) -> Floats:
        found = awake * (1 - (1 - find_rate) ** self.evidence.dwells)
        likelihood = np.where(self.evidence.read, found, 1 - found)
        return np.asarray(-np.log(_STRAY_READ + (1 - _STRAY_READ) * likelihood).sum(axis=1))


def _student_cost(misfit: Floats, sigma: Floats) -> Floats:
    return np.asarray(2.5 * np.log1p((misfit / sigma) ** 2 / 4) + np.log(sigma))


def _chance(sigmas: Floats) -> Floats:
    """A logistic curve close to the normal distribution's, with heavier tails."""
    return np.asarray(1 / (1 + np.exp(np.minimum(-1.7 * sigmas, 50))))
