"""Turn-on power from a run's power steps, and the margin and range that follow."""

import numpy as np
import pandas as pd

from reader_ctl.analysis.comparison import Comparison

_ON_FROM_SHARE = 0.5  # Of a step's dwells. Noise and fading blur the threshold to either side.
_SAME_POWER_DB = 0.05  # Below any reader's step, and above a converter's rounding.


def turn_on(comparison: Comparison) -> pd.DataFrame:
    """A row per tag, codeword and frequency that turned on. Empty without power steps.

    A tag is on at the lowest step that reads it in at least half of the dwells. The true
    threshold lies between that step and the next lower, so margin and range are lower bounds;
    `below_lowest_step` marks those with no lower step. All come from the power that was really
    sent, which a reader's table or the transmit limits may have made equal for several steps.
    """
    if len(comparison.sent.offsets_db) < 2 or comparison.reads_once:
        return pd.DataFrame()
    keys = ["tag", "codeword", "frequency_mhz"]
    tried = _by_step(comparison, keys)
    on = tried[tried["hits"] >= _ON_FROM_SHARE * tried["dwells"]]
    table = on.groupby(keys).agg(turn_on_dbm=("power_dbm", "min"))
    if table.empty:
        return pd.DataFrame()
    due = tried[tried["predicted"] & comparison.predicted.lists_unread]
    table["predicted_turn_on_dbm"] = due.groupby(keys)["power_dbm"].min()
    table = table.join(on.groupby(keys)[["lowest_dbm", "main_dbm"]].first()).reset_index()
    table["below_lowest_step"] = table["turn_on_dbm"] < table.pop("lowest_dbm") + _SAME_POWER_DB
    table["margin_db"] = (table.pop("main_dbm") - table["turn_on_dbm"]).round(6)
    # In free space the power at the tag falls with the square of the range.
    places = table["tag"].map(comparison.tags.places["place"])
    placed = places.notna().to_numpy()
    xyz_m = comparison.tags.points.xyz_m[places[placed].to_numpy(int)]
    range_m = np.full(len(table), np.nan)
    range_m[placed] = comparison.antennas.range_m(xyz_m, table["codeword"].to_numpy()[placed])
    table["read_range_m"] = range_m * np.power(10, table["margin_db"] / 20)
    return table


def _by_step(comparison: Comparison, keys: list[str]) -> pd.DataFrame:
    """Hits and dwells by `keys` and power step, with the power of that step, the main and lowest.

    A tag that a survey moved knows only the steps of its own log.
    """
    sent = comparison.sent
    dwells = sent.dwells[["sweep", "beam"]].join(sent.beams, on="beam", how="inner")
    in_one_log = [dwells] if comparison.run.is_survey else []
    dwells = pd.concat([dwells.assign(sweep=-1), *in_one_log])
    series = ["sweep", *keys[1:]]
    step = [*series, "power_offset_db"]
    steps = dwells.groupby(step).agg(dwells=("beam", "size"), power_dbm=("power_dbm", "mean"))
    steps = steps.reset_index()
    steps["lowest_dbm"] = steps.groupby(series)["power_dbm"].transform("min")
    from_main_db = (steps["power_offset_db"] - sent.main_offset_db).abs()
    nearest_first = steps.loc[from_main_db.sort_values().index]
    steps["main_dbm"] = nearest_first.groupby(series)["power_dbm"].transform("first")

    groups = comparison.pairs.groupby([*keys, "power_offset_db"])
    tried = groups.agg(hits=("hits", "sum"), predicted=("predicted", "any")).reset_index()
    return tried.assign(sweep=comparison.tags.sweeps[tried["tag"]]).merge(steps, on=step)
