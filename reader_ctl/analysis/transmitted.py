"""What one codebook of a run put on the air: its dwells, uploads, power steps and beams."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reader_ctl.analysis.on_air import OnAir, evenly
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Ints
from reader_ctl.runs.run import Run, Upload

MOST_STEERED_BEAMS = 20_000
"""Of a tracked run with more dwells, an even sample of whole sweeps is predicted."""
_MOST_STEERED_PAIRS = 20_000_000


@dataclass(frozen=True, eq=False)
class Transmitted:
    """Only codewords that had a dwell count, so a gap is no miss.

    Of several power offsets, the verdict is taken at the one nearest to 0 dB: the main one.
    A `beam` numbers one set of weights on the air: one codeword of one upload, or one dwell that
    tracking steered. It is −1 for a dwell that is left out of the prediction.
    """

    run: Run
    codebook: int

    @cached_property
    def dwells(self) -> pd.DataFrame:
        """Rows of `Run.dwells`, with their `beam`."""
        own = [i for i, upload in self.run.uploads.items() if upload.codebook == self.codebook]
        dwells = self.run.dwells[self.run.dwells["upload"].isin(own)]
        steered = self.run.steered[dwells["id"]]
        keys = dwells[["upload", "codeword"]].assign(own=np.where(steered, dwells["id"], -1))
        keys = keys[~steered | dwells["sweep"].isin(self._sampled_sweeps(dwells[steered]))]
        beam = keys.groupby(list(keys)).ngroup()
        return dwells.assign(beam=beam.reindex(dwells.index, fill_value=-1))

    def _sampled_sweeps(self, steered: pd.DataFrame) -> list[int]:
        most = min(MOST_STEERED_BEAMS, _MOST_STEERED_PAIRS // max(len(self.run.tags), 1))
        share = most / max(len(steered), 1)
        by_upload = steered.groupby("upload")["sweep"].unique()
        return [s for own in by_upload for s in own[evenly(len(own), math.ceil(share * len(own)))]]

    @cached_property
    def is_steered(self) -> bool:
        return bool(self.run.steered[self.dwells["id"]].any())

    @cached_property
    def main_dwells(self) -> pd.DataFrame:
        return self.dwells[self.dwells["upload"].isin(self.main_uploads)]

    @cached_property
    def beams(self) -> pd.DataFrame:
        """By beam: its upload and codeword, its first dwell `id`, its `dwells`, and their power."""
        groups = self.dwells[self.dwells["beam"] >= 0].groupby("beam")
        table = groups[["upload", "codeword", "id"]].first()
        table = table.join(groups[["power_dbm", "sensitivity_dbm"]].median())
        for key in ("power_offset_db", "frequency_mhz"):
            table[key] = table["upload"].map({i: getattr(u, key) for i, u in self.uploads.items()})
        return table.assign(dwells=groups.size())

    @cached_property
    def uploads(self) -> dict[int, Upload]:
        """The most swept comes first."""
        counts = self.dwells["upload"].value_counts()
        return {i: self.run.uploads[i] for i in counts.index}

    @cached_property
    def offsets_db(self) -> list[float]:
        return sorted({upload.power_offset_db for upload in self.uploads.values()})

    @property
    def main_offset_db(self) -> float:
        return min(self.offsets_db, key=lambda db: (abs(db), -db))

    @cached_property
    def main_uploads(self) -> list[int]:
        main_db = self.main_offset_db
        return [i for i, upload in self.uploads.items() if upload.power_offset_db == main_db]

    @cached_property
    def on_air(self) -> dict[int, OnAir]:
        """By upload, the weights of its beams and the scenario that predicts them."""
        designed = self.run.codebooks[self.codebook][1].scenario.sounding
        site = self.run.scenario.with_sounding(designed)
        frequencies_mhz = {upload.frequency_mhz for upload in self.uploads.values()}
        tuned = {mhz: site.at_frequency(mhz) for mhz in frequencies_mhz}
        weights = self.run.dwell_beams(self.beams["id"].to_numpy()) if self.is_steered else None
        found = {}
        for number, beams in self.beams.groupby("upload"):
            upload = self.uploads[number]
            scenario = tuned[upload.frequency_mhz]
            if upload.sounding:
                scenario = scenario.with_sounding(upload.sounding)
            codewords = beams["codeword"].to_numpy(int)
            desense_db = beams["sensitivity_dbm"].to_numpy() - scenario.reader.sensitivity_dbm
            found[number] = OnAir(
                upload=number,
                scenario=scenario,
                beams=weights.take(beams.index) if weights else upload.beams.take(codewords),
                numbers=beams.index.to_numpy(),
                codewords=codewords,
                dwells=self._dwell_counts[:, beams.index],
                desense_db=np.nan_to_num(desense_db),
            )
        return {number: found[number] for number in self.uploads}

    @cached_property
    def _dwell_counts(self) -> Ints:
        """(S + 1, beams) in each sweep of a survey, and last in all."""
        logs = len(self.run.sweeps) if self.run.is_survey else 0
        counts = np.zeros((logs + 1, len(self.beams)), int)
        counts[-1] = self.beams["dwells"]
        if logs:
            np.add.at(counts, (self.dwells["sweep"], self.dwells["beam"]), 1)
        return counts

    def dwells_of(self, beams: Ints, sweeps: Ints) -> Ints:
        """How many dwells each beam had, in a survey's one sweep or with −1 in all."""
        return np.asarray(self._dwell_counts[sweeps, beams])

    @property
    def main_on_air(self) -> list[OnAir]:
        return [self.on_air[number] for number in self.main_uploads]

    @cached_property
    def typical(self) -> OnAir:
        """One sweep of the most swept upload. If tracked, each codeword's middle dwell."""
        air = self.main_on_air[0]
        _, first, counts = np.unique(air.codewords, return_index=True, return_counts=True)
        return air.take(first + counts // 2)

    @cached_property
    def shown(self) -> tuple[Scenario, Beams]:
        """What maps and patterns are drawn for: `typical`, and the codewords that had no dwell."""
        air = self.typical
        uploaded = self.uploads[air.upload].beams
        rows = np.arange(len(uploaded))
        rows[air.codewords] = len(uploaded) + np.arange(len(air))
        return air.scenario, Beams.joined([uploaded, air.beams]).take(rows)
