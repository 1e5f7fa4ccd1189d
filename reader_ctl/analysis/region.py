"""The prediction over the whole region, for the beams that were on the air."""

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.on_air import evenly
from reader_ctl.model.metrics import coverage, region_positions, tally
from reader_ctl.model.samples import Samples

_POSITIONS, _FEWEST_POSITIONS, _MOST_PAIRS, _DRAWS = 20_000, 2000, 8_000_000, 100
_MOST_SWEEPS, _FEWEST_SWEEPS = 100, 4


def over_the_region(comparison: Comparison, kept: pd.Series | None) -> dict[str, float | None]:
    """`read`, `served` and `outage`. `kept` marks the dwells in which every user had its SINR."""
    scenario, beams = comparison.sent.shown
    pairs = len(beams) * (1 + len(scenario.users))
    if comparison.sent.is_steered:
        sweeps = np.clip(_MOST_PAIRS // (pairs * _FEWEST_POSITIONS), _FEWEST_SWEEPS, _MOST_SWEEPS)
        return _tracked(comparison, kept, int(sweeps))
    positions = int(np.clip(_MOST_PAIRS // pairs, _FEWEST_POSITIONS, _POSITIONS))
    region = coverage(scenario, beams, positions=positions, draws=_DRAWS)
    return {key: round(getattr(region, key), 3) for key in ("read", "served", "outage")}


def _tracked(comparison: Comparison, kept: pd.Series | None, most: int) -> dict[str, float | None]:
    """The mean of single sweeps. The users' channels are not stored, so they count as measured."""
    air = comparison.sent.main_on_air[0]
    dwells = comparison.sent.main_dwells
    dwells = dwells[dwells["beam"].isin(air.numbers)]
    sizes = dwells.groupby("sweep").size()
    whole = sizes.index[sizes == sizes.max()]
    rng = np.random.default_rng(0)
    positions = region_positions(air.scenario, _FEWEST_POSITIONS, rng)
    samples = Samples.draw(positions, _DRAWS, _FEWEST_POSITIONS // _DRAWS, rng)

    def shares(own: pd.DataFrame) -> tuple[float, float]:
        if own.empty:
            return 0.0, 0.0
        found = tally(samples, air.beams.take(air.numbers.searchsorted(own["beam"])))
        return found.read, float(found.read_pairs.mean())

    sweeps = [dwells[dwells["sweep"] == sweep] for sweep in whole[evenly(len(whole), most)]]
    read, read_pairs = np.mean([shares(own) for own in sweeps], axis=0).tolist()
    if kept is None:
        return {"read": round(read, 3), "served": None, "outage": None}
    served, served_pairs = np.mean(
        [shares(own[kept[own.index]]) for own in sweeps], axis=0
    ).tolist()
    outage = max(read_pairs - served_pairs, 0) / max(read_pairs, 1e-12)
    return {"read": round(read, 3), "served": round(served, 3), "outage": round(outage, 3)}
