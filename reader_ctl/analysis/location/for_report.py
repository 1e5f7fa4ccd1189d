"""The report's bearings and its places of unlisted tags, with the listed ones as references."""

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.location.locate import MAX_PLACES, locator_with
from reader_ctl.analysis.location.observations import observe

BEARING = ["bearing_deg", "bearing_error_deg"]
PLACE = ["estimated_x_m", "estimated_y_m", "estimated_z_m", "radius_m"]


def estimated_places(comparison: Comparison, references: pd.Index | None = None) -> pd.DataFrame:
    """`PLACE` and `BEARING` by tag. In a survey an unlisted tag has a row for each of its logs.

    Only a compact array of several beams gives bearings. `references` are tags, by default all.
    """
    run, antennas = comparison.run, comparison.antennas
    has_bearings = antennas.elements is None and antennas.is_compact
    has_bearings = has_bearings and len(comparison.sent.shown[1]) > 1
    found = pd.DataFrame(columns=PLACE + BEARING, index=pd.Index([], int, name="tag"), dtype=float)
    if not has_bearings and (run.reads["tag"] >= 0).all():
        return found
    dwells = comparison.sent.dwells  # Of a long tracked run, the report predicts a sample.
    seen = observe(run, comparison.codebook, dwells.index[dwells["beam"] >= 0])
    if seen is None or len(seen.tags) > MAX_PLACES:
        return found
    numbers = range(len(run.tags)) if references is None else references
    listed = [(run.tags[n], None if run.tag_sweeps[n] < 0 else run.tag_sweeps[n]) for n in numbers]
    found = locator_with(seen, listed).estimates().set_axis(PLACE + BEARING, axis=1)
    if not has_bearings:
        found[BEARING] = np.nan
    first_reads = seen.reads.index[~seen.reads["row"].duplicated()]
    tags = comparison.tags.of_reads(run.reads.loc[first_reads])
    return found.iloc[seen.reads.loc[first_reads, "row"]].set_axis(pd.Index(tags, name="tag"))
