"""How often the report blames a healthy bench, and how often it finds a planted fault.

Each case draws a bench, its tags, a schedule and a room at random, and is swept once healthy and
once with each fault. A clean room differs from the scenario only by its element errors and 1 dB of
RSSI noise. CAUSES_SEED, CAUSES_CASES and CAUSES_CLEAN choose other cases.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks._lab import scratch
from reader_ctl import design_codebook, load_scenario, sweep
from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.cause import ACCUSATIONS
from reader_ctl.analysis.diagnosis.causes import diagnose
from reader_ctl.analysis.location.for_report import estimated_places
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.model.geometry import element_positions, user_points
from reader_ctl.model.link import Links
from reader_ctl.model.tags import Tag, scatter_tags, tag_points
from reader_ctl.runs.run import load_run

FIRST_SEED = int(os.environ.get("CAUSES_SEED", "300000"))
CASES = int(os.environ.get("CAUSES_CASES", "300"))
CLEAN_CASES = int(os.environ.get("CAUSES_CLEAN", "20"))
BENCHES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "paper-hardware": ("paper-hardware", {}, {"codewords": 24}),
    "lab-915": ("lab-915", {}, {"codewords": 8}),
    "hall-915": ("hall-915", {}, {"codewords": 12}),
    "16 elements": ("lab-915", {"array": {"elements": 16, "power_dbm": 18}}, {"codewords": 20}),
    "Butler matrix": (
        "lab-915",
        {"users": [], "reader": {"combiner": "transmit"}},
        {"method": "dft"},
    ),
    "four-ports": ("four-ports", {}, {"method": "ports"}),
}
_WALLS = ("concrete", "brick", "plasterboard", "wood", "glass", "metal")

Blame = tuple[str, str | None, int | None]


@dataclass(frozen=True)
class Case:
    seed: int
    bench: str
    tags: tuple[Tag, ...]
    room: dict[str, Any]
    sweeps: int = 3
    dwell_ms: float = 50
    session: int = 0

    @property
    def setting(self) -> str:
        return next((key for key in ("box", "floor") if key in self.room), "open")

    def swept(self, run: Path, fault: dict[str, Any]) -> Comparison:
        reader = {"session": self.session, "target": "single" if self.session else "dual"}
        front_end = {"driver": "sim", **reader, "room": self.room | fault}
        (rig := run.with_name("rig.toml")).write_text(tomli_w.dumps({"front_end": front_end}))
        schedule: dict[str, Any] = {"sweeps": self.sweeps, "dwell_ms": self.dwell_ms}
        sweep(
            book(self.bench), run, rig=rig, tags=self.tags, seed=self.seed, force=True, **schedule
        )
        return Comparison.of(load_run(run))

    def faults(self) -> Iterator[tuple[str, dict[str, Any], Blame]]:
        """The faulty tag is any with 10 dB to spare, or else the best placed one."""
        rng = np.random.default_rng([self.seed, 1])
        codebook = book(self.bench)
        scenario = codebook.scenario
        links = Links(scenario, codebook.beams, tag_points(self.tags))
        spare_w = (links.sensing_w * links.read).max(axis=1)
        needed_w = min(10 ** (scenario.tag.sensitivity_dbm / 10 - 2), spare_w.max())
        epc = self.tags[rng.choice(np.flatnonzero(spare_w >= needed_w))].epc
        element = int(rng.integers(scenario.array.elements))
        yield "2 dB loss", {"loss_db": 2}, ("common_loss", None, None)
        yield "6 dB loss", {"loss_db": 6}, ("common_loss", None, None)
        yield "tag detuned 4 dB", {"detuned_db": {epc: 4}}, ("bad_tag", epc, None)
        yield "tag broken", {"detuned_db": {epc: 60}}, ("bad_tag", epc, None)
        yield "dead element", {"dead_elements": [element]}, ("dead_element", None, element)
        yield "mirrored", {"mirrored": True}, ("mirrored_array", None, None)
        if codebook.method != "ports":
            yield "30° errors", {"errors": {"phase_deg": 30}}, ("unexplained", None, None)


@cache
def book(bench: str) -> Codebook:
    preset, changes, options = BENCHES[bench]
    return design_codebook(load_scenario(preset).changed(**changes), **options)


def clean_case(bench: str, seed: int) -> Case:
    return Case(seed, bench, scatter_tags(book(bench).scenario, 20, seed), {"rssi_noise_db": 1})


def random_case(seed: int) -> Case:
    rng = np.random.default_rng([seed, 0])
    bench = list(BENCHES)[rng.integers(len(BENCHES))]
    scenario = book(bench).scenario
    tags = scatter_tags(scenario, round(np.exp(rng.uniform(np.log(5), np.log(200)))), seed)
    inside = np.vstack([tag_points(tags), user_points(scenario), element_positions(scenario.array)])
    low_m, high_m = inside.min(axis=0), inside.max(axis=0)
    room: dict[str, Any] = {"rssi_noise_db": rng.uniform(0.3, 1.5)}
    if (setting := rng.random()) < 0.4:
        room["box"] = {
            "min_m": (low_m - rng.uniform([0.2, 0.3, 0.6], [3, 3, 1.8])).tolist(),
            "max_m": (high_m + rng.uniform([0.3, 0.3, 1], [5, 3, 4])).tolist(),
            "walls": str(rng.choice(_WALLS, p=[0.35, 0.15, 0.2, 0.1, 0.1, 0.1])),
        }
        if rng.random() < 0.5:
            room["box"]["coupling_db"] = rng.uniform(-25, -14)
    elif setting < 0.8:
        depth_m = rng.uniform(0.4, 2) - low_m[2]
        room["floor"] = {"depth_m": float(depth_m), "reflection": -rng.uniform(0.15, 0.9)}
    for key, chance, low, high in (
        ("fading_k_db", 0.35, 3, 20),
        ("rssi_db_per_db", 0.5, 0.6, 0.85),
        ("rssi_spread_db", 0.3, 0.5, 3),
        ("detuning_spread_db", 0.15, 0.2, 1),
    ):
        if rng.random() < chance:
            room[key] = rng.uniform(low, high)
    if rng.random() < 0.2:
        room["stray_tags"] = int(rng.integers(1, 80))
    sweeps = int(rng.integers(1, 6))
    dwell_ms = float(rng.choice([50, 50, 200]))
    return Case(seed, bench, tags, room, sweeps, dwell_ms, int(rng.choice(3, p=[0.9, 0.05, 0.05])))


def blamed(comparison: Comparison) -> list[Blame]:
    causes = diagnose(comparison).causes
    return [(c.kind, c.epc, c.element) for c in causes if c.kind in ACCUSATIONS]


def main() -> None:
    with scratch() as folder:
        run = folder / "run.db"
        seeds = range(FIRST_SEED, FIRST_SEED + CASES)
        for bench in BENCHES:
            cases = [clean_case(bench, seed) for seed in seeds[:CLEAN_CASES]]
            _score(f"Clean room, {bench}, 20 tags, 3 sweeps", cases, run, len(cases))
        by_setting = defaultdict(list)
        for case in map(random_case, seeds):
            by_setting[case.setting].append(case)
        for setting, cases in sorted(by_setting.items()):
            _score(f"Random rooms, {setting}", cases, run, len(cases) // 3)


def _score(title: str, cases: list[Case], run: Path, planted_in: int) -> None:
    tried: Counter[str] = Counter()
    found: Counter[str] = Counter()
    wrong: Counter[str] = Counter()
    false_kinds: Counter[str] = Counter()
    bearing_deg = []
    for number, case in enumerate(cases):
        comparison = case.swept(run, {})
        false_kinds.update([named[0][0]] if (named := blamed(comparison)) else [])
        # Half of the tags are the references, and the other half test the bearings.
        own = estimated_places(comparison, comparison.tags.places.index[::2])
        own = own.dropna(subset="bearing_deg")
        own = own.join(comparison.tags.places.iloc[1::2], how="inner")
        real_deg = (own["bearing_deg"] - own["angle_deg"]).abs()
        bearing_deg += list(zip(real_deg, own["bearing_error_deg"], strict=True))
        for name, fault, expected in case.faults() if number < planted_in else ():
            named = blamed(case.swept(run, fault))
            tried[name] += 1
            found[name] += named == [expected]
            wrong[name] += bool(set(named) - {expected})
    print(f"{title}: {false_kinds.total()} of {len(cases)} healthy runs blamed {dict(false_kinds)}")
    print("  found alone (something else blamed) of tried:")
    print(
        "  "
        + ", ".join(f"{name} {found[name]} ({wrong[name]}) of {n}" for name, n in tried.items())
    )
    if bearing_deg:
        real, stated = np.array(bearing_deg).T
        print(
            f"  bearings: median error {np.median(real):.1f}°, stated {np.median(stated):.1f}°; "
            f"{np.mean(real <= stated):.0%} within their stated error",
            flush=True,
        )
