"""Whole commands: their time and memory as sizes grow."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks._lab import PROGRAM, scratch
from reader_ctl import design_codebook, load_scenario, save_scenario
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.tags import scatter_tags


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    refusal: str

    def __str__(self) -> str:
        return f"{self.seconds:6.1f} s {self.megabytes:5.0f} MB  {self.refusal}"


def cost(line: str, folder: Path) -> Cost:
    start = time.perf_counter()
    errors = folder / "errors.txt"
    with errors.open("w") as file:
        command = [*PROGRAM, *line.split()]
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=file)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    return Cost(
        time.perf_counter() - start,
        usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        errors.read_text().splitlines()[-1] if status else "",
    )


def as_sizes_grow(folder: Path) -> None:
    scenario = load_scenario("paper-hardware")
    for codewords, tags in ((24, 60), (240, 600), (400, 10_000), (4096, 10_000)):
        print(f"{codewords:,} codewords and {tags:,} tags on paper-hardware")
        (folder / "tags.csv").write_text(tags_csv(scatter_tags(scenario, tags, 0)))
        sweeps = 10 if tags < 1000 else 1
        lines = [
            f"design paper-hardware --codewords {codewords} -o book.json --force",
            "predict book.json",
            f"sweep book.json --tags tags.csv --sweeps {sweeps} -o run.db --force",
            "report run.db --force",
        ]
        if codewords > 512:  # More than the robust method designs.
            book = design_codebook(scenario.changed(users=[]), "dft", codewords=codewords)
            book.save(folder / "book.json", force=True)
            del lines[0]
        for line in lines:
            print(f"  {line.split()[0]:8}{cost(line, folder)}", flush=True)
        print(f"  the page has {(folder / 'run.html').stat().st_size / 1e6:.1f} MB")
    users = [
        {"range_m": 5, "angle_deg": a, "sinr_db": 0} for a in np.linspace(20, 160, 16).tolist()
    ]
    save_scenario(scenario.changed(array={"elements": 64}, users=users), folder / "large.toml")
    print(f"64 elements and 16 users\n  design  {cost('design large.toml -o large.json', folder)}")


def main() -> None:
    with scratch() as folder:
        as_sizes_grow(folder)
