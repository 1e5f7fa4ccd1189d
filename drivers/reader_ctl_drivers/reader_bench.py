"""`selftest` on a commercial reader: latencies, ports, rhythm and the shortest dwell to trust."""

import math
import time
from abc import abstractmethod
from itertools import count, pairwise
from random import Random
from statistics import median
from typing import Any

from reader_ctl.control.selftest.bench import Bench, BenchTested, Evidence, Fault, Plot, Verdict
from reader_ctl.runs.records import DwellLog

_REQUESTS = 10
_PORT_DWELL_S = 0.25
"""Longer than any pause between bursts that is known."""
_RHYTHM_DWELL_S = 1.0
_RHYTHM_DWELLS = 2
_TRIED_DWELLS_MS = (10, 20, 50, 100, 150, 250)
_TRIALS = 20
"""A dwell that is empty one time in five passes this many with a chance of 1%."""
_LONGEST_WAIT_S = 0.05
"""Trials start at random, so that they don't fall into step with the reader's bursts."""
_PAUSE_MS = 40
"""With a tag in view, no Gen2 link is silent for this long."""
_HOP_MS = 190
"""A longer silence may be a channel on which the tags fade."""
_LEAST_PAUSES = 4
"""So many pauses are a rhythm, and no accident."""
_USUAL_DWELL_MS = 50
_SLOW_REQUEST_MS = 5
"""From here on requests take a tenth of the usual dwell each."""


class ReaderBenchTest(BenchTested):
    """The test that readers share.

    Attributes:
        reports_every_read: False if it reports each tag once a dwell, which hides its rhythm.
    """

    reports_every_read = True

    @abstractmethod
    def ping(self) -> None:
        """Make one request that changes nothing, and await its answer."""

    @abstractmethod
    def latencies_s(self) -> tuple[float, float]:
        """Of the last dwell: until its radio was known to run, and to have stopped."""

    def measure_bench(self, bench: Bench, evidence: Evidence) -> None:
        values, rig = evidence.values, bench.rig
        info = rig.prepare(bench.context)
        values["rf_mode"] = info.devices["reader"].get("rf_mode")
        values["set_shortest_ms"] = 1e3 * info.shortest_dwell_s
        values["request_ms"] = [self._timed_ping_ms() for _ in range(_REQUESTS)]

        carriers = bench.carriers(back_off_db=0)
        names = [f"port {port}" for port in info.antennas]
        names = names or [f"element {element}" for element in range(len(carriers))]
        rig.upload(
            carriers.take([n % len(carriers) for n in range(len(names))]), bench.frequency_hz
        )
        numbers = count()
        dwells = values["dwells"] = []

        def dwell(codeword: int, duration_s: float, wait_s: float = 0) -> DwellLog:
            log = rig.dwell(next(numbers), codeword, duration_s, wait_s=wait_s)
            start_s, stop_s = self.latencies_s()
            on_air_s = max(duration_s, info.shortest_dwell_s)
            dwells.append(
                {
                    "start_ms": 1e3 * start_s,
                    "stop_ms": 1e3 * stop_s,
                    "overhead_ms": 1e3 * (log.end_s - log.start_s - on_air_s),
                }
            )
            return log

        ports = values["ports"] = {}
        for codeword, name in enumerate(names):
            ports[name] = _heard(dwell(codeword, _PORT_DWELL_S))
        best = max(ports, key=lambda name: (ports[name]["tags"], ports[name]["reads"]))
        if not ports[best]["reads"]:
            return
        codeword = names.index(best)
        if self.reports_every_read:
            rhythm = values["read_times_ms"] = []
            for _ in range(_RHYTHM_DWELLS):
                log = dwell(codeword, _RHYTHM_DWELL_S)
                own = (read for read in log.reads if read.dwell == log.number)
                rhythm.append(sorted(1e3 * (read.time_s - log.start_s) for read in own))
        rng = Random(bench.context.seed)
        trials = values["trials"] = []
        for dwell_ms in _TRIED_DWELLS_MS:
            waits_s = (rng.uniform(0, _LONGEST_WAIT_S) for _ in range(_TRIALS))
            passed = all(dwell(codeword, dwell_ms / 1e3, wait_s).reads for wait_s in waits_s)
            trials.append({"dwell_ms": max(dwell_ms, values["set_shortest_ms"]), "passed": passed})
            if passed:
                return

    def _timed_ping_ms(self) -> float:
        start_s = time.monotonic()
        self.ping()
        return 1e3 * (time.monotonic() - start_s)

    @staticmethod
    def judge_bench(evidence: Evidence) -> Verdict:
        values = evidence.values
        if not values.get("dwells"):
            return Verdict()
        figures = {
            "rf_mode": values["rf_mode"],
            "request_latency_ms": round(median(values["request_ms"]), 1),
            "start_latency_ms": _median_of(values["dwells"], "start_ms"),
            "stop_latency_ms": _median_of(values["dwells"], "stop_ms"),
            "dwell_overhead_ms": _median_of(values["dwells"], "overhead_ms"),
            "ports": values["ports"],
        }
        gaps_ms = [b - a for times in values.get("read_times_ms", ()) for a, b in pairwise(times)]
        pauses_ms = [gap for gap in gaps_ms if _PAUSE_MS < gap < _HOP_MS]
        pause_ms = max(pauses_ms) if len(pauses_ms) >= _LEAST_PAUSES else 0
        if gaps_ms:
            figures["median_gap_ms"] = round(median(gaps_ms), 1)
            figures["longest_gap_ms"] = round(max(gaps_ms), 1)
        trusted_ms = _trusted_ms(values.get("trials", []), pause_ms)
        figures["shortest_dwell_ms"] = trusted_ms
        faults = []
        settings = {}
        usual_ms = max(_USUAL_DWELL_MS, values["set_shortest_ms"])
        if trusted_ms and trusted_ms > usual_ms:
            settings["shortest_dwell_ms"] = trusted_ms
        if pause_ms > usual_ms:
            message = (
                f"the reader reads in bursts, with pauses of up to {pause_ms:.0f} ms, so a dwell "
                f"of {usual_ms:g} ms can miss tags that are there. Choose a fixed RF mode, or set "
                f"reader.shortest_dwell_ms = {trusted_ms or _TRIED_DWELLS_MS[-1]:g}"
            )
            faults.append(Fault("bursts", message))
        return Verdict(faults, figures, settings, _notes(values, figures), _plots(values))


