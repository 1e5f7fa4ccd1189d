"""Whole analog rigs in one room: a reader with the beamformer board, or with its own ports."""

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
from reader_ctl.files.scratch import remove_abandoned, scratch_folder
from reader_ctl.model.front_end import state_gains
from reader_ctl.model.scenario import AntennaArray
from reader_ctl_drivers.beamformer.profile import load_profile
from reader_ctl_drivers.emulators import fmcomms5
from reader_ctl_drivers.emulators.air import Air
from reader_ctl_drivers.emulators.beamformer.board import VirtualBoard
from reader_ctl_drivers.emulators.faults import BOARD_FAULTS, Faults
from reader_ctl_drivers.emulators.llrp import reader as llrp
from reader_ctl_drivers.emulators.llrp.certificate import self_signed
from reader_ctl_drivers.emulators.llrp.model import MAKES, ReaderModel
from reader_ctl_drivers.emulators.m100 import module as m100
from reader_ctl_drivers.emulators.mercury import module as mercury
from reader_ctl_drivers.emulators.ports import port_gains
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.emulators.serial_port import PowerOff, SerialPort
from reader_ctl_drivers.sim.room import Room

Tables = dict[str, Any]

FAULTS = {"llrp": llrp.FAULTS, "mercury": mercury.FAULTS, "m100": m100.FAULTS}
_DEFAULT_PROFILE = "uhf-8bit"
_UHF_MHZ = (860, 960)
_LIMITS = {"region": "shielded", "max_conducted_dbm": 33, "max_eirp_dbm": 60}


@dataclass(frozen=True)
class VirtualRig:
    """The tables of its rig file, and the air, where one can see what is really radiated."""

    tables: Tables
    folder: Path
    air: Air
    sdr: fmcomms5.Bench | None


@contextmanager
def analog_rig(kind: str, emulation: Emulation) -> Iterator[VirtualRig]:
    _check(kind, emulation)
    faults = Faults(emulation.faults, (*FAULTS[kind], *(() if emulation.ports else BOARD_FAULTS)))
    air = Air(Room.of(emulation), emulation.seed, port_gains(kind, emulation, faults))
    off = threading.Event()
    with ExitStack() as stack:
        remove_abandoned(Path(tempfile.gettempdir()))
        folder = stack.enter_context(scratch_folder(Path(tempfile.gettempdir())))

        def plug_in(name: str, prefix: str = "", uart: bool = True) -> SerialPort:
            port = SerialPort(folder / name, faults, off, prefix, uart)
            stack.callback(port.close)
            return port

        tables: Tables = {"limits": dict(_LIMITS)}
        devices = []
        sdr = None
        if emulation.comm:
            settings = validate(BenchSettings, dict(emulation.bench), "the emulated bench")
            bench = fmcomms5.bench(
                air.room, emulation.seed, other_sensing=air.sensing, settings=settings
            )
            sdr = stack.enter_context(bench)
            air.comm = sdr.board.radiating
        if air.ports:
            tables["front_end"] = {"driver": "ports", "antennas": list(air.ports)}
        else:
            port = plug_in("board", "board-", uart=False)
            profile = _profile(emulation.scenario.array, folder)
            devices.append(VirtualBoard(port, load_profile(profile, folder), air, faults).run)
            tables["front_end"] = {
                "driver": "beamformer",
                "port": str(port.path),
                "profile": profile,
            }
        if kind == "llrp":
            server, tables["reader"] = _llrp_reader(air, faults, off, folder)
            devices.append(server.run)
        else:
            port = plug_in("reader")
            module = mercury.VirtualMercury if kind == "mercury" else m100.VirtualM100
            devices.append(module(port, air, faults).run)
            tables["reader"] = {"driver": kind, "port": str(port.path)}
        if sdr:
            tables |= {"comm": sdr.table, "probes": sdr.probes}
        for device in devices:
            thread = threading.Thread(target=_until_power_off, args=(device,), daemon=True)
            thread.start()
            stack.callback(thread.join)
        stack.callback(off.set)
        yield VirtualRig(tables, folder, air, sdr)


def _check(kind: str, emulation: Emulation) -> None:
    frequency_mhz = emulation.scenario.array.frequency_mhz
    if emulation.unsynced:
        raise InputError("--unsynced is for --kind fmcomms5")
    if emulation.bench and not emulation.comm:
        options = ", ".join(f"--{key.replace('_', '-')}" for key in emulation.bench)
        raise InputError(f"{options}: for an SDR, and --kind {kind} has one only with --comm")
    if not _UHF_MHZ[0] <= frequency_mhz <= _UHF_MHZ[1]:
        raise InputError(
            f"the scenario is at {frequency_mhz:g} MHz, and a UHF reader works from "
            f"{_UHF_MHZ[0]} to {_UHF_MHZ[1]} MHz; start from the preset lab-915"
        )
    if emulation.comm and not emulation.scenario.users:
        raise InputError("--comm adds an SDR for the users, and the scenario has none")


def _llrp_reader(
    air: Air, faults: Faults, off: threading.Event, folder: Path
) -> tuple[llrp.VirtualLlrpReader, Tables]:
    hops = air.room.scenario.array.frequency_mhz > 890
    make = next((make for make in MAKES if faults.holds(make)), "impinj")
    model = ReaderModel(hops, air.seed, max(air.ports or [2]), make)
    tls = None
    secure = {}
    if faults.holds("tls") or faults.holds("rsa-tls"):
        tls, secure["fingerprint"] = self_signed(folder / "reader.pem", faults.holds("rsa-tls"))
    server = llrp.VirtualLlrpReader(model, air, faults, off, tls)
    return server, {"driver": "llrp", "host": "127.0.0.1", "port": server.port, **secure}


def _until_power_off(run: Callable[[], None]) -> None:
    with suppress(PowerOff):
        run()


def _profile(array: AntennaArray, folder: Path) -> str:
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
