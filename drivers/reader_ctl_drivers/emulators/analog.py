"""Whole analog rigs: a reader and the beamformer board, in one room."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl.files.documents import validate
from reader_ctl.files.profiles import FIRMWARE_CONFIGS
from reader_ctl.model.front_end import state_gains
from reader_ctl.model.scenario import Array
from reader_ctl_drivers.beamformer.profile import load_profile
from reader_ctl_drivers.emulators import fmcomms5
from reader_ctl_drivers.emulators.air import Air
from reader_ctl_drivers.emulators.beamformer.board import VirtualBoard
from reader_ctl_drivers.emulators.faults import BOARD_FAULTS, Faults
from reader_ctl_drivers.emulators.llrp import reader as llrp
from reader_ctl_drivers.emulators.llrp.model import Model
from reader_ctl_drivers.emulators.m100 import module as m100
from reader_ctl_drivers.emulators.mercury import module as mercury
from reader_ctl_drivers.emulators.serial_port import PowerOff, SerialPort
from reader_ctl_drivers.sim.room import Room, RoomSettings

Tables = dict[str, Any]

FAULTS = {"llrp": llrp.FAULTS, "mercury": mercury.FAULTS, "m100": m100.FAULTS}
_DEFAULT_PROFILE = "uhf-8bit"
_UHF_MHZ = (860, 960)
_LIMITS = {"region": "shielded", "max_conducted_dbm": 33, "max_eirp_dbm": 60}


@dataclass(frozen=True)
class VirtualRig:
    """The tables of its rig file, and the air, where one can see what is really radiated."""

    tables: Tables
    air: Air
    sdr: fmcomms5.Bench | None


@contextmanager
def analog_rig(kind: str, emulation: Emulation) -> Iterator[VirtualRig]:
    array = emulation.scenario.array
    if emulation.unsynced:
        raise InputError("--unsynced is for --kind fmcomms5")
    if not _UHF_MHZ[0] <= array.frequency_mhz <= _UHF_MHZ[1]:
        raise InputError(
            f"the scenario is at {array.frequency_mhz:g} MHz, and a UHF reader works from "
            f"{_UHF_MHZ[0]} to {_UHF_MHZ[1]} MHz; start from the preset lab-915"
        )
    if emulation.comm and not emulation.scenario.users:
        raise InputError("--comm adds an SDR for the users, and the scenario has none")
    faults = Faults(emulation.faults, (*FAULTS[kind], *BOARD_FAULTS))
    settings = validate(RoomSettings, dict(emulation.room), "the emulated rig", "room")
    air = Air(Room(emulation.scenario, emulation.tags, settings, emulation.seed), emulation.seed)
    off = threading.Event()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="reader-ctl-")))

        def plug_in(name: str, prefix: str = "", uart: bool = True) -> SerialPort:
            port = SerialPort(folder / name, faults, off, prefix, uart)
            stack.callback(port.close)
            return port

        tables: Tables = {"limits": dict(_LIMITS)}
        sdr = None
        if emulation.comm:
            bench = fmcomms5.bench(air.room, emulation.seed, other_sensing=air.sensing)
            sdr = stack.enter_context(bench)
            air.comm = sdr.board.radiating
        profile, port = _profile(array, folder), plug_in("board", "board-", uart=False)
        board = VirtualBoard(port, load_profile(profile, folder), air, faults)
        tables["front_end"] = {"driver": "beamformer", "port": str(port.path), "profile": profile}
        if kind == "llrp":
            model = Model(array.frequency_mhz > 890, emulation.seed)
            server = llrp.VirtualLlrpReader(model, air, faults, off)
            reader = server.run
            tables["reader"] = {"driver": kind, "host": "127.0.0.1", "port": server.port}
        else:
            port = plug_in("reader")
            module = mercury.VirtualMercury if kind == "mercury" else m100.VirtualM100
            reader = module(port, air, faults).run
            tables["reader"] = {"driver": kind, "port": str(port.path)}
        if sdr:
            tables |= {"comm": sdr.table, "probes": sdr.probes}
        for device in (board.run, reader):
            thread = threading.Thread(target=_until_power_off, args=(device,), daemon=True)
            thread.start()
            stack.callback(thread.join)
        stack.callback(off.set)
        yield VirtualRig(tables, air, sdr)


def _until_power_off(run: Callable[[], None]) -> None:
    with suppress(PowerOff):
        run()


def _profile(array: Array, folder: Path) -> str:
    """A board with the scenario's states: a shipped one if there is one, else one made for it."""
    if array.analog is None:
        return _DEFAULT_PROFILE
    for path in sorted((FIRMWARE_CONFIGS / "boards").glob("*.toml")):
        shipped = load_profile(path.stem, folder)
        if shipped.states == array.analog and shipped.covers(array.frequency_mhz):
            return path.stem
    phase, attenuation = (
        " ".join(f"D{bit}" for bit in range((len(gains) - 1).bit_length() or 1))
        for gains in state_gains(array.analog)
    )
    profile = {
        "band_mhz": _UHF_MHZ,
        "words": {"phase": phase, "attenuation": attenuation},
        "states": array.analog.model_dump(exclude_none=True),
    }
    path = folder / "board.toml"
    path.write_text(tomli_w.dumps(profile), encoding="utf-8")
    return str(path)


def _starter(kind: str) -> Callable[[Emulation], AbstractContextManager[Tables]]:
    @contextmanager
    def start(emulation: Emulation) -> Iterator[Tables]:
        with analog_rig(kind, emulation) as rig:
            yield rig.tables

    return start


start_llrp, start_mercury, start_m100 = map(_starter, FAULTS)
