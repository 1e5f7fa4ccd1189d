"""From observations to a calibration, with its uncertainty and its doubts."""

from collections.abc import Iterator, Sequence

import numpy as np

from reader_ctl.analysis.calibration.fit import DB_PER_NEPER, Fit, phase_model, refine, search
from reader_ctl.analysis.calibration.observations import Observations, observe
from reader_ctl.analysis.calibration.result import DEAD_BELOW_DB, Calibration
from reader_ctl.errors import ReaderCtlError
from reader_ctl.model.beams import Beams
from reader_ctl.model.link import Links
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Bools, Complexes, Floats
from reader_ctl.runs.records import Origin, Read

_LOOSE_DEG, _LOOSE_DB = 5.0, 0.75
_CREDIBLE_SIGMAS = 4.0
_NOTABLE_LEVEL_DB = 1.5


def fewest_observations(elements: int, tags: int) -> int:
    return 3 * elements + tags


def estimate(
    scenario: Scenario,
    tags: Sequence[Tag],
    probes: Beams,
    reads: Sequence[Read],
    origin: Origin,
    match_level: bool,
) -> Calibration:
    """`Read.dwell` must be the index of the probe."""
    data = observe(scenario, tags, probes, reads)
    if len(data) < (needed := fewest_observations(scenario.array.elements, len(tags))):
        raise ReaderCtlError(
            f"the listed tags answered, with an RSSI, {len(data)} times in {len(probes)} dwells, "
            f"and a calibration needs at least {needed}. Check their EPCs, move them nearer, "
            "or use more dwells"
        )
    fit = by_level = search(data, np.random.default_rng(0))
    if phase := phase_model(data, fit.gains):
        fit = refine(data, fit.gains, phase)

    magnitude = np.abs(fit.gains)
    live = magnitude > np.median(magnitude) * 10 ** (DEAD_BELOW_DB / 20)
    gains = fit.gains / np.exp(np.log(magnitude[live]).mean())
    gains *= np.exp(-1j * np.angle((gains / np.abs(gains))[live].sum()))
    gain_error_db, phase_error_deg = _standard_errors(fit, live)

    doubts = list(_misfits(scenario, tags, probes, reads, data, by_level))
    doubts += [f"element {m} is dead or very weak; check its cable" for m in np.flatnonzero(~live)]
    if phase_error_deg[live].max() > _LOOSE_DEG or gain_error_db[live].max() > _LOOSE_DB:
        doubts.append(
            "the reads don't determine the answer: errors reach "
            f"{phase_error_deg[live].max():.1f}° and {gain_error_db[live].max():.2f} dB. "
            "Use more dwells, or nearer tags"
        )
    if not phase and (data.turn != 0).any():
        doubts.append("the reported phase doesn't follow the beams, so only RSSI was used")
    level_db = _level_db(scenario, tags, probes, data, gains) if match_level else None
    # Only as much is put down to the array as the mean of such element errors could be. More is
    # as likely the tags' doing, and making up for it would raise the power on a guess.
    credible_db = _CREDIBLE_SIGMAS * np.std(DB_PER_NEPER * np.log(magnitude[live]))
    if level_db is not None and abs(level_db) > credible_db / np.sqrt(max(live.sum() - 1, 1)):
        if abs(level_db) > _NOTABLE_LEVEL_DB:
            doubts.append(
                f"the tags wake as if the array were {level_db:+.1f} dB or more from the "
                "scenario's; that is left uncorrected. Look for a common loss"
            )
        level_db = None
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
        dwells=len(probes),
        reads=len(reads),
        warnings=tuple(doubts),
    )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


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
    probes: Beams,
    reads: Sequence[Read],
    data: Observations,
    fit: Fit,
) -> Iterator[str]:
    unknowns = 2 * scenario.array.elements
    answered = np.unique(data.tag)
    if silent := [tag.epc for index, tag in enumerate(tags) if index not in answered]:
        yield f"never read, so left out: {', '.join(silent)}"
    if len(answered) == 1:
        yield "one tag can't tell a wrong place or a reflection from element errors; use several"

    # A tag at odds with the rest fits much better alone than chance explains.
    odd: list[tuple[float, str]] = []
    for index in answered:
        own = data.tag == index
        if own.sum() >= 2 * unknowns:
            together = np.sum(fit.residual_db[own] ** 2)
            alone = np.sum(refine(data.only(own), fit.gains).residual_db ** 2)
            gained_db = float(np.sqrt(max(together - alone, 0) / own.sum()))
            if gained_db > 0.5 and (together - alone) / unknowns > 5 * alone / (
                own.sum() - unknowns
            ):
                odd.append((gained_db, tags[index].epc))
    misfit_db, noise_db = _rms(fit.residual_db), _rms(data.noise_db)
    if not odd and misfit_db < 1 + 1.5 * noise_db:
        return
    mirror = search(observe(scenario, tags, probes.mirrored(), reads), np.random.default_rng(0))
    advice = "Check the tags' places, and look for reflections"
    if _rms(mirror.residual_db) < misfit_db / 2:
        advice = "They fit a mirrored array: element 0 belongs at the most negative y"
    elif odd:
        advice = f"Tag {max(odd)[1]} disagrees most with the others. {advice}"
    yield f"the reads don't fit the model ({misfit_db:.1f} dB rms is left over). {advice}"


def _level_db(
    scenario: Scenario, tags: Sequence[Tag], probes: Beams, data: Observations, gains: Complexes
) -> float | None:
    """The gain common to all elements that best explains which probes woke which tags.

    None where too few probes left a tag just asleep.
    """
    read = np.zeros((len(tags), len(probes)), bool)
    read[data.tag, data.probe] = True
    points, read = tag_points(tags)[read.any(axis=1)], read[read.any(axis=1)]
    levels_db, wrong = np.linspace(-6, 6, 241), []
    for level_db in levels_db:
        due = Links(scenario, probes, points, gains * 10 ** (level_db / 20)).read
        # A tag that is awake can be missed in a collision; one that is asleep can't be read.
        wrong.append(4 * np.sum(read & ~due) + np.sum(due & ~read))
    best_db = levels_db[np.equal(wrong, min(wrong))]
    return round(float(np.median(best_db)), 2) if np.ptp(best_db) <= 1 else None
