from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reader_ctl.cli import common
from reader_ctl.errors import InputError

if TYPE_CHECKING:
    from reader_ctl.control.selftest.judging import SelfTest


def command(
    scenario: Annotated[
        Path | None,
        typer.Argument(metavar="[SCENARIO]", help="A scenario file, or a preset's name."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The bundle to write, a zip file.")
    ] = None,
    rig: common.RigOption = "sim",
    analyse: Annotated[
        Path | None,
        typer.Option(metavar="BUNDLE", help="Analyse this bundle again, and touch no rig."),
    ] = None,
    transmit: common.Transmit = False,
    record: common.Record = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Measure the bench itself, name its faults, and write a bundle for a bug report."""
    from reader_ctl.control.selftest.run import analyse_bundle, selftest

    if analyse:
        if scenario or transmit or rig != "sim":
            raise InputError("--analyse reads a bundle; leave out SCENARIO, --rig and --transmit")
        result = analyse_bundle(analyse, output, force)
    elif scenario and scenario.suffix.lower() == ".zip":
        raise InputError(f"{scenario}: to analyse a bundle again, write --analyse before it")
    elif scenario and output:
        result = selftest(scenario, output, rig=rig, transmit=transmit, force=force, record=record)
    else:
        raise InputError("give a scenario and -o BUNDLE.zip, or --analyse BUNDLE.zip")
    common.emit(as_json, {**vars(result), "output": output}, _described(result, output))
    raise typer.Exit(0 if result.ok else 1)


def _described(result: "SelfTest", output: Path | None) -> str:
    from reader_ctl.control.selftest.judging import figure_lines

    lines = []
    for device, figures in result.figures.items():
        lines.append(device)
        for name, value in figures.items():
            rows = figure_lines(value)
            lines += [f"  {name}: {rows[0]}"] if len(rows) == 1 else [f"  {name}:", *rows]
    lines += result.notes
    if result.settings:
        lines += ["Proposed for the rig file:", result.settings_as_toml()]
    lines += [f"FAULT {fault['kind']}: {fault['message']}" for fault in result.faults]
    verdict = "No fault found" if result.ok else f"{len(result.faults)} fault(s) found"
    where = f" {output} holds the evidence; its index.html has the plots." if output else ""
    return "\n".join([*lines, f"{verdict} ({result.origin}).{where}"])
