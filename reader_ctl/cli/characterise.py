from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reader_ctl.cli import common

if TYPE_CHECKING:
    from reader_ctl.analysis.characterisation.result import Characterisation


def command(
    scenario: common.ScenarioArgument,
    tags: Annotated[Path, typer.Option(help="The tags to measure, with their places.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The tag list to write, with their figures.")
    ],
    rig: common.RigOption = "sim",
    calibration: Annotated[
        Path | None, typer.Option(help="The array's calibration, from `calibrate`.")
    ] = None,
    ports: Annotated[
        Path | None,
        typer.Option(metavar="BOOK", help="What a reader's ports radiate, if not an element each."),
    ] = None,
    dwell_ms: Annotated[float, typer.Option(help="The least time of each trial.")] = 50,
    seed: common.Seed = 0,
    transmit: common.Transmit = False,
    record: common.Record = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Measure each tag's sensitivity, backscatter efficiency and least SIR."""
    from reader_ctl.control.experiment.characterise import characterise
    from reader_ctl.files.output import claim
    from reader_ctl.files.scenario import load_scenario

    inputs = filter(None, [scenario, tags, rig, calibration, ports])
    claim(output, force, keep=list(map(str, inputs)), kind="tag list")
    with common.progress_bar("Characterising") as progress:
        found = characterise(
            load_scenario(scenario),
            tags,
            rig=rig,
            calibration=calibration,
            ports=ports,
            dwell_ms=dwell_ms,
            seed=seed,
            transmit=transmit,
            record=record,
            force=force,
            progress=progress,
        )
    found.save(output, force=force)
    result = {key: getattr(found, key) for key in ("origin", "tags", "tag", "assumptions")}
    common.emit(as_json, {"output": output, **result}, _text(output, found))


def _text(output: Path, found: "Characterisation") -> str:
    import tomli_w

    from reader_ctl.analysis.characterisation.result import ERRORS

    def cell(row: dict[str, Any], name: str) -> str:
        if row[name] is None:
            return f"{'–':>19}"
        digits = 3 if name == "backscatter_efficiency" else 1
        return f"{row[name]:9.{digits}f} ± {row[ERRORS[name]]:4.1f} dB"

    width = max(len(row["epc"]) for row in found.tags)
    headings = "".join(
        f"{text:>19}" for text in ("sensitivity, dBm", "least SIR, dB", "efficiency")
    )
    lines = [f"{output} ({found.origin})", f"{'EPC':{width}}{headings}"]
    for row in found.tags:
        cells = "".join(cell(row, name) for name in ERRORS)
        lines.append(f"{row['epc']:{width}}{cells}  {row['note'] or ''}".rstrip())
    lines += ["", *found.assumptions]
    if found.tag:
        lines += ["", "The medians, for the scenario:", tomli_w.dumps({"tag": found.tag}).rstrip()]
    return "\n".join(lines)
