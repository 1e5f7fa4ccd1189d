"""What a run showed of each tag under each beam, and the link budget under a supposed fault."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.on_air import OnAir, evenly
from reader_ctl.model.beams import Beams
from reader_ctl.model.link import Budget, passes_of
from reader_ctl.model.scenario import Errors
from reader_ctl.model.units import (
    DB_PER_NEPER,
    Bools,
    Complexes,
    Floats,
    Ints,
    from_db,
    power,
    to_db,
)

# Limits on size, for speed alone: of all the evidence, and of the sample that faults are tried on.
_MOST_UPLOADS, _MOST_CELLS, _FEWEST_BEAMS, _MOST_BEAMS = 32, 600_000, 64, 1024
_SAMPLE_UPLOADS, _SAMPLE_PLACES, _SAMPLE_BEAMS = 3, 150, 48
_DIFFUSE_FLOOR = 0.1  # Reflections reach a tag even where an element's direct ray does not.
_TINY_W = 1e-20  # Keeps logarithms finite.
_SOFT_DB = 2.0  # A reader's error rate falls from all to none over about twice this.
_LEAST_ERROR_RMS = 0.02  # No real array is better than about 1°.


class Fields(NamedTuple):
    """(P, K) powers at the tags, and the gain from there to the RSSI.

    The incoherent powers are what would arrive if the elements' contributions had random phases.
    Multipath and element errors add a share of those to every beam, which fills its nulls.
    """

    sensing_w: Floats
    comm_w: Floats
    incoherent_sensing_w: Floats
    incoherent_comm_w: Floats
    return_gain: Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """P places against K beams, a beam being one codeword of one upload. Arrays are (P, K).

    `dwells` counts only those in which a miss means something. A large run is thinned to some of
    its beams.
    """

    comparison: Comparison
    aired: list[OnAir]
    places: Ints
    dwells: Floats
    hits: Floats
    reads: Floats
    rssi_dbm: Floats

    @classmethod
    def of(cls, comparison: Comparison, reader_pauses: bool = False) -> "Evidence":
        aired = _chosen_uploads(comparison)
        count = len(comparison.tags.points)
        most = np.clip(_MOST_CELLS // max(count, 1), _FEWEST_BEAMS, _MOST_BEAMS) // len(aired)
        aired = [air.take(evenly(len(air), most)) for air in aired]
        numbers = pd.Index(np.concatenate([air.numbers for air in aired]))
        measured = comparison.received.by_beam
        measured = measured[(measured["place"] >= 0) & measured["beam"].isin(numbers)]
        cells = measured["place"], numbers.get_indexer(measured["beam"])
        hits, reads = np.zeros((2, count, len(numbers)))
        rssi_dbm = np.full(hits.shape, np.nan)
        hits[cells] = measured["hits"]
        reads[cells] = measured["reads"]
        rssi_dbm[cells] = measured["rssi_dbm"]

        dwells = np.hstack([air.dwells[comparison.tags.place_sweeps] for air in aired])
        if reader_pauses:
            sent = comparison.sent.dwells
            busy = sent.loc[sent["id"].isin(comparison.received.hits["dwell"]), "beam"]
            dwells = np.minimum(dwells, busy.value_counts().reindex(numbers, fill_value=0).values)
        if comparison.reads_once:
            answered = comparison.tags.places.index.isin(comparison.received.answered)
            dwells = np.where(answered[:, None], hits, dwells)
        return cls(comparison, aired, np.arange(count), dwells.astype(float), hits, reads, rssi_dbm)

    def sample(self) -> "Evidence":
        """A part that is small enough to try hundreds of hypotheses on."""
        aired, columns = [], []
        start = 0
        first = self.aired[:_SAMPLE_UPLOADS]
        for air in first:
            kept = evenly(len(air), max(_SAMPLE_BEAMS // len(first), _SAMPLE_BEAMS // 2))
            aired.append(air.take(kept))
            columns += (start + kept).tolist()
            start += len(air)
        # A crowd leaves most tags unread, and those say the least.
        read = self.read[:, columns].any(axis=1)
        rows = np.concatenate(
            [own[evenly(len(own), _SAMPLE_PLACES)] for own in map(np.flatnonzero, (read, ~read))]
        )
        names = ("dwells", "hits", "reads", "rssi_dbm")
        cut = {name: getattr(self, name)[np.ix_(rows, columns)] for name in names}
        return replace(self, aired=aired, places=self.places[rows], **cut)

    @cached_property
    def read(self) -> Bools:
        return self.hits > 0

    @cached_property
    def heard(self) -> tuple[Ints, ...]:
        """The rows and columns that have an RSSI."""
        return np.nonzero(~np.isnan(self.rssi_dbm))

    @property
    def xyz_m(self) -> Floats:
        return np.asarray(self.comparison.tags.points.xyz_m[self.places])

    @property
    def heard_range_m(self) -> Floats:
        row, column = self.heard
        return self.comparison.antennas.range_m(self.xyz_m[row], self.codewords[column])

    @cached_property
    def codewords(self) -> Ints:
        """(K,)."""
        return np.concatenate([air.codewords for air in self.aired])

    @cached_property
    def idle(self) -> Bools:
        """(K,) the beams that read no EPC at all, which a crowd can't explain."""
        numbers = np.concatenate([air.numbers for air in self.aired])
        return ~np.isin(numbers, self.comparison.received.by_beam["beam"])

    @property
    def unplaced_share(self) -> float:
        """Of the hits, those of tags that are not listed with a place."""
        measured = self.comparison.received.by_beam
        return float(measured.loc[measured["place"] < 0, "hits"].sum() / measured["hits"].sum())

    @property
    def errors(self) -> Errors:
        return self.comparison.run.scenario.errors

    @property
    def error_rms(self) -> float:
        """The relative error of an element's channel that the scenario's errors alone amount to."""
        rms = np.hypot(np.radians(self.errors.phase_deg), self.errors.gain_db / DB_PER_NEPER)
        return max(float(rms), _LEAST_ERROR_RMS)

    @cached_property
    def budget(self) -> Budget:
        return Budget.of(self.aired[0].scenario, self.comparison.tags.points.tags(self.places))

    @cached_property
    def passes(self) -> int:
        return passes_of(self.aired[0].scenario, self.aired[0].beams)

    @cached_property
    def least_rssi_w(self) -> Floats:
        """(P, K) the reader's sensitivity, as measured if it was.

        A real threshold is soft, so it is lowered for a pair that was heard below it.
        """
        desense_db = np.concatenate([air.desense_db for air in self.aired])
        measured_dbm = self.aired[0].scenario.reader.sensitivity_dbm + desense_db
        stated_dbm = np.where(desense_db != 0, measured_dbm, to_db(self.budget.least_reply_w) + 30)
        heard_below = self.rssi_dbm < stated_dbm + _SOFT_DB
        return from_db(np.where(heard_below, self.rssi_dbm - 2 * _SOFT_DB, stated_dbm) - 30)

    def fields(self, gains: Complexes, order: Ints) -> Fields:
        """With the weights for element m going to element `order[m]`, and times `gains[m]`."""
        parts = []
        points = self.comparison.tags.points
        for air in self.aired:
            gain = power(points.channels(air.scenario)[self.places][:, order])
            gain = np.maximum(gain, _DIFFUSE_FLOOR * gain.mean(axis=1, keepdims=True))
            gain *= power(gains)
            cable = np.argsort(order)
            wired = Beams(
                air.beams.sensing[:, cable], air.beams.comm[..., cable], air.beams.drive_w
            )
            links = replace(air, beams=wired).links(points, self.places, gains[cable])
            sensing_w = links.sensing_w + _TINY_W
            parts.append(
                (
                    sensing_w,
                    links.comm_w + _TINY_W,
                    gain @ power(air.beams.sensing).T + _TINY_W,
                    gain @ power(air.beams.comm).sum(axis=1).T,
                    links.rssi_w / sensing_w + _TINY_W**2,
                )
            )
        return Fields(*map(np.hstack, zip(*parts, strict=True)))


def _chosen_uploads(comparison: Comparison) -> list[OnAir]:
    """The most swept at the main power, one for each other power step, then more of the first."""
    by_step: dict[float, int] = {}
    for number, upload in comparison.sent.uploads.items():
        by_step.setdefault(upload.power_offset_db, number)
    steps = [by_step[offset_db] for offset_db in comparison.sent.offsets_db]
    spread = [steps[i] for i in evenly(len(steps), _MOST_UPLOADS - _SAMPLE_UPLOADS)]
    main = comparison.sent.main_uploads
    numbers = dict.fromkeys([*main[:_SAMPLE_UPLOADS], *spread, *main])
    return [comparison.sent.on_air[number] for number in list(numbers)[:_MOST_UPLOADS]]
