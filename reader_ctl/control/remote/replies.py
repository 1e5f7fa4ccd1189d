"""A rig's answers as JSON. The first release's client refuses keys that it doesn't know."""

from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.runs.records import DwellLog, Read, Reception

_FIRST_INFO = {"origin", "now_s", "limits", "shortest_dwell_s", "hops", "remembers", "devices"}
_FIRST_LIMITS: dict[str, Any] = {
    **dict.fromkeys(("region", "max_conducted_dbm", "max_eirp_dbm", "band_mhz"), True),
    **dict.fromkeys(("element_gain_dbi", "channels_mhz", "gain_backoff", "beamwidths"), True),
    "hopping": {"channels", "max_channel_s", "window_s"},
    "rest": {"max_on_s", "min_off_s"},
}


def info_to_json(info: RigInfo, revision: int) -> dict[str, Any]:
    if revision > 1:
        return info.model_dump()
    return info.model_dump(include=dict.fromkeys(_FIRST_INFO, True) | {"limits": _FIRST_LIMITS})


@dataclass(frozen=True)
class _Dwell:
    number: int
    codeword: int
    start_s: float
    end_s: float
    power_dbm: float
    reads: list[tuple[str, float, int | None, float | None, float | None, float | None]]
    user_sinr_db: tuple[float | None, ...] = ()
    antennas: list[int | None] | None = None
    receptions: tuple[tuple[float, float, float, float] | None, ...] = ()
    sensitivity_dbm: float | None = None


_DWELL = TypeAdapter(_Dwell)


def dwell_to_json(log: DwellLog, revision: int) -> dict[str, Any]:
    fields = dict(vars(log))
    del fields["pilots"], fields["frames"]
    if revision == 1:
        del fields["receptions"], fields["sensitivity_dbm"]
        return fields
    return fields | {
        "antennas": [read.antenna for read in log.reads],
        "receptions": [
            r and (r.sensing.real, r.sensing.imag, r.own.real, r.own.imag) for r in log.receptions
        ],
    }


def dwell_from_json(data: Any) -> DwellLog:
    sent = _DWELL.validate_python(data)
    fields = dict(vars(sent))
    antennas = fields.pop("antennas") or [None] * len(sent.reads)
    fields["reads"] = tuple(Read(*r, n) for r, n in zip(sent.reads, antennas, strict=True))
    fields["receptions"] = tuple(
        r and Reception(complex(*r[:2]), complex(*r[2:])) for r in sent.receptions
    )
    return DwellLog(**fields)
