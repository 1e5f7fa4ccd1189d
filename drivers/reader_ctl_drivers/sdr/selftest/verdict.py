"""What `selftest` says of an SDR: faults, figures, proposed settings and plots."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.signal import welch

from reader_ctl.control.selftest.bench import Evidence, Plot, Verdict
from reader_ctl.gen2.waveform import NdArray, block_means
from reader_ctl.model.units import power, to_db
from reader_ctl_drivers.sdr.selftest import faults
from reader_ctl_drivers.sdr.selftest.observations import HEARD_SNR, Observations

_WANTED_PEAK_DBFS = -4
"""Of the carrier's leakage. The rest is for the users' peaks."""
_WORTH_CHANGING_DB = 3
_LEAST_MARGIN = 0.25
"""Of latency_ms. With less in hand, a busier host underflows."""
_MOST_LATENCY_MS = 500
_SLOW_ROUND_TRIP_MS = 100
_PLOTTED_POINTS = 400


def judge(evidence: Evidence) -> Verdict:
    if evidence.values.get("only_for_users"):
        note = (
            "The users' radio was only set up and read back. To measure it, put it under "
            "[front_end] in a rig file of its own."
        )
        return Verdict(notes=[note])
    seen = Observations(evidence)
    found = list(faults.find_faults(seen))
    kinds = {fault.kind for fault in found}
    if kinds & {"clipping", "no_leakage"}:
        return Verdict(
            found, _host_figures(seen), _settings(seen, kinds), plots=[*_raw_plots(seen)]
        )
    return Verdict(
        faults=found,
        figures=_path_figures(seen, "frequency_offset" not in kinds) | _host_figures(seen),
        settings=_settings(seen, kinds),
        notes=list(_notes(seen, kinds)),
        plots=[*_raw_plots(seen), *_path_plots(seen)],
    )


def _path_figures(seen: Observations, coherent: bool) -> dict[str, Any]:
    """Matrices have a row for each receiver, and null for a path that isn't heard."""

    def matrix(values: NdArray, digits: int = 1) -> Any:
        return np.where(seen.snr > HEARD_SNR, values, np.nan).round(digits) + 0.0

    leakage_dbfs = seen.lo_leakage_dbfs(coherent)
    droop = faults.carrier_droop(seen)
    gains = seen.whole[0].paths.gains
    turns_deg: dict[str, float] = {}
    for burst, turns, _ in faults.phase_steps(seen):
        largest_deg = round(float(np.abs(turns).max()), 1)
        turns_deg[burst.step] = max(turns_deg.get(burst.step, 0), largest_deg)
    return {
        "isolation_db": matrix(seen.isolation_db),
        "phase_deg": matrix(np.angle(gains / gains.flat[seen.powers.argmax()], deg=True)),
        "delay_ns": matrix(1e9 * seen.delays_s, 0),
        "frequency_offset_hz": matrix(seen.offsets_hz),
        "lo_leakage_dbfs": None if leakage_dbfs is None else leakage_dbfs.round(1).tolist(),
        "carrier_droop": None if droop is None else round(droop, 3),
        "phase_change_deg": turns_deg,
        "full_power_peak_dbfs": round(seen.full_power_peak_dbfs, 1),
    }


def _host_figures(seen: Observations) -> dict[str, Any]:
    def in_ms(key: str) -> list[float]:
        return [1e3 * b.noted[key] for b in seen.bursts if b.noted[key] is not None]

    margins_ms = in_ms("margin_s")
    return {
        "round_trip_ms": round(float(np.median(in_ms("round_trip_s"))), 1),
        "longest_capture_delay_ms": round(max(in_ms("capture_delay_s")), 1),
        "least_underflow_margin_ms": round(min(margins_ms), 1) if margins_ms else None,
        "stream_faults": seen.values.get("stream_faults", {}),
    }


