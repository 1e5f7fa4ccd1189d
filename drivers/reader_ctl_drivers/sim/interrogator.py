"""The simulator's reader: a dwell's Gen2 rounds over the tags that a codeword lights."""

from collections.abc import Sequence
from random import Random

import numpy as np

from reader_ctl.control.devices import Dwell, Singulation
from reader_ctl.gen2.inventory import Population, Target
from reader_ctl.model.units import Bools
from reader_ctl_drivers.sim.room import Illumination
from reader_ctl_drivers.sim.settings import SimSettings


class Interrogator:
    """What a dwell's singulation leaves open comes from the rig file."""

    def __init__(self, settings: SimSettings, epcs: Sequence[str], seed: int) -> None:
        self._settings = settings
        self._link = settings.link()
        self._epcs = epcs
        self._population = Population([4 * len(epc) for epc in epcs], Random(seed))
        self._matching: dict[str, Bools] = {}

    def session(self, asked: Singulation) -> int:
        return self._settings.session if asked.session is None else asked.session

    def duration_s(self, lit: Illumination, dwell: Dwell, start_s: float, seed: int) -> float:
        """Less than the dwell's own if its tags fall silent, as a run on a copy of them shows."""
        quiet_s = dwell.singulation.quiet_s
        if not quiet_s:
            return dwell.duration_s
        heard_s = start_s
        for _, at_s in self._run(self._population.copy(), lit, dwell, start_s, seed):
            if at_s - heard_s > quiet_s:
                break
            heard_s = at_s
        return min(dwell.duration_s, heard_s + quiet_s - start_s)

    def inventory(
        self, lit: Illumination, dwell: Dwell, start_s: float, seed: int
    ) -> list[tuple[int, float]]:
        """Each read's tag and time."""
        return self._run(self._population, lit, dwell, start_s, seed)

    def _run(
        self, population: Population, lit: Illumination, dwell: Dwell, start_s: float, seed: int
    ) -> list[tuple[int, float]]:
        asked = dwell.singulation
        usual: Target = "dual" if self._settings.target == "dual" else "A"
        return population.inventory(
            self._link,
            start_s,
            dwell.duration_s,
            np.flatnonzero(lit.readable & self._matches(asked.epc_prefix)),
            Random(seed),
            powered=np.flatnonzero(lit.powered),
            session=self.session(asked),
            target=asked.target or usual,
            q=self._settings.initial_q,
            reset=np.flatnonzero(lit.awake) if asked.reset else None,
            mask_bits=4 * len(asked.epc_prefix),
        )

    def _matches(self, prefix: str) -> Bools:
        if prefix not in self._matching:
            self._matching[prefix] = np.array([epc.startswith(prefix) for epc in self._epcs], bool)
        return self._matching[prefix]
