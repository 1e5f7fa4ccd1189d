"""A virtual FMComms5 behind iiod, with a probe radio at each user's place."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl.model.units import Complexes
from reader_ctl_drivers.emulators.fmcomms5.board import Board
from reader_ctl_drivers.emulators.fmcomms5.dma import PATHS
from reader_ctl_drivers.emulators.fmcomms5.iiod import serving
from reader_ctl_drivers.emulators.fmcomms5.pluto import Pluto
from reader_ctl_drivers.emulators.sdr import rig
from reader_ctl_drivers.emulators.sdr.bench import Air
from reader_ctl_drivers.emulators.sdr.faults import Faults
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.sim.room import Room

FAULTS = ("dropped-samples",)
QUIET_BENCH = BenchSettings(isolation_db=50, phase_noise_deg=0)
_USUAL_FIR_LOSS_DB = 6.02
_DROPS = (0, 200, 0)


@dataclass(frozen=True)
class Bench:
    """A running board. `table` and `probes` are the rig file's tables for it and its probes.

    `board.radiating()` gives the (U', M) weights on the air now; `board.radiated_w()` the power.
    """

    board: Board
    table: dict[str, Any]
    probes: list[dict[str, Any]]
    plutos: list[Pluto]


@contextmanager
def bench(
    room: Room,
    seed: int = 0,
    *,
    unsynced: bool = False,
    other_sensing: Callable[[float], Complexes] | None = None,
    settings: BenchSettings = QUIET_BENCH,
    faults: Faults | None = None,
) -> Iterator[Bench]:
    """Put a board and its probes into a room, which may be another emulator's.

    An analog rig puts `table` under `[comm]`. Its `other_sensing` returns the (M,) carrier weights
    in √W that it radiated at a time, which the probes hear as interference. That is called from the
    servers' threads, with no lock held.
    """
    if (elements := room.scenario.array.elements) > PATHS:
        raise InputError(
            f"the scenario has {elements} elements, and an FMComms5 has {PATHS} channels"
        )
    air = Air(room, settings, seed)
    air.other_sensing = other_sensing or air.other_sensing
    levels = rig.levels(air, _USUAL_FIR_LOSS_DB)
    full_scales_dbm = levels["tx_full_scale_dbm"], levels["rx_full_scale_dbm"]
    board = Board(air, *full_scales_dbm, seed, unsynced, faults or Faults(elements))
    users = range(len(room.scenario.users))
    plutos = [Pluto(board.antennas, user, rig.PROBE_FULL_SCALE_DBM, seed) for user in users]
    with ExitStack() as stack:
        uri = stack.enter_context(
            serving(board.devices(), "emulated FMComms5", board.faults.reopen)
        )
        table = {"driver": "iio", "uri": uri, "profile": "fmcomms5", **levels}
        probes = []
        for user, pluto in enumerate(plutos):
            probes.append(
                {
                    "driver": "iio-probe",
                    "uri": stack.enter_context(serving(pluto.devices(), "emulated ADALM-Pluto")),
                    "user": user,
                    "rx_full_scale_dbm": rig.PROBE_FULL_SCALE_DBM,
                }
            )
        yield Bench(board, table, probes, plutos)


@contextmanager
def start(emulation: Emulation) -> Iterator[dict[str, Any]]:
    settings, faults = rig.read_options(emulation, FAULTS)
    room = Room.of(emulation)
    seed = emulation.seed
    with bench(
        room, seed, unsynced=emulation.unsynced, settings=settings, faults=faults
    ) as running:
        if "dropped-samples" in faults.flags:
            running.board.drops = cycle(_DROPS)
        limits = rig.shielded_limits(emulation.scenario.array)
        yield {"limits": limits, "front_end": running.table, "probes": running.probes}
