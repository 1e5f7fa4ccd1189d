"""How well a state of the array explains a run, once normal effects are allowed for.

Those are nuisance parameters, fitted anew for each state: diffuse multipath, compression of the
RSSI, a level for each place, a common level, and dwells that miss awake tags. Costs are negative
log likelihoods in nats, with heavy tails so that no single outlier counts for much.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from reader_ctl.analysis.diagnosis.cause import FEWEST_TAGS
from reader_ctl.analysis.diagnosis.evidence import Evidence, Fields
from reader_ctl.analysis.statistics import robust_sigma
from reader_ctl.model.units import DB_PER_NEPER, Complexes, Floats, Ints, to_db

SURE = 0.95
"""The chance from which a pair counts as certainly awake."""
LEVEL_DB_PER_ERROR = 8.0
"""How far element errors of relative rms 1 scatter the places' RSSI: about a neper."""
TAG_SCATTER_DB = 0.7
"""Healthy tags in free space differ by this much in RSSI."""

# The grids that the nuisance parameters are fitted on. Of equal costs, the first wins.
_DIFFUSE = (0.02, 0.04, 0.07, 0.11, 0.16, 0.23, 0.33, 0.47, 0.7)
_COMPRESSIONS = np.arange(0, 0.55, 0.05)
_COMMON_DB = (0, -1, 1, -2, 2, -3, 3, -4.5, 4.5, -6, -8, -11, -15)
_COMPRESSION_COST = 3.0  # In nats: what one more parameter could save on noise.

_CLEAN_DIFFUSE_PER_ERROR = 1.3  # Under one step of the grid above the elements' own errors.
_CLEAN_SCATTER_DB = 1.0  # A little over TAG_SCATTER_DB.
_MOST_CLEAN_GAIN_DB = 3  # Only a reflection gives all tags more than twice their power.

_DB_PER_ERROR = DB_PER_NEPER / np.sqrt(2)  # Of a field with a small, circular relative error.
_NULL_FILL = np.exp(-np.euler_gamma)  # A Rayleigh field's mean level in dB, over its mean power.
_LEAST_SIGMA_DB = 0.4  # Readers round RSSI and power to 0.5 or 1 dB, which no averaging removes.
_READ_VARIANCE_DB2 = 0.7  # Of one read's RSSI, for noise of 0.5 to 1 dB.
_STUDENT_FREEDOM = 4  # The usual choice for robust regression.
_LOGISTIC_SCALE = 1.7  # Brings the logistic curve within 0.01 of the normal distribution's.
_STRAY_READ = 0.003  # The chance of a read that no model explains, such as a late report.
_ABSENT_TAG_COST = 6.0  # In nats: one listed tag in 400 may just not be there.

# Priors on the chance that a dwell reads an awake tag.
_PRIOR_FIND_RATE = 0.96  # For the run, with the weight of one dwell.
_IDLE_FIND_RATE = 0.8  # At least, for a beam that read nothing and so was not crowded.
PRIOR_DWELLS = 4
"""A beam's own find rate is drawn toward the run's with the weight of so many dwells."""


