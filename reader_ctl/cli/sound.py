from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli import common

_SOURCES = {"amplitude": "amplitudes", "power": "the powers on each path", "sinr": "SINR alone"}


def command(
    scenario: common.ScenarioArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The sounding to write.")],
    rig: common.RigOption = "sim",
    calibration: Annotated[
        Path | None, typer.Option(help="The calibration that the sweeps will use.")
    ] = None,
    seed: common.Seed = 0,
    transmit: common.Transmit = False,
    record: common.Record = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Measure each user's channel through the rig."""
    from reader_ctl.control.experiment.sounding import sound
    from reader_ctl.files.output import claim

    claim(output, force, keep=filter(None, [scenario, rig, calibration]), kind="sounding")
    with common.progress_bar("Sounding") as progress:
        found = sound(
            scenario,
            rig=rig,
            calibration=calibration,
            seed=seed,
            transmit=transmit,
            record=record,
            force=force,
            progress=progress,
        )
    found.save(output, force=force)
    lines = [
        f"{output} ({found.origin}): from {_SOURCES[found.method]}, "
        f"at {found.frequency_mhz:g} MHz, in {found.air_time_s:.3f} s on the air.",
        *(f"User {user}: uncertain by {db:.0f} dB." for user, db in enumerate(found.error_db)),
        f"Next: reader-ctl design {scenario} --sounding {output} -o BOOK",
    ]
    common.emit(as_json, {"output": output, **found.model_dump()}, "\n".join(lines))
