"""What a study of 200 designs costs beyond the designs, and what a second worker gains."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.study import scoring
from reader_ctl.control.study.run import study
from reader_ctl.design.methods import design_codebook

STUDY = """
scenario = "hall-915"
methods = ["robust", "zero-forcing"]
seeds = 10

[vary]
"users.0.sinr_db" = [0, 5, 10, 15, 20]
codewords = [4, 6]
"""


def main() -> None:
    designing_s = 0.0

    def timed_design(*arguments: Any, **options: Any) -> Codebook:
        nonlocal designing_s
        start_s = time.process_time()
        try:
            return design_codebook(*arguments, **options)
        finally:
            designing_s += time.process_time() - start_s

    with tempfile.TemporaryDirectory() as folder:
        file, one, two = (Path(folder, name) for name in ("study.toml", "one", "two"))
        file.write_text(STUDY)
        start_s, start_cpu_s = time.perf_counter(), time.process_time()
        with patch.object(scoring, "design_codebook", timed_design):
            rows = study(file, one, jobs=1)
        one_worker_s = time.perf_counter() - start_s
        cpu_s = time.process_time() - start_cpu_s
        print(
            f"{len(rows)} designs take {designing_s:.1f} s of CPU, and their study {cpu_s:.1f} s: "
            f"{cpu_s / designing_s:.3f} times as much",
            flush=True,
        )

        start_s = time.perf_counter()
        command = [sys.executable, "-m", "reader_ctl", "study", str(file), "-o", str(two)]
        subprocess.run([*command, "--jobs", "2"], check=True, capture_output=True)
        two_workers_s = time.perf_counter() - start_s
        same = (one / "results.csv").read_bytes() == (two / "results.csv").read_bytes()
        print(
            f"one worker {one_worker_s:.1f} s; two, as a whole command, {two_workers_s:.1f} s: "
            f"{one_worker_s / two_workers_s:.2f} times as fast, with "
            f"{'equal' if same else 'DIFFERENT'} results"
        )
