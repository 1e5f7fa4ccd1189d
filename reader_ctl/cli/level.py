from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli import common
from reader_ctl.errors import InputError


def command(
    scenario: common.ScenarioArgument,
    rig: Annotated[Path, typer.Option(help="A rig file with an SDR.")],
    element: Annotated[
        list[int] | None, typer.Option(help="Only this element, counted from 0; repeatable.")
    ] = None,
    seconds: Annotated[float, typer.Option(help="How long each element sends.")] = 10,
    back_off_db: Annotated[
        float, typer.Option(help="The carrier, under an element's share of the scenario's power.")
    ] = 20,
    measured_dbm: Annotated[
        list[float] | None,
        typer.Option(help="Send nothing: the meter read this. Once for each element."),
    ] = None,
    receive_dbm: Annotated[
        float | None, typer.Option(help="Send nothing: a generator feeds the receiver this.")
    ] = None,
    record: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save what the receivers hear here, as SigMF."),
    ] = None,
    transmit: common.Transmit = False,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Measure an SDR's full scales, with a power meter and a signal generator."""
    from statistics import fmean

    from reader_ctl.control.experiment.level import Level
    from reader_ctl.files.scenario import load_scenario

    level = Level.of(load_scenario(scenario), rig, element or (), back_off_db, transmit)
    if record:
        level = level.recording_to(record, force)
    result: dict[str, object] = {"origin": level.rig.origin, "elements": level.elements}
    lines = []

    def found(key: str, figures_dbm: list[float], dbm: float, which: str) -> None:
        result.update({key: round(dbm, 2), f"{key}_by_element": figures_dbm})
        each = ", ".join(map("{}: {:.2f}".format, level.elements, figures_dbm))
        lines.append(f"Full scale in dBm ({level.rig.origin}), by element: {each}.")
        lines.append(f"Under [{level.table}] in {rig}, set {which}:\n{key} = {dbm:.2f}")

    if measured_dbm:
        if record and receive_dbm is None:
            raise InputError("--measured-dbm touches no radio, so there is nothing to --record")
        figures = level.tx_full_scales_dbm(measured_dbm)
        found("tx_full_scale_dbm", figures, max(figures), "the strongest, so the limits hold")
    if receive_dbm is not None:
        figures = level.rx_full_scales_dbm(receive_dbm)
        found("rx_full_scale_dbm", figures, fmean(figures), "their mean")
    if not lines:
        level.send(seconds, transmit)
        result["carrier_dbm"] = level.carrier_dbm
        lines.append(
            f"Each carrier was {level.carrier_dbm:.2f} dBm ({level.rig.origin}) if "
            "tx_full_scale_dbm is right. Before you change the rig file, repeat the command with "
            "--measured-dbm for each element."
        )
    common.emit(as_json, result, "\n".join(lines))
