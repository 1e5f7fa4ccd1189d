"""What the rig said of itself, as a run stores it."""

from collections.abc import Sequence
from typing import Any

from reader_ctl.runs.records import Event


def stored_rig_info(events: Sequence[Event]) -> dict[str, Any]:
    """The fields of `RigInfo` when the run last started. A survey has no rig, and so few of them.

    Runs of formats 1 and 2 don't store the sign of the phase. Of their drivers only LLRP's
    reported one that rises with range, through Impinj's extension.
    """
    starts = [event.detail for event in events if event.kind == "start"]
    info = dict(starts[-1].get("rig", {})) if starts else {}
    if info.get("phase_rises_with_range") is None:
        reader = info.get("devices", {}).get("reader", {})
        info["phase_rises_with_range"] = reader.get("driver") == "LlrpReader"
    return info


def reader_settings(info: dict[str, Any]) -> dict[str, Any]:
    """The tag reader's keys in the rig file, overlaid with what it reported of itself."""
    devices = info.get("devices", {})
    reader = devices.get("reader") or devices.get("front_end", {})
    return dict(reader.get("settings", {}) | reader)
