"""The robust least-squares fit of the elements' complex gains.

Tag t is reached through `gains * (1 + multipath[t])`, where `multipath` is whatever the scenario's
channel to that tag misses. It is a random effect: more reads measure it better, but only more tags
average it out of the gains.

Each tag's constants are projected out. A gain or phase common to all elements can't be seen in the
reads, and is pinned by a weak prior. Complex unknowns are their real parts, then their imaginary.
"""

from dataclasses import dataclass, replace

import numpy as np

from reader_ctl.analysis.calibration.observations import Observations
from reader_ctl.model.units import DB_PER_NEPER, Bools, Complexes, Floats, Ints, power

_GAIN_PRIOR = 2.0
_RSSI_SLOPE_PRIOR = 0.15
_OUTLIER_SIGMAS = 3.0
_LEAST_PHASE_NOISE_RAD = np.radians(1)
_MOST_PHASE_NOISE_RAD = np.radians(25)
_NO_MULTIPATH, _USUAL_MULTIPATH = 1e-4, 0.2


@dataclass(frozen=True)
class PhaseModel:
    """Vendors differ in the sign of the phase that they report."""

    sign: int
    noise_rad: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """The unknowns, and the noise that is assumed in fitting them.

    Attributes:
        multipath: (T, M).
        spread: (T,) the standard deviation of each part of a tag's `multipath`.
        rssi_slope: The dB of RSSI for each dB at the tag. Real tags compress, to about 0.7.
        noise_scale: How much more the RSSI scatters than the observations state.
    """

    gains: Complexes
    multipath: Complexes
    spread: Floats
    rssi_slope: float = 1.0
    noise_scale: float = 1.0
    phase: PhaseModel | None = None

    def field(self, data: Observations) -> Complexes:
        return np.asarray((data.terms * (1 + self.multipath)[data.tag]) @ self.gains)


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, and how far to trust it.

    Attributes:
        well_read: (T,) the tags that answered often enough to say what is typical.
        covariance: Of the gains.
        determined: (T,) how many parts of a tag's multipath its reads fix, rather than `spread`.
    """

    estimate: Estimate
    cost: float
    residual_db: Floats
    well_read: Bools
    covariance: Floats
    determined: Floats

    @property
    def gains(self) -> Complexes:
        return self.estimate.gains

    @property
    def multipath_rms(self) -> Floats:
        """(T,) of each part: in radians of phase, or nepers of gain."""
        squares = power(self.estimate.multipath).sum(axis=1)
        return np.asarray(np.sqrt(squares / self.determined.clip(1e-9)))

    @property
    def typical_multipath_rms(self) -> float:
        """Zero where it doesn't stand out of the reads' noise."""
        seen = np.median(self.determined[self.well_read]) > len(self.gains) / 2
        return float(np.median(self.multipath_rms[self.well_read])) if seen else 0.0


def _centred(values: Floats, groups: Ints, weights: Floats) -> Floats:
    """`values` (K, N) less their mean within each group, over the rows of weight 1."""
    members = groups == np.unique(groups)[:, None]
    shares = members * weights
    return np.asarray(values - members.T @ (shares @ values / shares.sum(axis=1)[:, None].clip(1)))


def level_slopes(terms: Complexes, gains: Complexes, passes: float) -> Floats:
    """(..., 2M) the change of the RSSI in dB with each part of the gains."""
    relative = terms / (terms @ gains)[..., None]
    return np.asarray(passes * DB_PER_NEPER * np.concatenate([relative.real, -relative.imag], -1))


def _level_misfit(data: Observations, at: Estimate, field: Complexes) -> Floats:
    left_db = data.level_db - (data.passes - 1 + at.rssi_slope) * DB_PER_NEPER * np.log(abs(field))
    weights = data.noise_db**-2
    sums = np.bincount(data.tag, weights * left_db)
    totals = np.bincount(data.tag, weights)
    return np.asarray(left_db - sums[data.tag] / totals[data.tag])


def _phase_misfit(data: Observations, field: Complexes, sign: int) -> Floats:
    """In radians, within ±90°, for each row; zero for a row without phase."""
    left = data.turn * np.exp(-2j * sign * data.passes * np.angle(field))
    constant = np.bincount(data.track, left.real) + 1j * np.bincount(data.track, left.imag)
    return np.where(left == 0, 0, np.angle(left * constant[data.track].conj()) / 2)


def _phase_model(data: Observations, at: Estimate) -> PhaseModel | None:
    """How the reported phase follows the field, or None if it is absent or doesn't."""
    has_phase = data.turn != 0
    field = at.field(data)
    freedom = has_phase.sum() - len(np.unique(data.track[has_phase]))
    if freedom < 4 * len(at.gains):
        return None
    noise_rad, sign = min(
        (float(np.sqrt((_phase_misfit(data, field, sign) ** 2).sum() / freedom)), sign)
        for sign in (1, -1)
    )
    if noise_rad > _MOST_PHASE_NOISE_RAD:
        return None
    return PhaseModel(sign, max(noise_rad, _LEAST_PHASE_NOISE_RAD))