class Levels(NamedTuple):
    """Measured less predicted RSSI for each place (P,), NaN without one, and what it cost."""

    db: Floats
    error_db: Floats
    cost: Floats


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A state of the array, and the nuisance parameters that go with it.

    Attributes:
        gains: (M,) complex factors on the elements.
        order: (M,) the element that each cable goes to.
        diffuse: The rms of the random part of each element's channel, relative to the channel.
        compression: The dB of RSSI that a tag loses for each dB of power that it has to spare.
        common_db: The change of all tags' power, one way, as shown by which beams read them.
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

    def with_changes(
        self,
        *,
        gains: Complexes | None = None,
        order: Ints | None = None,
        evidence: Evidence | None = None,
    ) -> "Hypothesis":
        """The nuisance parameters stay as they are."""
        evidence = evidence or self.evidence
        gains = self.gains if gains is None else gains
        order = self.order if order is None else order
        fields = evidence.fields(gains, order)
        return replace(self, evidence=evidence, gains=gains, order=order, fields=fields)

    def fitted(self) -> "Hypothesis":
        """With the nuisance parameters that suit it best."""

        def by_rssi(tried: "Hypothesis") -> float:
            penalty = _COMPRESSION_COST if tried.compression else 0
            return float(tried.levels.cost.sum()) + penalty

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
        """It explains the reads down to their noise, so there is no multipath to speak of."""
        errors = self.evidence.error_rms
        return (
            self.diffuse <= max(_CLEAN_DIFFUSE_PER_ERROR * errors, _DIFFUSE[1])
            and self.scatter_db < _CLEAN_SCATTER_DB + LEVEL_DB_PER_ERROR * errors
            and self.common_db <= _MOST_CLEAN_GAIN_DB
        )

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
        evidence = self.evidence
        heard = self.evidence.heard
        sensing_w, rssi_w, sigma_db = self._filled(heard)
        needed_w = np.broadcast_to(evidence.budget.tag_sensitivity_w, evidence.hits.shape)
        spare_db = to_db(sensing_w / needed_w[heard])
        residual_db = evidence.rssi_dbm[heard] - 30 - to_db(rssi_w) + self.compression * spare_db
        noise_db2 = _LEAST_SIGMA_DB**2 + _READ_VARIANCE_DB2 / evidence.reads[heard]
        return residual_db, np.sqrt((evidence.passes * sigma_db) ** 2 + noise_db2)

    @cached_property
    def levels(self) -> Levels:
        """A weighted mean for each place, then one step of reweighting for Student's tails."""
        count = len(self.evidence.places)
        row = self.evidence.heard[0]
        residual_db, sigma_db = self.residuals
        weight = sigma_db**-2
        total = np.bincount(row, weight, count)
        known = total > 0
        total = np.where(known, total, np.nan)
        level_db = np.bincount(row, weight * residual_db, count) / total
        weight = weight / (_STUDENT_FREEDOM + weight * (residual_db - level_db[row]) ** 2)
        level_db[known] = (
            np.bincount(row, weight * residual_db, count)[known]
            / np.bincount(row, weight, count)[known]
        )
        misfit = _student_cost(residual_db - level_db[row], sigma_db)
        cost = np.bincount(row, misfit, count).astype(float)
        if known.any():
            apart_db = level_db[known] - np.median(level_db[known])
            spread_db = np.sqrt(max(robust_sigma(apart_db), TAG_SCATTER_DB) ** 2 + 1 / total[known])
            # The second term pays for the level, which was fitted to the same pairs.
            cost[known] += _student_cost(apart_db, spread_db) + np.log(total[known]) / 2
        return Levels(level_db, np.asarray(total**-0.5, float), cost)

    @property
    def path_levels(self) -> Levels:
        """`levels` as the two-way change of the path, some of which compression hides."""
        return self.levels._replace(db=2 * self.levels.db / (2 - self.compression))

    @cached_property
    def _margins(self) -> tuple[Floats, Floats, Floats, Floats]:
        """(P, K) forward and reverse margins, their sigma, and the chance of enough SIR."""
        fields = self.fields
        budget = self.evidence.budget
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
        self, level_db: Floats | float, error_db: Floats | float = 0.0, reply_db: float = 0.0
    ) -> Floats:
        """(P, K) the chance that a beam can read a tag whose power is changed so, one way.

        `reply_db` is a further change, in the same measure, of its reply alone.
        """
        forward_db, reverse_db, sigma_db, clean = self._margins
        level_db, error_db = (np.reshape(db, (-1, 1)) for db in (level_db, error_db))
        margin_db = np.minimum(forward_db, reverse_db / (2 - self.compression) + reply_db)
        sigma_db = np.sqrt(_LEAST_SIGMA_DB**2 + sigma_db**2 + error_db**2)
        return clean * _chance((margin_db + level_db) / sigma_db)

    @cached_property
    def own_levels(self) -> tuple[Floats, Floats]:
        """(P,) by RSSI, each tag's power less the median tag's, one way, and its error."""
        level_db = self.path_levels.db / 2
        known = ~np.isnan(level_db)
        if known.sum() < FEWEST_TAGS:
            return np.zeros(len(known)), np.full(len(known), _DB_PER_ERROR * self.diffuse)
        own_db = np.where(known, level_db - np.median(level_db[known]), 0)
        # A tag may reflect more or less than others and still turn on at the same power.
        return own_db, np.where(known, np.abs(own_db) / 2, robust_sigma(own_db[known]))

    def wake_cost(self, common_db: float, reply_db: float = 0.0) -> Floats:
        """(P,) of which beams read each tag and which did not."""
        own_db, error_db = self.own_levels
        awake = self.awake(common_db + own_db, error_db, reply_db)
        cost = self.read_cost(awake, self.find_rate(awake**2))
        return np.where(self.evidence.read.any(axis=1), cost, np.minimum(cost, _ABSENT_TAG_COST))

    def find_rate(self, weight: Floats) -> Floats:
        """(K,) the chance that one dwell reads an awake tag, from the pairs so weighted."""
        evidence = self.evidence
        hits = (weight * evidence.hits).sum(axis=0)
        dwells = (weight * evidence.dwells).sum(axis=0)
        mean = (hits.sum() + _PRIOR_FIND_RATE) / (dwells[~evidence.idle].sum() + 1)
        own = (hits + PRIOR_DWELLS * mean) / (dwells + PRIOR_DWELLS)
        return np.where(evidence.idle, max(mean, _IDLE_FIND_RATE), own)

    @cached_property
    def sure_find_rate(self) -> Floats:
        """The same from those pairs of answering tags that are awake with a dB to spare."""
        own_db, error_db = self.own_levels
        sure = self.awake(self.common_db + own_db - 1, error_db) > SURE
        return self.find_rate((sure & self.evidence.read.any(axis=1, keepdims=True)).astype(float))

    def read_cost(self, awake: Floats, find_rate: Floats) -> Floats:
        found = awake * (1 - (1 - find_rate) ** self.evidence.dwells)
        likelihood = np.where(self.evidence.read, found, 1 - found)
        return np.asarray(-np.log(_STRAY_READ + (1 - _STRAY_READ) * likelihood).sum(axis=1))


def _student_cost(misfit: Floats, sigma: Floats) -> Floats:
    tails = np.log1p((misfit / sigma) ** 2 / _STUDENT_FREEDOM)
    return np.asarray((_STUDENT_FREEDOM + 1) / 2 * tails + np.log(sigma))


def _chance(sigmas: Floats) -> Floats:
    """The normal distribution's curve, with heavier tails."""
    return np.asarray(expit(_LOGISTIC_SCALE * sigmas))
