"""The robust method against the baselines, on positions and errors none of them saw."""

import time

from benchmarks._scenarios import random_scenario
from reader_ctl import design_codebook, load_scenario
from reader_ctl.model.front_end import as_uploaded
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario

PRESETS = (("paper-hardware", 24), ("paper-hardware", 12), ("paper", 36))
RANDOM_SEEDS = range(100, 108)
RANDOM_CODEWORDS = 12
SECTOR_LIMIT_S = 3
FRONT_ENDS = {
    "20 dBm per element": {"element_power_dbm": 20},
    "36 dBm EIRP": {"max_eirp_dbm": 36},
    "6 bits, 0.5 dB steps": {"analog": {"phase_bits": 6, "attenuation_step_db": 0.5}},
    "3 bits, 2 dB steps": {"analog": {"phase_bits": 3, "attenuation_step_db": 2}},
    "5 bits, no attenuator": {"analog": {"phase_bits": 5, "max_attenuation_db": 0}},
}


def compare(
    title: str,
    scenario: Scenario,
    codewords: int,
    methods: tuple[str, ...],
    max_outage: float = 0.01,
) -> None:
    cells = []
    for method in methods:
        start_s = time.process_time()
        limit_s = SECTOR_LIMIT_S if method == "benders" else None
        book = design_codebook(
            scenario, method, codewords=codewords, max_outage=max_outage, time_limit_s=limit_s
        )
        seconds = time.process_time() - start_s
        beams = as_uploaded(scenario.array, book.beams)
        result = coverage(scenario, beams, positions=2_000_000, draws=5000)
        cells.append(
            f"{method} {result.served:.4f} / {result.outage:.4f} / {result.user_rate:.1f} "
            f"in {seconds:4.1f} s"
        )
    print(f"{title:34} {codewords:3}  " + "   ".join(cells), flush=True)


def main() -> None:
    methods = ("robust", "zero-forcing", "benders")
    print(
        "scenario, codewords, and each method's served / outage / user_rate, in this process's CPU"
    )
    for preset in ("lab-915", "hall-915"):
        compare(preset, load_scenario(preset), 12, (*methods[:2], "dft", "time-sharing"))
    for preset, codewords in PRESETS:
        compare(preset, load_scenario(preset), codewords, methods)
    small = load_scenario("paper").changed(array={"elements": 4}, region={"max_range_m": 12})
    compare("paper, 4 elements, to 12 m", small, 24, methods)
    compare("the same, with --max-outage 0.1", small, 24, methods[:1], max_outage=0.1)
    for title, array in FRONT_ENDS.items():
        compare(title, load_scenario("paper-hardware").changed(array=array), 12, methods[:2])
    for seed in RANDOM_SEEDS:
        scenario = random_scenario(seed)
        title = f"seed {seed}: {scenario.array.elements} elements, {len(scenario.users)} users"
        compare(title, scenario, RANDOM_CODEWORDS, methods[:2])
