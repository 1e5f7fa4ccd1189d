from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli import common
from reader_ctl.errors import InputError

_PLACE = "X,Y,Z"
_MOVE = "TIME_S,USER,X,Y,Z"


def command(
    scenario: common.ScenarioArgument,
    scene: Annotated[Path, typer.Option(help="A Sionna RT scene, as Mitsuba XML.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The channel file to write.")],
    tags: Annotated[Path | None, typer.Option(help="Tags whose places the file must have.")] = None,
    points: Annotated[int, typer.Option(help="Further places, spread over the region.")] = 1000,
    origin: Annotated[
        str, typer.Option(metavar=_PLACE, help="Where the array stands in the scene.")
    ] = "0,0,0",
    move: Annotated[
        list[str] | None, typer.Option(metavar=_MOVE, help="A user's new place; repeatable.")
    ] = None,
    reflections: Annotated[int, typer.Option(help="Most surfaces that a path meets.")] = 3,
    rays: Annotated[int, typer.Option(help="Rays from each element, to find the paths.")] = 100_000,
    polarisation: Annotated[
        str, typer.Option(help="vertical, horizontal, rhcp or lhcp, if the scenario gives none.")
    ] = "vertical",
    coupling_db: Annotated[
        float | None, typer.Option(help="Coupling between neighbouring elements.")
    ] = None,
    seed: common.Seed = 0,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Ray-trace a channel file with Sionna RT."""
    from reader_ctl.files.output import claim
    from reader_ctl.tracing.trace import Move, trace

    claim(output, force, keep=filter(None, [scenario, scene, tags]), kind="channel file")
    moves = [Move._make(_numbers("--move", _MOVE, text)) for text in move or ()]
    with common.progress_bar("Tracing") as progress:
        file = trace(
            scenario,
            scene,
            tags=tags or (),
            points=points,
            moves=moves,
            origin_m=_numbers("--origin", _PLACE, origin),
            reflections=reflections,
            rays=rays,
            polarisation=polarisation,
            coupling_db=coupling_db,
            seed=seed,
            progress=progress,
        )
    file.save(output, force=force)
    states, users, elements = file.user_channels.shape
    counts = {"points": len(file.tag_points_m), "users": users, "states": states}
    common.emit(
        as_json,
        {"output": output, "frequency_mhz": file.frequency_mhz, "elements": elements, **counts},
        f"{output}: {elements} elements at {file.frequency_mhz:g} MHz, to {counts['points']:,} "
        f"points and {users} user(s) in {states} state(s).",
    )


def _numbers(option: str, form: str, text: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(form.split(",")):
        raise InputError(f"{option}: expected {form} as numbers with decimal points, not {text}")
    return numbers
