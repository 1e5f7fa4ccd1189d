"""What a codebook is expected to do, on positions and errors that no designer saw."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from reader_ctl.codebooks.codebook import (
    Codebook,
    CodebookLike,
    Progress,
    ScenarioLike,
    as_codebook,
    as_scenario,
    check_seed,
)
from reader_ctl.codebooks.held_out import for_scoring
from reader_ctl.codebooks.on_air import TRACKED_NOTE, on_air
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.bound.coverage import bound
from reader_ctl.model.front_end import load
from reader_ctl.model.link import Budget
from reader_ctl.model.metrics import Coverage, coverage, is_uncertain, region_positions, tally
from reader_ctl.model.samples import Positions, Samples
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats, to_db
from reader_ctl.model.unknown_rooms import ROOMS, served_in_rooms

CURVE_PHASES_DEG = (0.0, 0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 30.0)

# Sized for standard errors of at most 0.003 in the shares and 0.001 in an outage of 0.01.
_POSITIONS, _BOUND_POSITIONS = 32_000, 10_000
# Draws, and positions for each. A few bad arrays make most of the outage, so the means take many
# draws; one array's share takes many positions.
_FOR_MEANS, _FOR_SPREAD, _FOR_CURVE = (6000, 16), (256, 1000), (640, 16)
# Above this many weights in a codebook, the draws are thinned out to keep the time in bounds.
_WEIGHTS_IN_FULL, _LEAST_THINNING = 100_000, 1 / 8
_USUAL_SINR_DB = 10  # What a real reader's line code needs.
_NOTABLE_LOSS = 0.01  # Of the positions.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Spread:
    """Percentiles of a metric over arrays, each with element errors of its own."""

    p5: float
    p50: float
    p95: float

    @classmethod
    def of(cls, by_draw: Floats) -> "Spread":
        return cls(*np.percentile(by_draw, [5, 50, 95]).tolist())


@dataclass(frozen=True)
class Prediction:
    """Means over positions and errors.

    Attributes:
        read: The share of the positions that some codeword reads.
        served: The share read by a codeword under which every user keeps its SINR.
        outage: The share of the reads that cost a user its SINR.
        bound: The share that a beam made for each position could serve, without errors.
        spread: For read, served and outage.
        standard_error: Of those three means, at most, from sampling alone.
        by_area: `read` and `served` with every square metre counting alike.
        caveat: What the users' figures rest on, if that is no more than free space.
        served_in_rooms: The range, low and high, in which `served` is likely to lie in a room with
            unknown multipath and obstacles. None if the scenario models its room.
        lost_to: The share of the positions that each limit stops: tag_power, tag_sir,
            reader_sensitivity, reader_sinr and user_sinr. With `served` they sum to 1.
        user_rate: A user's mean log2(1 + SINR) over a sweep, in bit/s/Hz.
        notes: Sentences on what was scored, such as which points of a channel file.
    """

    read: float
    served: float
    outage: float
    bound: float
    spread: dict[str, Spread]
    standard_error: dict[str, float] = field(default_factory=dict)
    by_area: dict[str, float] = field(default_factory=dict)
    caveat: str | None = None
    served_in_rooms: tuple[float, float] | None = None
    lost_to: dict[str, float] = field(default_factory=dict)
    user_rate: float = 0.0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class PhaseErrorCurve:
    """The metrics at each standard deviation of phase, with the scenario's own gain error."""

    phase_deg: tuple[float, ...]
    read: tuple[float, ...]
    served: tuple[float, ...]
    outage: tuple[float, ...]


def predict(
    codebook: CodebookLike, scenario: ScenarioLike | None = None, *, seed: int = 0
) -> Prediction:
    """Score a codebook as it would be uploaded, in its own scenario or in another.

    Args:
        codebook: A codebook, or its file.
        scenario: A scenario, its file or a preset's name, to take the place of the codebook's own.
        seed: Of the sampled positions, errors and rooms.

    Returns:
        The coverage, what limits it, and how sure those figures are.
    """
    return Predictor(codebook, scenario, seed).prediction()


def free_space_caveat(scenario: Scenario) -> str | None:
    """What to tell whoever has neither a sounding nor a room for the users."""
    if scenario.sounding or not scenario.users or not scenario.channel.is_free_space:
        return None
    return (
        "The users' figures (served, outage) hold only in free space. In a room, measure their "
        "channels with `sound`, and design with --sounding."
    )


def warn_of_paper_rule(scenario: Scenario, lost_to: Mapping[str, float]) -> None:
    """If positions are lost to an SINR that the scenario only implies, and no real reader needs."""
    budget = Budget.of(scenario)
    implied_db = to_db(budget.reader_sinr)
    lost = lost_to["reader_sinr"]
    if budget.paper_rule and implied_db > _USUAL_SINR_DB and lost >= _NOTABLE_LOSS:
        log.warning(
            "%.0f%% of the positions are lost to the reader's SINR. Without reader.min_sinr_db, "
            "the paper's rule asks for %.0f dB, the sensitivity over the noise, so a noisier "
            "reader seems better. Set min_sinr_db; a real reader needs about %d dB",
            *(100 * lost, implied_db, _USUAL_SINR_DB),
        )


def check_paper_rule(codebook: Codebook) -> None:
    """Give that warning for a new codebook, from a quick score."""
    if codebook.scenario.reader.min_sinr_db is None:
        found = coverage(*on_air(codebook), positions=2000, draws=100, with_limits=True)
        warn_of_paper_rule(codebook.scenario, found.lost_to)


