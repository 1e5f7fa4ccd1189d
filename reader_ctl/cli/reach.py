"""`reader-ctl reach`."""

import logging
from enum import StrEnum
from typing import Annotated

import typer

from reader_ctl.cli.common import Json, ScenarioArgument, emit


class Method(StrEnum):
    JOINT = "joint"
    ZERO_FORCING = "zero-forcing"


def command(
    scenario: ScenarioArgument,
    method: Annotated[
        Method, typer.Option(case_sensitive=False, help="How the beams are made.")
    ] = Method.JOINT,
    as_json: Json = False,
) -> None:
    """Print how far a single tag can be read at each whole degree, in free space."""
    from reader_ctl.design.free_space import assume_free_space
    from reader_ctl.design.paper.single_tag.reach import reach_m
    from reader_ctl.files.scenario import load_scenario

    loaded = assume_free_space(load_scenario(scenario), "reach")
    all_round = loaded.array.orientations_deg is not None
    angles_deg = list(range(360 if all_round else 181))
    ranges_m = reach_m(loaded, angles_deg, method.value).tolist()
    if not any(ranges_m):
        logging.getLogger(__name__).warning("no tag can be read at any angle with every user kept")
    rows = (f"{angle:9d}  {reach:7.2f}" for angle, reach in zip(angles_deg, ranges_m, strict=True))
    result = {"method": method.value, "angle_deg": angles_deg, "range_m": ranges_m}
    emit(as_json, result, "\n".join(["angle_deg  range_m", *rows]))