def _residuals(data: Observations, at: Estimate) -> Floats:
    """(1 or 2, K) in standard deviations: of the RSSI, and of the phase if that is used."""
    field = at.field(data)
    rows = [_level_misfit(data, at, field) / (data.noise_db * at.noise_scale)]
    if at.phase:
        rows.append(_phase_misfit(data, field, at.phase.sign) / at.phase.noise_rad)
    return np.array(rows)


def _parts(values: Complexes) -> Floats:
    return np.concatenate([values.real, values.imag], axis=-1)


def _whole(parts: Floats) -> Complexes:
    real, imaginary = np.split(parts, 2, axis=-1)
    return np.asarray(real + 1j * imaginary)


def _cost(data: Observations, at: Estimate, anchor: Complexes) -> float:
    """The negative log posterior, with a soft L1 loss on the reads."""
    reads = _OUTLIER_SIGMAS * (np.hypot(_OUTLIER_SIGMAS, _residuals(data, at)) - _OUTLIER_SIGMAS)
    priors = (
        power(at.gains - anchor).sum() / _GAIN_PRIOR**2
        + ((at.rssi_slope - 1) / _RSSI_SLOPE_PRIOR) ** 2
        + (power(at.multipath).sum(axis=1) / at.spread**2).sum()
    )
    return float(reads.sum() + priors / 2)


def _normal_equations(data: Observations, at: Estimate) -> Floats:
    """(T, 4M + 2, 4M + 2) products of the columns: gains, slope, multipath, and the residual."""
    tags, elements = at.multipath.shape
    field = at.field(data)
    residuals = _residuals(data, at)
    root_weights = (1 + (residuals / _OUTLIER_SIGMAS) ** 2) ** -0.25
    products = np.zeros((tags, 4 * elements + 2, 4 * elements + 2))
    for tag in np.unique(data.tag):
        own = np.flatnonzero(data.tag == tag)
        # The field's log magnitude and its phase are the two parts of one analytic function.
        relative = data.terms[own] / field[own, None]
        by_gain = relative * (1 + at.multipath[tag])
        by_path = relative * at.gains
        log_slopes = np.hstack([by_gain, 1j * by_gain, 0 * by_gain[:, :1], by_path, 1j * by_path])
        level = (data.passes - 1 + at.rssi_slope) * log_slopes.real
        level[:, 2 * elements] = np.log(np.abs(field[own]))
        noise_db = data.noise_db[own] * at.noise_scale
        level -= noise_db**-2 @ level / (noise_db**-2).sum()
        slopes = [level * (DB_PER_NEPER / noise_db[:, None])]
        if at.phase:
            has_phase = (data.turn[own] != 0).astype(float)
            turning = _centred(log_slopes.imag, data.track[own], has_phase) * has_phase[:, None]
            slopes.append(turning * (at.phase.sign * data.passes / at.phase.noise_rad))
        columns = np.concatenate([slopes, residuals[:, own, None]], axis=2)
        columns = (columns * root_weights[:, own, None]).reshape(-1, products.shape[1])
        products[tag] = columns.T @ columns
    return products


