"""What the commands share: options, result printing and progress bars."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from reader_ctl.control.experiment.campaign import RunSummary

Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Force = Annotated[bool, typer.Option("--force", help="Replace existing output.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Seed of everything random.")]
Transmit = Annotated[
    bool, typer.Option("--transmit", help="Allow the rig to radiate. The simulator needs none.")
]
Publish = Annotated[
    str | None, typer.Option(metavar="PORT", help="Publish dwells and reads here, for `watch`.")
]
DwellMs = Annotated[float, typer.Option(help="Time on each codeword.")]
Record = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Save an SDR's samples here, as SigMF.")
]
RunOutput = Annotated[Path, typer.Option("--output", "-o", help="The run file to write.")]
RigOption = Annotated[str, typer.Option("--rig", help="A rig file, or sim for the simulator.")]
ScenarioArgument = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A scenario file, or a preset's name.")
]
BookArgument = Annotated[Path, typer.Argument(metavar="BOOK", help="A codebook file.")]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")]


def emit(as_json: bool, result: Mapping[str, Any], text: str) -> None:
    """Print a command's result on stdout, for a program or for a person."""
    print(json.dumps(result, allow_nan=False, default=str) if as_json else text, flush=True)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on stderr and the function that moves it. A log file gets a line per quarter.

    Long work also gets an estimate of its time.
    """
    if not sys.stderr.isatty():
        shown = 0
        estimated = False
        first: tuple[float, int] | None = None  # Start-up tells nothing of the pace.

        def line(done: int, total: int) -> None:
            nonlocal shown, estimated, first
            first = first or (time.monotonic(), done)
            spent_s = time.monotonic() - first[0]
            left_s = spent_s * (total - done) / max(done - first[1], 1)
            if done > first[1] and not estimated and spent_s > 3 and left_s > 10:
                estimated = True
                print(f"{title}: about {left_s:.0f} s to go", file=sys.stderr, flush=True)
            if (quarter := 4 * done // max(total, 1)) > shown:
                shown = quarter
                print(f"{title}: {done} of {total}", file=sys.stderr, flush=True)

        yield line
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def emit_run(as_json: bool, summary: "RunSummary") -> None:
    gaps = f", with {summary.gaps} gap(s)" if summary.gaps else ""
    emit(
        as_json,
        vars(summary),
        f"{summary.run} ({summary.origin}): {summary.reads:,} reads of {summary.epcs} EPCs in "
        f"{summary.dwells:,} dwells{gaps}; {summary.duration_s:,.1f} s on the air.",
    )
