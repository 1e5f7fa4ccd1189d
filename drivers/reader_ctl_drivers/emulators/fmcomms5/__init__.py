"""A virtual FMComms5 behind iiod, with a probe radio at each user's place."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl.files.documents import validate
from reader_ctl.model.units import Complexes
from reader_ctl_drivers.emulators.fmcomms5.board import PATHS, Board
from reader_ctl_drivers.emulators.fmcomms5.iiod import serving
from reader_ctl_drivers.emulators.sdr.receivers import (
    ISOLATION_DB,
    ArrayReceiver,
    UserReceiver,
)
from reader_ctl_drivers.sim.room import Room, RoomSettings

_PEAK_ALLOWANCE_DB = 8
_LIMIT_ALLOWANCE_DB = 3
_RX_GAIN_DB = 20
_ADC_HEADROOM_DB = 10
_PROBE_FULL_SCALE_DBM = 10


@dataclass(frozen=True)
class Bench:
    """A running board. `table` and `probes` are the rig file's tables for it and its probes.

    `board.radiating()` gives the (U', M) weights on the air now; `board.radiated_w()` the power.
    """

    board: Board
    table: dict[str, Any]
    probes: list[dict[str, Any]]


@contextmanager
def bench(
    room: Room,
    seed: int = 0,
    *,
    unsynced: bool = False,
    other_sensing: Callable[[], Complexes] | None = None,
) -> Iterator[Bench]:
    """Put a board and its probes into a room, which may be another emulator's.

    An analog rig puts `table` under `[comm]`. Its `other_sensing` returns the (M,) carrier weights
    in √W that it radiates now, which the probes hear as interference. That is called from the
    servers' threads as a probe starts to capture, with no lock held.
    """
    array = room.scenario.array
    if array.elements > PATHS:
        raise InputError(
            f"the scenario has {array.elements} elements, and an FMComms5 has {PATHS} channels"
        )
    board = Board(room, array.power_dbm + _PEAK_ALLOWANCE_DB, seed, unsynced)
    rx_full_scale_dbm = array.power_dbm - ISOLATION_DB + _ADC_HEADROOM_DB + _RX_GAIN_DB
    devices = board.sending_devices() + ArrayReceiver(board, rx_full_scale_dbm, seed).devices()
    with ExitStack() as stack:
        table = {
            "driver": "iio",
            "uri": stack.enter_context(serving(devices, "emulated FMComms5")),
            "profile": "fmcomms5",
            "tx_full_scale_dbm": board.full_scale_dbm,
            "rx_full_scale_dbm": rx_full_scale_dbm,
            "rx_gain_db": _RX_GAIN_DB,
        }
        probes = []
        for user in range(len(room.scenario.users)):
            receiver = UserReceiver(board, user, _PROBE_FULL_SCALE_DBM, seed)
            receiver.other_sensing = other_sensing or receiver.other_sensing
            uri = stack.enter_context(serving(receiver.devices(), "emulated AD9364"))
            probes.append({"driver": "iio-probe", "uri": uri, "user": user})
        yield Bench(board, table, probes)


@contextmanager
def start(emulation: Emulation) -> Iterator[dict[str, Any]]:
    if emulation.faults or emulation.comm or emulation.ports:
        raise InputError("--fault and --comm are for the analog rigs, not for fmcomms5")
    settings = validate(RoomSettings, emulation.room, "the room", "room")
    room = Room(emulation.scenario, emulation.tags, settings, emulation.seed)
    array = emulation.scenario.array
    conducted_dbm = array.power_dbm + _LIMIT_ALLOWANCE_DB
    gain_dbi = array.element_gain_dbi + math.ceil(10 * math.log10(array.elements))
    limits = {
        "region": "shielded",
        "max_conducted_dbm": min(conducted_dbm, 80),
        "max_eirp_dbm": min(conducted_dbm + gain_dbi, 110),
    }
    with bench(room, emulation.seed, unsynced=emulation.unsynced) as running:
        yield {"limits": limits, "front_end": running.table, "probes": running.probes}
