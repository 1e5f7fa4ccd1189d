"""What one codebook of a run put on the air: its dwells, uploads, power steps and beams."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reader_ctl.analysis.on_air import OnAir
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Ints
from reader_ctl.runs.run import Run, Upload


@dataclass(frozen=True, eq=False)
class Transmitted:
    """Only codewords that had a dwell count, so a gap is no miss.

    Of several power offsets, the verdict is taken at the one nearest to 0 dB: the main one.
    A `beam` numbers one set of weights on the air, which is one codeword of one upload.
    """

    run: Run
    codebook: int

    @cached_property
    def dwells(self) -> pd.DataFrame:
        """Rows of `Run.dwells`, with their `beam`."""
        own = [i for i, upload in self.run.uploads.items() if upload.codebook == self.codebook]
        dwells = self.run.dwells[self.run.dwells["upload"].isin(own)]
        return dwells.assign(beam=dwells.groupby(["upload", "codeword"]).ngroup())

    @cached_property
    def main_dwells(self) -> pd.DataFrame:
        return self.dwells[self.dwells["upload"].isin(self.main_uploads)]

    @cached_property
    def beams(self) -> pd.DataFrame:
        """By beam: its upload and codeword, its `dwells`, and the reader's settings in them."""
        groups = self.dwells[self.dwells["beam"] >= 0].groupby("beam")
        table = groups[["upload", "codeword"]].first()
        table = table.join(groups[["power_dbm", "sensitivity_dbm"]].median())
        for key in ("power_offset_db", "frequency_mhz"):
            table[key] = table["upload"].map({i: getattr(u, key) for i, u in self.uploads.items()})
        return table.assign(dwells=groups.size())

    @cached_property
    def uploads(self) -> dict[int, Upload]:
        """The most swept comes first."""
        counts = self.dwells.loc[self.dwells["beam"] >= 0, "upload"].value_counts()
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
                beams=upload.beams.take(codewords),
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

    @property
    def shown(self) -> tuple[Scenario, Beams]:
        """The upload that maps and patterns are drawn for, with all of its codewords."""
        return self.main_on_air[0].scenario, self.uploads[self.main_uploads[0]].beams
