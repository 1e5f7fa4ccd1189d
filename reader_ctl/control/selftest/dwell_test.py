"""The test of a rig that has none of its own: a few dwells through the ordinary interface."""

from reader_ctl.control.selftest.bench import Bench, Evidence, Plot, Verdict

_DWELLS = 4
_DWELL_S = 0.05
"""Together, well within the 0.4 s that the FCC allows on one channel."""


def measure_dwells(bench: Bench, evidence: Evidence) -> None:
    """One element at a time, at its share of the scenario's power, which every reader can give."""
    rig = bench.rig
    info = rig.prepare(bench.context if rig.origin == "simulated" else bench.without_search)
    carriers = bench.carriers(back_off_db=0)
    if info.antennas:  # A reader's ports take a codeword each.
        carriers = carriers.take([port % len(carriers) for port in range(len(info.antennas))])
    rig.upload(carriers, bench.frequency_hz)
    evidence.values["asked_s"] = max(_DWELL_S, info.shortest_dwell_s)
    dwells = evidence.values["dwells"] = []
    for number in range(_DWELLS):
        log = rig.dwell(number, number % len(carriers), _DWELL_S)
        dwells.append({"duration_s": log.end_s - log.start_s, "reads": len(log.reads)})


def judge_dwells(evidence: Evidence) -> Verdict:
    """A rig that fails here raises, so there are figures and no faults."""
    dwells = evidence.values.get("dwells")
    if not dwells:
        return Verdict()
    durations_ms = [round(1e3 * dwell["duration_s"], 1) for dwell in dwells]
    asked_ms = round(1e3 * evidence.values["asked_s"], 1)
    numbers = list(range(len(dwells)))
    series = {"measured": (numbers, durations_ms), "asked": (numbers, [asked_ms] * len(dwells))}
    return Verdict(
        figures={
            "asked_dwell_ms": asked_ms,
            "dwell_ms": durations_ms,
            "reads": [dwell["reads"] for dwell in dwells],
        },
        plots=[Plot("Length of each dwell", "dwell", "ms", series, points=True)],
    )
