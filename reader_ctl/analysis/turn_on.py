"""Turn-on power from a campaign's power steps, and the margin and range that follow."""

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison


def turn_on(comparison: Comparison) -> pd.DataFrame:
    """A row per tag, codeword and frequency that turned on. Empty without power steps.

    A tag is on at the lowest step that reads it in at least half of the dwells. The true
    threshold lies between that step and the next lower, so margin and range are lower bounds;
    `below_lowest_step` marks those with no lower step.
    """
    if len(comparison.offsets_db) < 2:
        return pd.DataFrame()
    keys = ["tag", "codeword", "frequency_mhz"]
    totals = comparison.dwell_totals.reset_index()
    for key in ("frequency_mhz", "power_offset_db"):
        totals[key] = [getattr(comparison.uploads[upload], key) for upload in totals["upload"]]
    step_keys = [*keys[1:], "power_offset_db"]
    steps = totals.groupby(step_keys).agg(dwells=("dwells", "sum"), power_dbm=("power_dbm", "mean"))
    tried = (
        comparison.pairs.groupby([*keys, "power_offset_db"])
        .agg(hits=("hits", "sum"), predicted=("predicted", "any"))
        .reset_index()
        .join(steps, on=step_keys)
    )
    lowest = tried[2 * tried["hits"] >= tried["dwells"]].groupby(keys)
    table = lowest.agg(turn_on_dbm=("power_dbm", "min"), offset_db=("power_offset_db", "min"))
    if table.empty:
        return pd.DataFrame()
    due = tried[tried["predicted"] & comparison.lists_unread_pairs]
    table["predicted_turn_on_dbm"] = due.groupby(keys)["power_dbm"].min()
    floor_db = totals.groupby(keys[1:])["power_offset_db"].min().rename("floor_db")
    table = table.reset_index().join(floor_db, on=keys[1:])
    table["below_lowest_step"] = table["offset_db"] == table.pop("floor_db")
    table["margin_db"] = comparison.main_offset_db - table.pop("offset_db")
    # In free space the power at the tag falls with the square of the range.
    places = table["tag"].map(comparison.places["place"])
    range_m, placed = np.full(len(table), np.nan), places.notna().to_numpy()
    range_m[placed] = comparison.path_m(
        places[placed].to_numpy(int), table["codeword"].to_numpy()[placed]
    )
    table["read_range_m"] = range_m * np.power(10, table["margin_db"] / 20)
    return table
