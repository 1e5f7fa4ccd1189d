from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli import common


def command(
    scenario: common.ScenarioArgument,
    tags: Annotated[Path, typer.Option(help="A few tags at known places, as CSV.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The calibration to write.")],
    rig: common.RigOption = "sim",
    dwells: Annotated[int, typer.Option(help="Calibration beams to send.")] = 400,
    dwell_ms: common.DwellMs = 50,
    seed: common.Seed = 0,
    match_level: Annotated[
        bool, typer.Option(help="Find the elements' common gain from where the tags wake.")
    ] = True,
    transmit: common.Transmit = False,
    record: common.Record = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Estimate the element errors from tag reads."""
    from reader_ctl.control.experiment.calibrate import calibrate
    from reader_ctl.files.output import claim
    from reader_ctl.files.scenario import load_scenario

    claim(output, force, keep=[scenario, tags, rig], kind="calibration")
    with common.progress_bar("Calibrating") as progress:
        found = calibrate(
            load_scenario(scenario),
            tags,
            rig=rig,
            dwells=dwells,
            dwell_ms=dwell_ms,
            seed=seed,
            match_level=match_level,
            transmit=transmit,
            record=record,
            force=force,
            progress=progress,
        )
    found.save(output, force=force)
    columns = found.gain_db, found.gain_error_db, found.phase_deg, found.phase_error_deg
    lines = [
        f"{output} ({found.origin}): from the RSSI{' and phase' if found.phase_used else ''} of "
        f"{found.reads:,} reads, with {found.residual_db:.2f} dB rms left over.",
        "element      gain, dB       phase, deg",
        *(
            "{:7}  {:+6.2f} ± {:.2f}  {:+7.1f} ± {:.1f}".format(element, *row)
            for element, row in enumerate(zip(*columns, strict=True))
        ),
    ]
    common.emit(as_json, {"output": output, **found.model_dump()}, "\n".join(lines))
