"""From observations to a calibration, with its uncertainty and its doubts."""

from collections.abc import Iterator, Sequence

import numpy as np

from reader_ctl.analysis.calibration.fit import Fit, search, with_multipath
from reader_ctl.analysis.calibration.observations import Observations, observe
from reader_ctl.analysis.calibration.result import DEAD_BELOW_DB, Calibration
from reader_ctl.errors import ReaderCtlError
from reader_ctl.model.beams import Beams
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import DB_PER_NEPER, Bools, Floats, power, to_db
from reader_ctl.runs.records import Origin, Read

_LOOSE_DEG, _LOOSE_DB = 5.0, 0.75
_CREDIBLE_SIGMAS = 4.0
_NOTABLE_LEVEL_DB = 1.5
_NOTABLE_MULTIPATH, _STRONG_MULTIPATH = np.radians(3), np.radians(15)
_NOTABLE_FADING_DB = 1.0  # A still room leaves a few tenths, from RSSI that is rounded.
_ODD_TAG_RATIO = 5.0
_MEDIAN_ERROR = 1.25  # A median's standard error over a mean's.


def fewest_observations(elements: int, tags: int) -> int:
    return 3 * elements + tags


def estimate(
    scenario: Scenario,
    tags: Sequence[Tag],
    beams: Beams,
    reads: Sequence[Read],
    origin: Origin,
    match_level: bool,
) -> Calibration:
    """`Read.dwell` must be the index of the calibration beam."""
    data = observe(scenario, tags, beams, reads)
    if len(data) < (needed := fewest_observations(scenario.array.elements, len(tags))):
        raise ReaderCtlError(
            f"the listed tags answered, with an RSSI, {len(data)} times in {len(beams)} dwells, "
            f"and a calibration needs at least {needed}. Check their EPCs, move them nearer, "
            "or use more dwells"
        )
    fit = with_multipath(data, search(data, np.random.default_rng(0)))
    phase = fit.estimate.phase

    magnitude = np.abs(fit.gains)
    live = magnitude > np.median(magnitude) * 10 ** (DEAD_BELOW_DB / 20)
    scale = float(np.exp(-np.log(magnitude[live]).mean()))
    gains = scale * fit.gains
    gains *= np.exp(-1j * np.angle((gains / np.abs(gains))[live].sum()))
    gain_error_db, phase_error_deg = _standard_errors(fit, live)

    doubts = list(_misfits(scenario, tags, beams, reads, data, fit))
    doubts += [f"element {m} is dead or very weak; check its cable" for m in np.flatnonzero(~live)]
    if phase_error_deg[live].max() > _LOOSE_DEG or gain_error_db[live].max() > _LOOSE_DB:
        lone = len(np.unique(data.tag)) == 1
        lacking = "tags" if lone or fit.typical_multipath_rms > _NOTABLE_MULTIPATH else "dwells"
        doubts.append(
            "the reads don't determine the answer: errors reach "
            f"{phase_error_deg[live].max():.1f}° and {gain_error_db[live].max():.2f} dB. "
            f"Use more {lacking}, or nearer tags"
        )
    if not phase and (data.turn != 0).any():
        doubts.append("the reported phase doesn't follow the beams, so only RSSI was used")
    level_db = None
    if match_level and (common := _common_gain(scenario, tags, beams, data, fit, scale)):
        gains_db = DB_PER_NEPER * np.log(magnitude[live])
        level_db = _credible_level_db(*common, np.std(gains_db) / np.sqrt(max(live.sum() - 1, 1)))
        if level_db is None and abs(common[0]) > max(_NOTABLE_LEVEL_DB, 3 * common[1]):
            doubts.append(
                f"the tags wake as if the array were {common[0]:+.1f} dB or more from the "
                "scenario's; that is left uncorrected. Look for a common loss"
            )
    gains *= 10 ** ((level_db or 0) / 20)
    return Calibration(
        origin=origin,
        frequency_mhz=scenario.array.frequency_mhz,
        gain_db=(DB_PER_NEPER * np.log(np.abs(gains).clip(1e-6))).round(3).tolist(),
        phase_deg=np.degrees(np.angle(gains)).round(2).tolist(),
        gain_error_db=gain_error_db.round(3).tolist(),
        phase_error_deg=phase_error_deg.round(2).tolist(),
        level_db=level_db,
        residual_db=round(_rms(fit.residual_db), 3),
        phase_used=phase is not None,
        dwells=len(beams),
        reads=len(reads),
        warnings=tuple(doubts),
    )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _fading_db(data: Observations, fit: Fit) -> float:
    """The rms of what the fit leaves over, beyond the reads' own noise."""
    return float(np.sqrt(max(_rms(fit.residual_db) ** 2 - _rms(data.noise_db) ** 2, 0)))


