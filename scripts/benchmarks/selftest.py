"""What `selftest` names on random emulated benches, through real libiio and SoapySDR.

Each bench draws its elements, isolation, phase noise, amplifiers and, with a fault, its size.
"""

import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from random import Random

import tomli_w

from reader_ctl.control.devices import Context
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.rig.file import read_rig_file
from reader_ctl.control.selftest.judging import SelfTest, judge, summary
from reader_ctl.control.selftest.measuring import measure
from reader_ctl.files.scenario import load_scenario

LAB = load_scenario(Path("lab-915"))
RADIOS = ("fmcomms5", "soapy")
HEALTHY_BENCHES, BENCHES_A_FAULT = 100, 2
FAULTS: dict[str, Callable[[Random, int], object]] = {
    "dead-tx": lambda rng, elements: rng.randrange(elements),
    "dead-rx": lambda rng, elements: rng.randrange(elements),
    "frequency-offset": lambda rng, _: round(rng.choice([-1, 1]) * 10 ** rng.uniform(1.3, 4.7)),
    "lo-leakage": lambda rng, _: rng.randrange(-42, -20),
    "dc-correction": lambda rng, _: None,
    "phase-jumps": lambda rng, _: None,
    "stall": lambda rng, _: round(rng.uniform(0.3, 2), 1),
}


def tested(radio: str, rng: Random, fault: str = "") -> tuple[SelfTest, str, object]:
    """The result on a random bench, that bench in words, and the fault's value."""
    elements = rng.choice([2, 3, 4, 4] if radio == "fmcomms5" else [2, 4, 4, 8])
    bench = {
        "isolation_db": round(rng.uniform(20, 60)),
        "phase_noise_deg": round(rng.uniform(0.05, 1), 2),
        "backoff_db": rng.choice([None, 3, 10]),
    }
    value = FAULTS[fault](rng, elements) if fault else None
    faults = (fault if value is None else f"{fault}={value}",) if fault else ()
    scenario = LAB.changed(array={"elements": elements})
    emulation = Emulation(scenario, (), rng.randrange(10**6), faults=faults, bench=bench)
    with load_plugin("emulator", radio)(emulation) as tables, tempfile.TemporaryDirectory() as name:
        rig = Path(name, "rig.toml")
        rig.write_text(tomli_w.dumps({"emulated": True, **tables, "probes": []}))
        bundle = measure(load_rig(rig, transmit=True), read_rig_file(rig), Context(scenario))
    result = summary(bundle, judge(bundle))
    return result, f"{radio}, {elements} elements, seed {emulation.seed}, {bench}, {faults}", value


def measure_faults(rng: Random, benches: int = BENCHES_A_FAULT) -> None:
    for fault in FAULTS:
        right = 0
        for radio in RADIOS * benches:
            result, bench, value = tested(radio, rng, fault)
            kinds = [found["kind"] for found in result.faults]
            is_right = kinds == [fault.replace("-", "_")]
            if is_right and (not fault.startswith("dead") or result.faults[0]["element"] == value):
                right += 1
            else:
                print(f"    {bench}: {result.faults}")
        print(f"  {fault}: named, and nothing else, on {right} of {2 * benches}", flush=True)


def measure_healthy(rng: Random, benches: int = HEALTHY_BENCHES) -> None:
    blamed = 0
    began_s = time.monotonic()
    for number in range(benches):
        result, bench, _ = tested(RADIOS[number % 2], rng)
        if not result.ok:
            blamed += 1
            print(f"    {bench}: {result.faults}", flush=True)
        if number % 10 == 9:
            print(f"    {number + 1} healthy benches so far", flush=True)
    each_s = (time.monotonic() - began_s) / benches
    print(f"  healthy: a fault is named on {blamed} of {benches}, which took {each_s:.1f} s each")


def main() -> None:
    logging.disable(logging.WARNING)
    measure_faults(Random(0))
    measure_healthy(Random(1))
