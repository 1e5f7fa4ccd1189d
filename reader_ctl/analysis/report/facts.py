"""What the report tells of a run as a whole."""

import math
from datetime import UTC, datetime
from typing import Any

from reader_ctl.runs.rig_info import reader_settings, stored_rig_info
from reader_ctl.runs.run import Run


def _iso(time_s: float) -> str | None:
    if math.isnan(time_s):
        return None
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="seconds")


def _merged_ports(run: Run) -> list[str]:
    if run.reads["antenna"].nunique() < 2:
        return []
    ports = run.reads["antenna"].groupby(run.reads["dwell"]).nunique().loc[0:].max()
    if not ports > 1:
        return []
    return [
        f"Reads of up to {ports} ports are merged in one dwell, and the prediction is for one. "
        "To take one port alone, use import --antenna N --force."
    ]


def run_facts(run: Run) -> dict[str, Any]:
    def details(kind: str) -> list[dict[str, Any]]:
        return [event.detail for event in run.events if event.kind == kind]

    rig = stored_rig_info(run.events)
    start = (details("start") or [{}])[-1]
    doubts = [f"calibration: {w}" for c in run.calibrations.values() for w in c["warnings"]]
    soundings = [*run.soundings.values(), *(book.scenario.sounding for _, book in run.codebooks)]
    doubts += [f"sounding: {w}" for sounding in soundings if sounding for w in sounding.warnings]
    doubts += _merged_ports(run)
    starts_s = run.reads["time_s"] if run.is_survey else run.dwells["start_s"]
    ends_s = run.reads["time_s"] if run.is_survey else run.dwells["end_s"]
    return {
        "file": run.path.name,
        "origin": run.origin,
        "status": run.status,
        "cause": run.events[-1].detail.get("cause", "") if run.events else "",
        "started": _iso(starts_s.min()),
        "ended": _iso(ends_s.max()),
        "dwells": len(run.dwells),
        "planned_dwells": run.planned_dwells,
        "logs": run.meta["survey"]["logs"] if run.is_survey else None,
        "reads": len(run.reads),
        "epcs": int(run.reads["epc"].nunique()),
        "unplaced_reads": int((run.reads["dwell"] < 0).sum()),
        "gaps": [
            {
                "start": _iso(event.time_s),
                "duration_s": None if event.end_s is None else round(event.end_s - event.time_s, 3),
                "cause": event.detail["cause"],
            }
            for event in run.events
            if event.kind == "gap"
        ],
        "warnings": list(dict.fromkeys([d["message"] for d in details("warning")] + doubts)),
        "calibrations": len(run.calibrations),
        "devices": rig.get("devices", {}),
        "reader": {key: reader_settings(rig).get(key) for key in ("rf_mode", "session", "target")},
        "versions": start.get("versions", {}),
    }
