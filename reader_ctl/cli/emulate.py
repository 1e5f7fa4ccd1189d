from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import Force, Json, ScenarioArgument, Seed, emit


def command(
    scenario: ScenarioArgument,
    kind: Annotated[str, typer.Option(help="fmcomms5, soapy, llrp, mercury or m100.")],
    tags: Annotated[Path, typer.Option(help="The tags in the room, with their places.")],
    rig_out: Annotated[Path, typer.Option(help="The rig file to write once it is ready.")],
    seed: Seed = 0,
    room: Annotated[
        Path | None, typer.Option(help="A simulator's rig file, whose room is used.")
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            help="A fault to inject; repeatable. Both SDRs have dead-tx=N, dead-rx=N, "
            "frequency-offset=HZ, lo-leakage=DBFS, dc-correction, phase-jumps, stall=S and "
            "lo-unlocked. Each driver's page lists the rest."
        ),
    ] = None,
    unsynced: Annotated[
        bool,
        typer.Option("--unsynced", help="The SDR's channels differ in phase, until calibrated."),
    ] = False,
    comm: Annotated[
        bool, typer.Option("--comm", help="Add an SDR for the users to an analog rig.")
    ] = False,
    ports: Annotated[
        Path | None,
        typer.Option(metavar="BOOK", help="No board: the reader's ports radiate these codewords."),
    ] = None,
    isolation_db: Annotated[
        float | None, typer.Option(help="From the SDR's transmitters to its receivers; 35.")
    ] = None,
    phase_noise_deg: Annotated[
        float | None, typer.Option(help="Of each of the SDR's synthesizers, RMS; 0.13.")
    ] = None,
    backoff_db: Annotated[
        float | None, typer.Option(help="Of the SDR's amplifiers; by default they are linear.")
    ] = None,
    missed_selects: Annotated[
        float | None, typer.Option(help="The share of an SDR's Selects that each tag misses.")
    ] = None,
    ignore_masks: Annotated[
        list[str] | None,
        typer.Option(metavar="EPC", help="This tag takes every Select for a match; repeatable."),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a whole virtual rig on loopback, until stopped."""
    import time
    from contextlib import suppress

    import tomli_w

    from reader_ctl.codebooks.codebook import load_codebook
    from reader_ctl.control.rig.discovery import load_plugin
    from reader_ctl.control.rig.emulation import Emulation
    from reader_ctl.control.rig.file import assemble, read_rig_file
    from reader_ctl.control.rig.shutdown import stoppable
    from reader_ctl.files.output import claim, write_text
    from reader_ctl.files.scenario import load_scenario
    from reader_ctl.files.tags import as_tags

    claim(
        rig_out, force, kind="generated rig file", keep=filter(None, [scenario, tags, room, ports])
    )
    room_table = {}
    if room is not None:
        file = read_rig_file(room)
        assemble(file, room)  # So that a mistake in the room is reported against its file.
        room_table = (file.front_end or {}).get("room", {})
    site = load_scenario(scenario)
    bench = {
        "isolation_db": isolation_db,
        "phase_noise_deg": phase_noise_deg,
        "backoff_db": backoff_db,
        "missed_selects": missed_selects,
        "ignore_masks": tuple(epc.strip().upper() for epc in ignore_masks or ()) or None,
    }
    emulation = Emulation(
        site,
        as_tags(tags, site),
        seed,
        room_table,
        tuple(fault or ()),
        unsynced,
        comm,
        load_codebook(ports) if ports else None,
        {key: value for key, value in bench.items() if value is not None},
        room.parent if room else Path(),
    )
    start = load_plugin("emulator", kind)
    with suppress(KeyboardInterrupt), stoppable(), start(emulation) as tables:
        heading = f"# An emulated {kind} rig. It answers while `reader-ctl emulate` runs.\n"
        write_text(rig_out, heading + tomli_w.dumps({"emulated": True, **tables}), force)
        text = f"The emulated {kind} rig is ready: {rig_out}. Ctrl-C stops it."
        emit(as_json, {"rig": rig_out, "kind": kind}, text)
        while True:
            time.sleep(0.2)