def _heard(log: DwellLog) -> dict[str, Any]:
    levels_dbm = [read.rssi_dbm for read in log.reads if read.rssi_dbm is not None]
    return {
        "reads": len(log.reads),
        "tags": len({read.epc for read in log.reads}),
        "best_rssi_dbm": max(levels_dbm, default=None),
    }


def _median_of(dwells: list[dict[str, float]], key: str) -> float:
    return round(median(dwell[key] for dwell in dwells), 1)


def _trusted_ms(trials: list[dict[str, Any]], pause_ms: float) -> float | None:
    """The dwell that never came back empty, if it also outlasts the reader's pauses."""
    passed_ms = [trial["dwell_ms"] for trial in trials if trial["passed"]]
    if not passed_ms:
        return None
    return float(max(passed_ms[0], 10 * math.ceil(pause_ms / 10)))


def _notes(values: dict[str, Any], figures: dict[str, Any]) -> list[str]:
    notes = []
    silent = [name for name, heard in values["ports"].items() if not heard["reads"]]
    if len(silent) == len(values["ports"]):
        notes.append(
            "No tag was read, so neither the ports nor the shortest dwell could be tested. Put a "
            "tag 1 m in front of each antenna."
        )
    elif silent:
        notes.append(
            f"No tag was read on {', '.join(silent)}. If one lay 1 m in front of it, check the "
            "cable and the antenna."
        )
    if values.get("trials") and figures["shortest_dwell_ms"] is None:
        notes.append(
            f"Even dwells of {_TRIED_DWELLS_MS[-1]} ms were sometimes empty. Move a tag closer, "
            "and test again."
        )
    if figures["request_latency_ms"] > _SLOW_REQUEST_MS:
        notes.append(
            f"A request takes {figures['request_latency_ms']:g} ms, and a single dwell "
            f"{figures['dwell_overhead_ms']:g} ms more than it reads. Longer dwells waste less."
        )
    return notes


def _plots(values: dict[str, Any]) -> list[Plot]:
    dwells = values["dwells"]
    numbers = list(range(len(dwells)))
    latencies = {
        name: (numbers, [dwell[f"{name}_ms"] for dwell in dwells])
        for name in ("start", "stop", "overhead")
    }
    plots = [Plot("Latency of each dwell", "dwell", "ms", latencies, points=True)]
    if rhythm := values.get("read_times_ms"):
        series = {
            f"dwell {number + 1}": (times_ms, list(range(1, len(times_ms) + 1)))
            for number, times_ms in enumerate(rhythm)
        }
        plots.append(Plot("Rhythm of reads", "ms into the dwell", "reads so far", series, True))
    return plots
