"""A log's times as UTC, where it leaves the zone, the order of day and month, or the date open."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.times import DAY_S, Stamp
from reader_ctl.model.units import Floats
from reader_ctl.runs.logs.reading import ReaderLog


def times_meeting(
    log: ReaderLog, zone: tzinfo | None, span_s: tuple[float, float]
) -> tuple[Floats, str]:
    """The one reading of the times that meets a run's span, and a warning if there were others."""
    stamps = [stamp for stamp in log.stamps if stamp]
    zones: dict[str, tzinfo | None] = {"": zone or UTC}
    if zone is None and not all(stamp.zoned for stamp in stamps):
        zones = {"as UTC": UTC, "in this host's zone": None}
    orders = {"": False}
    if _order_is_open(stamps):
        orders = {"with the day first": False, "with the month first": True}
    if not all(stamp.dated for stamp in stamps):
        orders = {"on the run's day": False}
    ways: dict[str, Floats] = {}
    for zone_name, candidate in zones.items():
        dated = [s if s.dated else _on_day_near(s, candidate, sum(span_s) / 2) for s in stamps]
        for order_name, month_first in orders.items():
            times_s = np.array([stamp.utc_s(month_first, candidate) for stamp in dated])
            if not any(np.allclose(times_s, t, rtol=0, atol=1e-3) for t in ways.values()):
                ways[f"{zone_name} {order_name}".strip()] = times_s
    if "on the run's day" in orders and span_s[1] - span_s[0] >= DAY_S:
        raise InputError(f"{log.path}: its times have no date, and the run is over a day long")
    meeting = [name for name, t in ways.items() if ((t >= span_s[0]) & (t <= span_s[1])).any()]
    if len(ways) > 1 and len(meeting) != 1:
        raise InputError(
            f"{log.path}: its times can be read {' or '.join(ways)}, and the run doesn't tell "
            "which; give --timezone and --offset-s, or write the times in ISO 8601 with a zone"
        )
    name = (meeting or list(ways))[0]
    remedy = "; --timezone states their zone" if len(zones) > 1 else ""
    return ways[name], name and f"its times were read {name}{remedy}"


def times_alone(log: ReaderLog, zone: tzinfo | None) -> tuple[Floats, str]:
    """With no run to go by: NaN where they can't be known, and a warning."""
    stamps = [stamp for stamp in log.stamps if stamp]
    if not all(stamp.dated for stamp in stamps):
        return np.full(len(log.stamps), np.nan), "its times have no date, so they are left out"
    if _order_is_open(stamps):
        cause = "its dates could have the day or the month first, so its times are left out"
        return np.full(len(log.stamps), np.nan), cause
    times_s = np.array([s.utc_s(False, zone or UTC) if s else np.nan for s in log.stamps], float)
    if zone is None and not all(stamp.zoned for stamp in stamps):
        return times_s, "its times were read as UTC; --timezone states their zone"
    return times_s, ""


def _order_is_open(stamps: Sequence[Stamp]) -> bool:
    return any(stamp.seconds[0] != stamp.seconds[1] for stamp in stamps)


def _on_day_near(stamp: Stamp, zone: tzinfo | None, moment_s: float) -> Stamp:
    def later(days: float) -> Stamp:
        seconds = stamp.seconds[0] + DAY_S * days
        return replace(stamp, seconds=(seconds, seconds), dated=True)

    day = moment_s // DAY_S
    return later(day + round((moment_s - later(day).utc_s(False, zone)) / DAY_S))
