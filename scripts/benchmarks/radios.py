"""Both emulated radios through their real libraries: what reaches the air, and what it costs."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks._lab import scratch
from reader_ctl import design_codebook, load_reads, load_scenario, sweep
from reader_ctl.control.regulation.spectrum import max_hold
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import ReaderCtlError
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.front_end import eirp_response
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import scatter_tags
from reader_ctl.model.units import power, to_db
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators import fmcomms5, soapy
from reader_ctl_drivers.emulators.sdr import rig
from reader_ctl_drivers.emulators.sdr.antennas import Emission
from reader_ctl_drivers.emulators.sdr.transmission import Signal
from reader_ctl_drivers.sdr.iio.attributes import find
from reader_ctl_drivers.sim.room import Room

LAB = load_scenario("lab-915")
EUROPE = LAB.changed(array={"frequency_mhz": 866.3, "power_dbm": 30, "max_eirp_dbm": 35.15})
KINDS = ("fmcomms5", "soapy")
_ON_W = 1e-5
_KEPT_SIGNALS = 12
_LEFT: dict[str, tuple[str, str, str, float | str]] = {
    "chip B's TX LO off": ("ad9361-phy-B", "out_altvoltage1", "powerdown", 1),
    "chip B in alert": ("ad9361-phy-B", "", "ensm_mode", "alert"),
    "chip B on port B": ("ad9361-phy-B", "out_voltage0", "rf_port_select", "B"),
    "chip B in loopback": ("ad9361-phy-B", "", "loopback", 1),
    "chip B's calibscale -1": ("cf-ad9361-dds-core-B", "out_voltage?", "calibscale", -1),
}


@dataclass
class Bench:
    """`spans` holds the frequency, start and end of each burst, and `signals` the first few."""

    tables: dict[str, Any]
    spans: list[tuple[float, float, float]] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)

    def note(self, emission: Emission) -> None:
        sent = emission.signal
        on = np.flatnonzero(power(sent.samples).sum(axis=0) > _ON_W)
        if len(on) and not (sent.loops or emission.is_calibration):
            start_s, end_s = sent.origin_s + on[[0, -1]] / sent.rate_hz
            self.spans.append((sent.frequency_hz, start_s, end_s))
            if len(self.signals) < _KEPT_SIGNALS:
                self.signals.append(sent)


@contextmanager
def running(kind: str, emulation: Emulation) -> Iterator[Bench]:
    if kind == "soapy":
        with soapy.bench(emulation) as usrp:
            bench = Bench(usrp.tables)
            usrp.radio.antennas.listeners.append(bench.note)
            yield bench
        return
    settings, faults = rig.read_options(emulation, ())
    with fmcomms5.bench(Room.of(emulation), settings=settings, faults=faults) as board:
        limits = rig.shielded_limits(emulation.scenario.array)
        bench = Bench({"limits": limits, "front_end": board.table, "probes": board.probes})
        board.board.listeners.append(bench.note)
        yield bench


def set_up(folder: Path, scenario: Scenario, codewords: int, tags: int, **bench: Any) -> Emulation:
    book = design_codebook(scenario, method="zero-forcing", codewords=codewords)
    book.save(folder / "book.json", force=True)
    emulation = Emulation(scenario, tuple(scatter_tags(scenario, tags, 1)), **bench)
    (folder / "tags.csv").write_text(tags_csv(emulation.tags))
    return emulation


def write_rig(folder: Path, tables: Mapping[str, Any]) -> None:
    (folder / "rig.toml").write_text(tomli_w.dumps({"emulated": True, **tables}))


def swept(folder: Path, tables: Mapping[str, Any], dwell_ms: float) -> Path:
    write_rig(folder, tables)
    run = folder / "run.db"
    files: dict[str, Any] = {"rig": folder / "rig.toml", "tags": folder / "tags.csv"}
    sweep(folder / "book.json", run, **files, dwell_ms=dwell_ms, transmit=True, force=True)
    return run


def measure_mask(folder: Path) -> None:
    emulation = set_up(folder, EUROPE, 2, 5)
    directions = eirp_response(EUROPE.array)[::10]
    for kind in KINDS:
        with running(kind, emulation) as bench:
            swept(folder, bench.tables | {"limits": {"region": "etsi-866"}, "probes": []}, 100)
        near_w = far_w = 0.0
        for sent in bench.signals:
            for samples in np.pad(directions @ sent.samples, ((0, 0), (4000, 0))):
                offsets_hz, trace = max_hold(samples, sent.rate_hz, 1e3)
                near_w = max(near_w, trace[np.abs(offsets_hz) >= 200e3].max())
                far_w = max(far_w, trace[np.abs(offsets_hz) > 400e3].max())
        near_dbm, far_dbm = to_db(np.array([near_w, far_w])) + 30 - 2.15
        _, starts_s, ends_s = np.array(bench.spans).T
        print(
            f"{kind}, etsi-866, with the edges: {near_dbm:.0f} dBm ERP from 200 kHz (mask -36) and "
            f"{far_dbm:.0f} from 400 kHz (-46); off for at least "
            f"{(starts_s[1:] - ends_s[:-1]).min() * 1e3:.2f} ms",
            flush=True,
        )


def measure_lo_leakage(folder: Path) -> None:
    for name, faults, keys in (
        ("no fault", (), {}),
        ("-30 dBFS", ("lo-leakage=-30",), {}),
        ("-30 dBFS, lo_offset_mhz = 0", ("lo-leakage=-30",), {"lo_offset_mhz": 0}),
    ):
        ideal = {"errors": {"gain_db": 0, "phase_deg": 0}}  # Errors would fill the null already.
        with running("soapy", set_up(folder, LAB, 4, 2, faults=faults, room=ideal)) as bench:
            bench.tables["front_end"] |= keys
            run = swept(folder, bench.tables, 50)
        sinr_db = load_run(run).user_sinr_db
        print(
            f"soapy, LO leakage, {name}: the user's SINR is {np.nanmedian(sinr_db):.1f} dB in the "
            f"median dwell, and {np.nanmin(sinr_db):.1f} dB in the worst",
            flush=True,
        )


def measure_leftovers(folder: Path) -> None:
    emulation = set_up(folder, LAB, 8, 20, bench={"isolation_db": 50, "phase_noise_deg": 0})

    def pairs(kind: str, left: Any = None) -> set[Any]:
        with running(kind, emulation) as bench, suppress(ReaderCtlError):
            if left:
                context = import_module("iio").Context(bench.tables["front_end"]["uri"])
                for attribute in find(context, *left[:3]):
                    attribute.write(left[3])
            reads = load_reads(swept(folder, bench.tables | {"probes": []}, 5))
            return set(zip(reads.epc, reads.codeword, strict=True))
        return set()

    right = pairs("fmcomms5")
    print(f"Of the {len(right)} (tag, codeword) pairs that a clean board reads, read + others:")
    cases = {f"left with {name}": ("fmcomms5", left) for name, left in _LEFT.items()}
    for name, case in {**cases, "soapy": ("soapy", None)}.items():
        read = pairs(*case)
        print(f"  {name}: {len(read & right)} + {len(read - right)}", flush=True)


def main() -> None:
    logging.disable(logging.WARNING)
    with scratch() as folder:
        for measure in (measure_mask, measure_lo_leakage, measure_leftovers):
            measure(folder)
