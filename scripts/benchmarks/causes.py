"""How often the report names a planted fault, and nothing else, in simulated runs."""

from typing import Any

import numpy as np

from benchmarks._lab import scratch, simulator
from reader_ctl import design_codebook, load_scenario, sweep
from reader_ctl.analysis.bearing import bearings
from reader_ctl.analysis.comparison import Comparison
from reader_ctl.analysis.diagnosis.causes import likely_causes
from reader_ctl.model.link import Links
from reader_ctl.model.tags import scatter_tags, tag_points
from reader_ctl.runs.run import load_run

RUNS = 20


def main() -> None:
    for preset, codewords in (("paper-hardware", 24), ("lab-915", 8)):
        scenario = load_scenario(preset)
        book = design_codebook(scenario, codewords=codewords)
        right: dict[str, int] = {}
        bearing_errors_deg: list[float] = []
        with scratch() as folder:
            for seed in range(RUNS):
                tags = scatter_tags(scenario, 20, seed)
                margin_db = Links(scenario, book.beams, tag_points(tags)).margin_db.max(axis=1)
                near = tags[np.argsort(-margin_db)[2]].epc
                element = seed % scenario.array.elements
                faults: dict[str, tuple[dict[str, Any], list[tuple[Any, ...]]]] = {
                    "clean": ({}, []),
                    "2 dB loss": ({"loss_db": 2}, [("common_loss", None, None)]),
                    "tag detuned 4 dB": ({"detuned_db": {near: 4}}, [("bad_tag", near, None)]),
                    "dead element": (
                        {"dead_elements": [element]},
                        [("dead_element", None, element)],
                    ),
                    "30° errors": ({"errors": {"phase_deg": 30}}, [("unexplained", None, None)]),
                    "mirrored": ({"mirrored": True}, [("mirrored_array", None, None)]),
                }
                for name, (room, expected) in faults.items():
                    run, rig = folder / "run.db", simulator(folder, rssi_noise_db=1, **room)
                    sweep(book, run, rig=rig, tags=tags, sweeps=3, seed=seed, force=True)
                    comparison = Comparison(load_run(run), 0)
                    named = [(c.kind, c.epc, c.element) for c in likely_causes(comparison)]
                    right[name] = right.get(name, 0) + (named == expected)
                    if not room:
                        error = bearings(comparison)["bearing_deg"] - comparison.places["angle_deg"]
                        bearing_errors_deg += error.dropna().abs().tolist()
        print(f"{preset}, {codewords} codewords, 20 tags, 3 sweeps; exactly right, of {RUNS} runs:")
        print("  " + ", ".join(f"{name} {count}" for name, count in right.items()))
        median, most = np.quantile(bearing_errors_deg, [0.5, 0.9])
        print(f"  bearing error: median {median:.1f}°, 90% within {most:.1f}°")