def _standard_errors(fit: Fit, live: Bools) -> tuple[Floats, Floats]:
    """Of each gain in dB and each phase in degrees, against the live elements' mean."""
    against_mean = (np.eye(len(live)) - live / live.sum()) / fit.gains
    slopes = np.hstack([against_mean, 1j * against_mean])
    gain, phase = (
        np.sqrt(np.einsum("mi,ij,mj->m", part, fit.covariance, part).clip(0))
        for part in (slopes.real, slopes.imag)
    )
    return DB_PER_NEPER * gain, np.degrees(phase).clip(max=180)


def _misfits(
    scenario: Scenario,
    tags: Sequence[Tag],
    beams: Beams,
    reads: Sequence[Read],
    data: Observations,
    fit: Fit,
) -> Iterator[str]:
    answered = np.unique(data.tag)
    if silent := [tag.epc for index, tag in enumerate(tags) if index not in answered]:
        yield f"never read, so left out: {', '.join(silent)}"
    if len(answered) == 1:
        yield "one tag can't tell a wrong place or a reflection from element errors; use several"

    multipath = fit.typical_multipath_rms
    misfit_db = _rms(fit.residual_db)
    scattered = _fading_db(data, fit) > max(_NOTABLE_FADING_DB, _rms(data.noise_db))
    if scattered or multipath > _STRONG_MULTIPATH:
        turned = observe(scenario, tags, beams.mirrored(), reads)
        mirror = with_multipath(turned, search(turned, np.random.default_rng(0)))
        left = _rms(mirror.residual_db) / misfit_db
        if left < 0.5 or (left < 1.2 and mirror.typical_multipath_rms < 0.6 * multipath):
            yield (
                "the reads don't fit the model. They fit a mirrored array: element 0 belongs at "
                "the most negative y"
            )
            return
    if scattered:
        yield (
            f"the reads don't fit the model ({misfit_db:.1f} dB rms is left over). Look for "
            "something that moves in the room. On an SDR run `selftest` first, as phases that "
            "jump look the same"
        )
    each = np.where(fit.determined > len(fit.gains) / 2, fit.multipath_rms, 0)
    if len(answered) > 2 and each.max() > max(_ODD_TAG_RATIO * multipath, 2 * _NOTABLE_MULTIPATH):
        yield (
            f"Tag {tags[int(each.argmax())].epc} disagrees most with the others, by "
            f"{np.degrees(each.max()):.0f}° rms, and counts for little. Check its place, and look "
            "for a reflector near it"
        )
    if multipath > _NOTABLE_MULTIPATH:
        yield (
            f"the tags differ from the scenario's channels by {np.degrees(multipath):.0f}° rms, as "
            "multipath or wrong places would make them. The stated errors include that, and more "
            "dwells won't shrink them: use more tags, nearer ones, or a scenario with the room"
        )


def _common_gain(
    scenario: Scenario,
    tags: Sequence[Tag],
    beams: Beams,
    data: Observations,
    fit: Fit,
    scale: float,
) -> tuple[float, float] | None:
    """The gain in dB, over `scale` times the fit's, that best explains which beams woke the tags.

    It comes with its standard error, and is None where too few beams left a tag just asleep.
    """
    levels_db = np.linspace(-12, 12, 481)
    found_db = []
    for tag in np.unique(data.tag):
        # The reads fix the shape of a tag's multipath. Its level is this tag's error.
        shape = 1 + fit.estimate.multipath[tag]
        gains = scale * fit.gains * shape / np.sqrt(power(shape).mean())
        links = Links(scenario, beams, tag_points([tags[tag]]), gains, tags=[tags[tag]])
        short_db = -np.minimum(
            to_db(links.forward_link_margin), to_db(links.reverse_link_margin) / 2
        )
        due = levels_db[:, None] >= short_db
        read = np.zeros(len(beams), bool)
        read[data.beam[data.tag == tag]] = True
        # A tag that is awake can be missed in a collision; one that is asleep can't be read.
        wrong = (4 * (read & ~due) + (due & ~read)).sum(axis=1)
        best_db = levels_db[wrong == wrong.min()]
        if np.ptp(best_db) <= 1 and wrong.min() < min(wrong[0], wrong[-1]):
            found_db.append(np.median(best_db))
    if not found_db:
        return None
    scatter_db = np.std(found_db, ddof=1) if len(found_db) > 1 else 0
    scatter_db = max(float(scatter_db), DB_PER_NEPER * fit.typical_multipath_rms)
    # Fading wakes each tag on its luckiest dwells, which no number of tags averages out.
    fading_db = _fading_db(data, fit)
    error_db = np.hypot(_MEDIAN_ERROR * scatter_db / np.sqrt(len(found_db)), 2 * fading_db)
    return float(np.median(found_db)), float(error_db)


def _credible_level_db(level_db: float, error_db: float, prior_db: float) -> float | None:
    """Only as much is put down to the array as the mean of its element errors could be.

    More is as likely the tags' doing, and making up for it would raise the power on a guess.
    """
    if abs(level_db) > _CREDIBLE_SIGMAS * prior_db:
        return None
    return round(level_db * prior_db**2 / (prior_db**2 + error_db**2 + 1e-12), 2)