def _schedule_note(beams: Beams) -> str | None:
    sending = int(beams.scheduled.any(axis=1).sum())
    if not 0 < sending < len(beams):
        return None
    return (
        f"The users are sent to in only {sending} of the {len(beams)} codewords, and are owed no "
        "SINR in the others. Compare such codebooks at equal user_rate."
    )


class Predictor:
    """One codebook in one scenario. `progress` counts the prediction and the curve together."""

    def __init__(
        self,
        codebook: CodebookLike,
        scenario: ScenarioLike | None = None,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> None:
        check_seed(seed)
        codebook = as_codebook(codebook)
        scenario = codebook.scenario if scenario is None else as_scenario(scenario)
        codewords, users, elements = codebook.beams.comm.shape
        for what, made_for, given in (
            ("elements", elements, scenario.array.elements),
            ("users", users, len(scenario.users)),
        ):
            if made_for != given:
                raise InputError(
                    f"the number of {what} is {given} in the scenario but {made_for} in the "
                    "codebook; design a codebook for this scenario"
                )
        if (excess_db := to_db(load(scenario.array, codebook.beams).max())) > 0.01:
            log.warning(
                "codewords are up to %.2f dB over this array's limits, and are scored turned down",
                excess_db,
            )
        if codebook.scenario.sounding and not scenario.sounding:
            log.warning("this scenario's own channels take the place of the codebook's sounding")
        self._sounding = scenario.sounding
        scenario, self._beams = on_air(codebook, scenario)
        scenario, points_note = for_scoring(codebook, scenario)
        tracked_note = TRACKED_NOTE if codebook.tracked and scenario.users else None
        self._notes = tuple(filter(None, (points_note, tracked_note, _schedule_note(self._beams))))
        self._scenario = scenario
        self._seed = seed
        weights = codewords * (1 + users) * elements
        self._thinning = float(np.clip(_WEIGHTS_IN_FULL / weights, _LEAST_THINNING, 1))
        # With no errors to draw, the rare places that make the outage take more positions.
        count = _POSITIONS * (1 if is_uncertain(scenario) else 4 * self._thinning)
        self._positions = region_positions(scenario, round(count), np.random.default_rng(seed))
        self._on_scored = self._counter(progress)

    def prediction(self) -> Prediction:
        scenario = self._scenario
        positions = self._positions
        if is_uncertain(scenario):
            means = self._tally(positions, *_FOR_MEANS, with_limits=True)
            each = self._tally(positions, *_FOR_SPREAD)
        else:
            means = each = self._tally(positions, 1, len(positions), with_limits=True)
        warn_of_paper_rule(scenario, means.lost_to)
        draws = len(means.read_by_draw)

        def standard_error(share: float, deviation: float) -> float:
            # The second term takes the positions to be independent, which errs on the safe side.
            return float(np.sqrt(deviation**2 / draws + share * (1 - share) / len(positions)))

        with threadpool_limits(1):
            users_wait = _schedule_note(self._beams) is not None
            count = round(_BOUND_POSITIONS * self._thinning)
            reachable = bound(scenario, positions=count, seed=self._seed, users_wait=users_wait)
            rooms = self._draws(ROOMS)
            in_rooms = served_in_rooms(scenario, self._beams, self._sounding, rooms, self._seed)
        return Prediction(
            means.read,
            means.served,
            means.outage,
            reachable,
            spread={
                "read": Spread.of(each.read_by_draw),
                "served": Spread.of(each.served_by_draw),
                "outage": Spread.of(each.outage_by_draw),
            },
            standard_error={
                "read": standard_error(means.read, means.read_by_draw.std()),
                "served": standard_error(means.served, means.served_by_draw.std()),
                "outage": standard_error(means.outage, means.outage_deviation),
            },
            by_area={"read": means.read_by_area, "served": means.served_by_area},
            caveat=free_space_caveat(scenario),
            served_in_rooms=in_rooms,
            lost_to=means.lost_to,
            user_rate=means.user_rate,
            notes=self._notes,
        )

    def phase_error_curve(self) -> PhaseErrorCurve:
        """How well the array must be calibrated. All points scale the same draws."""
        results = []
        for phase_deg in CURVE_PHASES_DEG:
            errors = self._scenario.errors.model_copy(update={"phase_deg": phase_deg})
            scenario = self._scenario.model_copy(update={"errors": errors})
            results.append(self._tally(self._positions.within(scenario), *_FOR_CURVE))
        return PhaseErrorCurve(
            CURVE_PHASES_DEG,
            tuple(result.read for result in results),
            tuple(result.served for result in results),
            tuple(result.outage for result in results),
        )

    def _draws(self, draws: int) -> int:
        return max(round(draws * self._thinning), 1)

    def _tally(
        self, positions: Positions, draws: int, each: int, *, with_limits: bool = False
    ) -> Coverage:
        rng = np.random.default_rng([self._seed, draws])
        samples = Samples.draw(positions, self._draws(draws), each, rng)
        with threadpool_limits(1):  # Threads only wait for each other on matrices this small.
            return tally(samples, self._beams, self._on_scored, with_limits=with_limits)

    def _counter(self, progress: Progress | None) -> Callable[[int], None]:
        sizes = [_FOR_CURVE] * len(CURVE_PHASES_DEG)
        uncertain = is_uncertain(self._scenario)
        sizes += [_FOR_MEANS, _FOR_SPREAD] if uncertain else [(1, len(self._positions))]
        done = 0
        total = sum(self._draws(draws) * each for draws, each in sizes)

        def count(samples: int) -> None:
            nonlocal done
            done += samples
            if progress:
                progress(100 * done // total, 100)

        return count