def _settings(seen: Observations, kinds: set[str]) -> dict[str, Any]:
    """Those of this driver's keys that should change."""
    stated = seen.values["settings"]
    proposed: dict[str, Any] = {}
    change_db = math.floor(_WANTED_PEAK_DBFS - seen.full_power_peak_dbfs)
    if "no_leakage" not in kinds and abs(change_db) >= _WORTH_CHANGING_DB:
        gain_db = np.clip(stated["rx_gain_db"] + change_db, *seen.values["rx_gain_range_db"])
        proposed["rx_gain_db"] = int(gain_db)
    if "latency_ms" in stated:
        margin_ms = _host_figures(seen)["least_underflow_margin_ms"] or 0
        if seen.values.get("stream_faults") or margin_ms < _LEAST_MARGIN * stated["latency_ms"]:
            proposed["latency_ms"] = min(2 * stated["latency_ms"], _MOST_LATENCY_MS)
    if "frequency_offset" in kinds:
        proposed["clock_source"] = "external"
    if "channel_delay" in kinds:
        proposed["time_source"] = "external"
    if "phase_jumps" in kinds:
        proposed["phase_repeats"] = False
    elif not kinds and seen.bursts[-1].step in ("retune", "on_lo") and not _changes(seen):
        proposed["phase_repeats"] = True
    return {key: value for key, value in proposed.items() if stated.get(key, value) != value}


def _changes(seen: Observations) -> set[str]:
    """The steps after which phases had changed."""
    return {burst.step for burst, turns, _ in faults.phase_steps(seen) if faults.has_turned(turns)}


def _notes(seen: Observations, kinds: set[str]) -> Iterator[str]:
    if "frequency_offset" in kinds:
        yield "Whether phases repeat can be tested only once the frequency offset is gone."
    elif "phase_jumps" not in kinds and (steps := _changes(seen)):
        yield (
            f"The channels take new phases at each {' and '.join(sorted(steps))}, as this radio "
            "declares. A calibration or a sounding from before this test no longer holds."
        )
    if faults.carrier_droop(seen) is None:
        yield "DC correction could not be tested."
    if (round_trip_ms := _host_figures(seen)["round_trip_ms"]) > _SLOW_ROUND_TRIP_MS:
        yield f"The host is slow or busy: each burst of polls costs {round_trip_ms:.0f} ms more."
    if seen.full_power_peak_dbfs > 0:
        yield "At full power some beams would clip the receivers."


def _raw_plots(seen: Observations) -> Iterator[Plot]:
    rate_hz = seen.values["rate_hz"]
    capture = seen.samples[seen.alike[0].noted["name"]]
    size = max(capture.shape[1] // _PLOTTED_POINTS, round(rate_hz / 18e3))
    levels_db = to_db(block_means(power(capture), size) + 1e-15)
    times_ms = 1e3 * size / rate_hz * np.arange(levels_db.shape[1])
    series = {f"receiver {r}": (times_ms, level_db) for r, level_db in enumerate(levels_db)}
    yield Plot("One burst: silence, then each transmitter", "ms", "dBFS", series)

    series = {}
    for label, samples in (("test burst", capture), ("muted", seen.samples["muted"])):
        hz, spectra = welch(samples, rate_hz, nperseg=512, detrend=False, return_onesided=False)
        order = np.argsort(hz)
        series[label] = hz[order] / 1e3, to_db(spectra.mean(axis=0)[order] + 1e-30)
    yield Plot("Spectrum, over all receivers", "kHz from the carrier", "dBFS/Hz", series)

    numbers = range(len(seen.bursts))
    series = {
        label: (numbers, [1e3 * burst.noted[key] for burst in seen.bursts])
        for label, key in (("capture's delay", "capture_delay_s"), ("margin", "margin_s"))
        if seen.bursts[0].noted[key] is not None
    }
    yield Plot("The host's timing", "burst", "ms", series, True)


def _path_plots(seen: Observations) -> Iterator[Plot]:
    elements = np.arange(len(seen.powers))
    series = {f"receiver {r}": (elements, row) for r, row in enumerate(seen.isolation_db)}
    yield Plot("Isolation", "transmitter", "dB", series, points=True)

    numbers = np.array([seen.bursts.index(burst) for burst in seen.whole])
    turns_deg = np.array([seen.turns_deg(burst, seen.whole[0]) for burst in seen.whole])
    turns_deg[:, ~seen.usable] = np.nan
    best = seen.powers.argmax(axis=0)
    series = {f"transmitter {t}": (numbers, turns_deg[:, best[t], t]) for t in elements}
    firsts = {burst.step: n for n, burst in reversed(list(enumerate(seen.bursts)))}
    marks = [f"{step}s from {firsts[step]}" for step in ("reopening", "retune") if step in firsts]
    yield Plot("Phase from burst to burst", ", ".join(["burst", *marks]), "degrees", series, True)