class _Linearised:
    """Gauss-Newton about one estimate, with each tag's multipath eliminated (Schur complement)."""

    def __init__(self, data: Observations, at: Estimate, anchor: Complexes) -> None:
        self._at = at
        parts = 2 * len(anchor)
        products = _normal_equations(data, at)
        shared = slice(parts + 1)
        own = slice(parts + 1, -1)
        precision = at.spread[:, None] ** -2
        self._own = np.linalg.inv(products[:, own, own] + precision[..., None] * np.eye(parts))
        self._follows = self._own @ products[:, own, shared]
        pull = products[:, own, -1] - precision * _parts(at.multipath)
        self._alone = np.einsum("tij,tj->ti", self._own, pull)

        priors = np.append(np.full(parts, _GAIN_PRIOR), _RSSI_SLOPE_PRIOR) ** -2
        reduced = products[:, shared, shared] - products[:, shared, own] @ self._follows
        self._information = reduced.sum(axis=0) + np.diag(priors)
        self._gradient = products[:, shared, -1].sum(axis=0)
        self._gradient -= np.einsum("tij,ti->j", self._follows, pull)
        self._gradient += priors * np.append(_parts(anchor - at.gains), 1 - at.rssi_slope)

    def stepped(self, length: float) -> Estimate:
        at = self._at
        step = np.linalg.solve(self._information, self._gradient)
        return replace(
            at,
            gains=at.gains + length * _whole(step[:-1]),
            rssi_slope=float(np.clip(at.rssi_slope + length * step[-1], 0.3, 1.2)),
            multipath=at.multipath + length * _whole(self._alone - self._follows @ step),
        )

    def uncertainty(self) -> tuple[Floats, Floats]:
        """`Fit.covariance` and `Fit.determined`."""
        shared = np.linalg.inv(self._information)
        variance = np.einsum("tii->t", self._own)
        variance += np.einsum("tij,tij->t", self._follows @ shared, self._follows)
        return shared[:-1, :-1], (len(shared) - 1 - variance / self._at.spread**2).clip(0)


def _refined(data: Observations, at: Estimate, steps: int = 40) -> Fit:
    """The nearest optimum, with the noise and the spread as they are."""
    anchor = at.gains
    cost = _cost(data, at, anchor)
    for _ in range(steps):
        linear = _Linearised(data, at, anchor)
        before = cost
        for length in 0.4 ** np.arange(8):
            if (tried_cost := _cost(data, tried := linear.stepped(length), anchor)) < cost:
                at, cost = tried, tried_cost
                break
        if before - cost < 1e-4 * cost:
            break
    rows = np.bincount(data.tag)
    well_read = rows >= min(2 * len(anchor), rows.max() / 2)
    return Fit(at, cost, _level_misfit(data, at, at.field(data)), well_read, *linear.uncertainty())


def _noise_scale(data: Observations, fit: Fit) -> float:
    """Errors are widened where the data scatter more than assumed, and never narrowed."""
    unknowns = 2 * len(fit.gains) + len(np.unique(data.tag)) + fit.determined.sum()
    squares = ((fit.residual_db / data.noise_db) ** 2).sum()
    return float(np.sqrt(max(squares / max(len(data) - unknowns, 1), 1)))


def search(data: Observations, rng: np.random.Generator, starts: int = 8) -> Fit:
    """The best fit to the RSSI with no multipath, from several starts: chips may be 180° off."""
    tags = data.tag.max() + 1
    elements = data.terms.shape[1]
    phases = rng.uniform(-np.pi, np.pi, (starts, elements))
    phases[0] = 0
    direct = np.zeros((tags, elements), complex), np.full(tags, _NO_MULTIPATH)
    fits = (_refined(data, Estimate(np.exp(1j * start), *direct)) for start in phases)
    best = min(fits, key=lambda fit: fit.cost)
    gains = best.gains / np.sqrt(power(best.gains).mean())
    return _refined(data, replace(best.estimate, gains=gains, noise_scale=_noise_scale(data, best)))


def with_multipath(data: Observations, direct: Fit) -> Fit:
    """From the result of `search`: each tag's multipath, its spread, and the phase if it helps.

    A lone tag can't show its multipath, and is taken to have what is usual indoors.
    """
    several = len(np.unique(data.tag)) > 1
    spread = np.full_like(direct.estimate.spread, _USUAL_MULTIPATH)
    fit = _refined(data, replace(direct.estimate, spread=spread))
    for _ in range(12):
        at = replace(
            fit.estimate,
            spread=_spread(fit) if several else spread,
            noise_scale=_noise_scale(data, fit),
            phase=_phase_model(data, fit.estimate),
        )
        before = fit
        fit = _refined(data, at, steps=8)
        if np.allclose(fit.covariance.diagonal(), before.covariance.diagonal(), rtol=1e-3) and (
            np.allclose(at.spread, before.estimate.spread, rtol=0.03, atol=1e-3)
        ):
            break
    return fit


def _spread(fit: Fit) -> Floats:
    """By MacKay's evidence update. Each tag's is drawn towards the typical one's, so that a tag in
    a fade or in the wrong place counts for little, and no tag that fits by luck takes over.
    """
    counts = fit.determined
    variances = fit.multipath_rms**2
    typical = np.median(variances[fit.well_read])
    pull = counts.max() + 1e-9
    own = np.maximum((counts * variances + pull * typical) / (counts + pull), typical)
    scale = (counts @ (variances / own.clip(1e-30))) / (counts.sum() + 1e-30)
    return np.asarray(np.sqrt(own * scale).clip(_NO_MULTIPATH, 1))
