"""How near `characterise` comes to the true figures of random tags.

Tags stand at random in lab-915's region, out to 4 m, or 2 m for single antennas on ports. Each
draws a sensitivity of −22 to −14 dBm, a least SIR of 12 to 28 dB and an efficiency of 0.05 to 0.3.
Each case has its own element errors, 1 dB of RSSI noise and compressed RSSI. CHARACTERISE_RIGS
chooses among the rigs.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks._lab import scratch, simulator
from reader_ctl import design_codebook, load_scenario
from reader_ctl.analysis.characterisation.result import ERRORS
from reader_ctl.control.experiment.characterise import characterise
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, scatter_tags

ROOM: dict[str, Any] = {"rssi_noise_db": 1, "rssi_db_per_db": 0.7}
RIGS = {"sim": (20, 6), "fading": (5, 6), "llrp": (2, 4), "ports": (1, 4), "fmcomms5": (2, 3)}
"""The cases, and the tags in each."""


def random_tags(scenario: Scenario, count: int, seed: int) -> tuple[Tag, ...]:
    rng = np.random.default_rng([seed, 1])
    return tuple(
        replace(
            tag,
            sensitivity_dbm=rng.uniform(-22, -14),
            min_sir_db=rng.uniform(12, 28),
            backscatter_efficiency=rng.uniform(0.05, 0.3),
        )
        for tag in scatter_tags(scenario, count, seed)
    )


@contextmanager
def rig(name: str, folder: Path, emulation: Emulation) -> Iterator[Path]:
    if name in ("sim", "fading"):
        yield simulator(folder, **ROOM, **({"fading_k_db": 10} if name == "fading" else {}))
        return
    if name == "ports":
        emulation = replace(emulation, ports=design_codebook(emulation.scenario, "ports"))
    with load_plugin("emulator", "llrp" if name == "ports" else name)(emulation) as tables:
        (path := folder / "rig.toml").write_text(tomli_w.dumps({"emulated": True, **tables}))
        yield path


def main() -> None:
    lab = load_scenario("lab-915").changed(region={"max_range_m": 4})
    for name in os.environ.get("CHARACTERISE_RIGS", " ".join(RIGS)).split():
        cases, count = RIGS[name]
        scenario = lab.changed(users=[], region={"max_range_m": 2}) if name == "ports" else lab
        rows: list[tuple[Tag, dict[str, Any]]] = []
        for seed in range(cases):
            tags = random_tags(scenario, count, seed)
            with (
                scratch() as folder,
                rig(name, folder, Emulation(scenario, tags, seed, ROOM)) as file,
            ):
                # An emulator has the true tags itself, so that list is given without their figures.
                simulated = name in ("sim", "fading")
                listed = tags if simulated else [Tag(tag.epc, tag.position_m) for tag in tags]
                found = characterise(scenario, listed, rig=file, seed=seed, transmit=True)
            rows += zip(tags, found.tags, strict=True)
        print(f"{name}, {len(rows)} tags:")
        for figure, error in ERRORS.items():
            known = [(getattr(t, figure), r[figure], r[error]) for t, r in rows if r[figure]]
            if not known:
                continue
            true, measured, stated_db = np.array(known).T
            is_ratio = figure == "backscatter_efficiency"
            off_db = np.abs(10 * np.log10(measured / true) if is_ratio else measured - true)
            print(
                f"  {figure}: {len(known)} measured, {np.sqrt(np.mean(off_db**2)):.2f} dB rms, "
                f"worst {off_db.max():.2f}; {np.mean(off_db <= 1):.0%} within 1 dB; stated "
                f"{np.median(stated_db):.2f}, {np.mean(off_db <= 2 * stated_db):.0%} within 2×",
                flush=True,
            )
        if notes := [row["note"] for _, row in rows if row["note"]]:
            print(f"  {len(notes)} notes, such as: {notes[0]}")
