"""The controller's cost per dwell, here and remote; the log's and the report's speed; start-up."""

import subprocess
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from statistics import median

from benchmarks._lab import PROGRAM, scratch
from benchmarks.commands import cost
from reader_ctl import DeviceError, design_codebook, load_scenario, sweep
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.devices import Context, Dwell
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.model.tags import Tag, scatter_tags
from reader_ctl.runs.records import DwellLog, Read
from reader_ctl.runs.writer import RunWriter
from reader_ctl_drivers.sim.driver import SimSettings, Simulator

Tags = tuple[Tag, ...]


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def bare_loop(book: Codebook, tags: Tags, dwells: int) -> None:
    """The simulator's share of a sweep, with no controller and no log."""
    device = Simulator(SimSettings(), Path())
    device.prepare(Context(book.scenario, tags))
    device.upload(book.beams, 2.4e9)
    for number in range(dwells):
        dwell = Dwell(number, number % len(book), 0.05, 2.4e9, 30)
        device.select(dwell.codeword)
        device.read(dwell)
        device.measure(dwell)


def free_after_kill_s(book: Codebook, remote: Path, folder: Path) -> float:
    book.save(folder / "book.json")
    words = ["sweep", "book.json", "-o", "killed.db", "--rig", str(remote), "--sweeps", "10000"]
    with subprocess.Popen([*PROGRAM, *words], cwd=folder, stderr=subprocess.PIPE) as controller:
        assert controller.stderr and b"to go" in controller.stderr.readline()
        controller.kill()
    start = time.perf_counter()
    with closing(load_rig(remote)) as rig:
        while time.perf_counter() - start < 10:
            with suppress(DeviceError):
                rig.open()  # Answered only once the server has muted and let go of the last one.
                break
    return time.perf_counter() - start


def dwell_costs(book: Codebook, tags: Tags, folder: Path) -> None:
    sweeps = 200
    dwells = sweeps * len(book)
    remote = folder / "remote.toml"

    def per_dwell_ms(rig: str | Path) -> float:
        run = folder / "run.db"
        taken_s = seconds(lambda: sweep(book, run, rig=rig, tags=tags, sweeps=sweeps, force=True))
        return 1000 * taken_s / dwells

    bare_ms = 1000 * seconds(lambda: bare_loop(book, tags, dwells)) / dwells
    local_ms = per_dwell_ms("sim")
    command = [*PROGRAM, "serve", "--listen", "0", "--rig-out", str(remote)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            assert server.stdout and server.stdout.readline()
            remote_ms = per_dwell_ms(remote)
            free_s = free_after_kill_s(book, remote, folder)
        finally:
            server.terminate()
    print(f"a dwell of the bare simulator: {bare_ms:.3f} ms")
    print(f"the controller and its log add {local_ms - bare_ms:.3f} ms")
    print(f"`serve` on loopback adds {remote_ms - local_ms:.3f} ms")
    print(f"after a controller is killed, the rig is muted and free in {free_s:.2f} s")


def log_speed(book: Codebook, tags: Tags, folder: Path) -> None:
    run = folder / "log.db"
    first = sweep(book, run, tags=tags).dwells
    logs = [
        DwellLog(n, 0, n, n + 1, 30, tuple(Read(t.epc, n, n, -60, 90, 2.4e9) for t in tags[:20]))
        for n in range(first, first + 10_000)
    ]

    def write() -> None:
        with closing(RunWriter(run)) as writer:
            for log in logs:
                writer.add_dwell(log, 0, 1)

    print(f"the log takes {20 * len(logs) / seconds(write, 1):,.0f} reads a second, 20 to a dwell")


def report_speed(book: Codebook, tags: Tags, folder: Path) -> None:
    for sweeps in (270, 2700):
        run = folder / f"{sweeps}.db"
        reads = sweep(book, run, tags=tags, sweeps=sweeps, dwell_ms=100).reads
        print(f"report of {reads:,} reads: {cost(f'report {run.name}', folder)}")


def main() -> None:
    def run(*words: str) -> None:
        subprocess.run([*PROGRAM, *words], check=True, capture_output=True)

    print(f"--help: {seconds(lambda: run('--help'), 9):.2f} s")
    scenario = load_scenario("paper-hardware")
    book = design_codebook(scenario, "zero-forcing")
    tags = scatter_tags(scenario, 60, 0)
    with scratch() as folder:
        for measure in (dwell_costs, log_speed, report_speed):
            measure(book, tags, folder)
