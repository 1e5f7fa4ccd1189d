"""A rig's answers as JSON. A released client refuses keys that its revision doesn't know."""

from dataclasses import dataclass, replace
from typing import Any

from pydantic import TypeAdapter

from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.runs.records import DwellLog, Frames, Pilot, Read, Reception

_Pairs = tuple[tuple[float, float], ...]


def _whole(keys: str) -> dict[str, Any]:
    return dict.fromkeys(keys.split(), True)


_LIMITS_1 = _whole(
    "region max_conducted_dbm max_eirp_dbm band_mhz element_gain_dbi channels_mhz gain_backoff "
    "beamwidths"
) | {"hopping": _whole("channels max_channel_s window_s"), "rest": _whole("max_on_s min_off_s")}
_LIMITS_2 = {
    **_LIMITS_1,
    **_whole("bandwidth_khz reader_channels_mhz low_power_hopping max_bandwidth_khz"),
    "hopping": _whole("channels max_channel_s window_s min_spacing_khz"),
    "mask": _whole("resolution_khz erp_dbm"),
}
_INFO_1 = _whole("origin now_s shortest_dwell_s hops remembers devices")
_INFO_2 = _INFO_1 | _whole("channels_hz tunable_hz bandwidth_hz antennas has_probe separate_comm")
_INFO_KEYS = {1: _INFO_1 | {"limits": _LIMITS_1}, 2: _INFO_2 | {"limits": _LIMITS_2}}
_DWELL_1 = _whole("number codeword start_s end_s power_dbm reads user_sinr_db")
_DWELL_KEYS = {1: _DWELL_1, 2: _DWELL_1 | _whole("antennas receptions sensitivity_dbm")}


def info_to_json(info: RigInfo, revision: int) -> dict[str, Any]:
    return info.model_dump(include=_INFO_KEYS.get(revision))


@dataclass(frozen=True)
class _Dwell:
    """`symbols` are those of `frames`, which JSON can't hold as complex numbers."""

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
    pilots: tuple[tuple[tuple[float, _Pairs, float], ...], ...] = ()
    frames: tuple[Frames | None, ...] = ()
    symbols: tuple[_Pairs, ...] = ()


_DWELL = TypeAdapter(_Dwell)


def dwell_to_json(log: DwellLog, revision: int) -> dict[str, Any]:
    fields = vars(log) | {
        "antennas": [read.antenna for read in log.reads],
        "receptions": [
            r and (r.sensing.real, r.sensing.imag, r.own.real, r.own.imag) for r in log.receptions
        ],
        "pilots": [[(p.time_s, _pairs(p.channel), p.error_db) for p in own] for own in log.pilots],
        "frames": [own and vars(replace(own, symbols=())) for own in log.frames],
        "symbols": [_pairs(own.symbols if own else ()) for own in log.frames],
    }
    return {key: fields[key] for key in _DWELL_KEYS.get(revision, fields)}


def dwell_from_json(data: Any) -> DwellLog:
    sent = _DWELL.validate_python(data)
    fields = dict(vars(sent))
    antennas = fields.pop("antennas") or [None] * len(sent.reads)
    fields["reads"] = tuple(Read(*r, n) for r, n in zip(sent.reads, antennas, strict=True))
    fields["receptions"] = tuple(
        r and Reception(complex(*r[:2]), complex(*r[2:])) for r in sent.receptions
    )
    fields["pilots"] = tuple(
        tuple(Pilot(time_s, _complexes(channel), error_db) for time_s, channel, error_db in own)
        for own in sent.pilots
    )
    fields["frames"] = tuple(
        own and replace(own, symbols=_complexes(symbols))
        for own, symbols in zip(sent.frames, fields.pop("symbols"), strict=True)
    )
    return DwellLog(**fields)


def _pairs(values: tuple[complex, ...]) -> _Pairs:
    return tuple((float(value.real), float(value.imag)) for value in values)


def _complexes(pairs: _Pairs) -> tuple[complex, ...]:
    return tuple(complex(*pair) for pair in pairs)
