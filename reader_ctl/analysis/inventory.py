"""How soon the tags were found, and whether Gen2's sessions then kept them silent."""

from typing import Any

import numpy as np

from reader_ctl.analysis.on_air import blocks
from reader_ctl.analysis.received import Received
from reader_ctl.model.units import Floats
from reader_ctl.runs.rig_info import reader_settings

SHARES_PERCENT = (50, 90, 99)
# Where the session is not stored, as for an imported log, these tell it from the reads. A crowd
# also leaves most tags with one hit, but its last sweep is as busy as its first.
_MOST_HITS_A_TAG = 1.2
_QUIET_SHARE = 0.1
_FEWEST_TAGS = 5


def is_inventory(received: Received) -> bool:
    run = received.sent.run
    planned = run.meta.get("plan", {}).get("inventory")
    return bool(planned) or any(event.kind == "inventory" for event in run.events)


def reads_once(received: Received, rig: dict[str, Any]) -> bool:
    """A tag that was read stays silent under later beams, as in sessions 1 to 3 with one target."""
    if is_inventory(received):
        return True
    stated = reader_settings(rig)
    if stated.get("session") and "target" in stated:
        return bool(stated["target"] != "dual")
    tags = len(received.answered)
    if received.sent.run.is_survey or len(received.sent.offsets_db) > 1 or tags < _FEWEST_TAGS:
        return False
    return len(received.hits) <= _MOST_HITS_A_TAG * tags and ran_dry(received)


def ran_dry(received: Received) -> bool:
    """The run went on until it found few new tags: in its last sweep, or the last of its time."""
    if any(event.kind == "inventory" for event in received.sent.run.events):
        return True
    dwells = received.sent.dwells
    last = dwells[dwells["sweep"] == dwells["sweep"].iloc[-1]]
    if len(last) == len(dwells):
        return False
    first_dwells = received.hits.groupby("tag")["dwell"].min()
    first_sweep = dwells.loc[dwells["sweep"] == dwells["sweep"].iloc[0], "id"]
    new_at_first = first_dwells.isin(first_sweep).sum() / len(first_sweep)
    new_at_last = first_dwells.isin(last["id"]).sum() / len(last)
    return bool(new_at_last <= _QUIET_SHARE * new_at_first)


def found_at_s(received: Received) -> Floats:
    """When each EPC was first read under this codebook, from the first read on, rising."""
    run = received.sent.run
    is_own = np.zeros(len(run.dwells) + 1, bool)
    is_own[received.sent.dwells["id"]] = True
    is_own[-1] = len(run.codebooks) == 1  # A read in no dwell.
    codes = run.reads["epc"].cat.codes.to_numpy()
    dwells = run.reads["dwell"].to_numpy()
    times_s = run.reads["time_s"].to_numpy()
    first_s = np.full(len(run.reads["epc"].cat.categories), np.nan)
    for block in blocks(len(codes), 1):
        own = is_own[dwells[block]]
        np.fmin.at(first_s, codes[block][own], times_s[block][own])
    first_s = np.sort(first_s[~np.isnan(first_s)])
    return np.asarray(first_s - first_s[:1], float)


def inventory_summary(received: Received, times_s: Floats) -> dict[str, Any] | None:
    """The shares are of all EPCs that the run found, listed or not. None without timed reads."""
    if not len(times_s):
        return None
    summary: dict[str, Any] = {"tags": len(times_s)}
    for percent in SHARES_PERCENT:
        needed = -(-percent * len(times_s) // 100)
        summary[f"time_to_{percent}_s"] = round(float(times_s[needed - 1]), 3)
    ends = [event.detail for event in received.sent.run.events if event.kind == "inventory"]
    return summary | {"stopped": ends[-1].get("stopped") if ends else None}
