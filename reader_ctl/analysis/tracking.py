"""What fed a run's tracking, and what that cost."""

from collections import Counter
from typing import Any

from reader_ctl.analysis.on_air import evenly
from reader_ctl.runs.run import Run

_EVENT_KEYS = (
    *("reason", "dwell", "users", "raised", "air_time_s", "adapt_s", "cost_s"),
    *("margin_db", "error_db"),
)
_MOST_EVENTS = 1000


def start_s(run: Run) -> float:
    """What times in the report count from: the first dwell, or a sounding before it."""
    soundings = [event.time_s for event in run.events if event.kind == "sounding"]
    return float(min([run.dwells["start_s"].min(), *soundings]))


def tracking(run: Run) -> dict[str, Any] | None:
    """None if the run was not tracked. Of very many soundings, `events` is an even sample."""
    soundings = [event for event in run.events if event.kind == "sounding"]
    sources = [event.detail.get("source") for event in run.events if event.kind == "tracking"]
    if not soundings and not run.steered.any():
        return None
    first_s = start_s(run)
    events = [
        {"time_s": round(event.time_s - first_s, 3)}
        | {key: event.detail.get(key) for key in _EVENT_KEYS}
        for event in (soundings[i] for i in evenly(len(soundings), _MOST_EVENTS))
    ]
    cost_s = sum(event.detail.get("cost_s") or 0 for event in soundings)
    dwell_s = float((run.dwells["end_s"] - run.dwells["start_s"]).sum())
    return {
        "source": sources[-1] if sources else "soundings" if soundings else "pilots",
        "soundings": len(soundings),
        "reasons": dict(Counter(str(event.detail.get("reason")) for event in soundings)),
        "events": events,
        "cost_s": round(cost_s, 3),
        "share_of_time": round(cost_s / max(cost_s + dwell_s, 1e-9), 4),
    }
