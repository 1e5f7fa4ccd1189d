"""A virtual USRP behind the real SoapySDR library, with another as a probe at each user's place."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl_drivers.emulators.sdr import rig
from reader_ctl_drivers.emulators.sdr.antennas import Antennas
from reader_ctl_drivers.emulators.sdr.bench import Air
from reader_ctl_drivers.emulators.soapy.build import built_module
from reader_ctl_drivers.emulators.soapy.server import serving
from reader_ctl_drivers.emulators.soapy.usrp import RX, TX, Usrp
from reader_ctl_drivers.sim.room import Room

FAULTS = (
    "late", "underflow", "overflow", "lost-packet",
    "no-reference", "no-pps", "random-phase",
)  # fmt: skip
_MAX_ELEMENTS = 8


@dataclass(frozen=True)
class Bench:
    """A running radio, and the tables of its rig file."""

    radio: Usrp
    tables: dict[str, Any]


@contextmanager
def bench(emulation: Emulation) -> Iterator[Bench]:
    settings, faults = rig.read_options(emulation, FAULTS)
    scenario, seed = emulation.scenario, emulation.seed
    if scenario.array.elements > _MAX_ELEMENTS:
        raise InputError(
            f"the scenario has {scenario.array.elements} elements, and the emulated radio has at "
            f"most {_MAX_ELEMENTS} channels"
        )
    antennas = Antennas(Air(Room.of(emulation), settings, seed))
    levels = rig.levels(antennas.air)
    module = str(built_module())
    full_scales_dbm = {TX: levels["tx_full_scale_dbm"], RX: levels["rx_full_scale_dbm"]}
    radio = Usrp(antennas, full_scales_dbm, seed, emulation.unsynced, faults)
    radio.faults.update(dict.fromkeys(faults.flags, sys.maxsize))
    with ExitStack() as stack:

        def table(driver: str, radio: Usrp, **keys: Any) -> dict[str, Any]:
            args = stack.enter_context(serving(radio)) + ",dboard_clock_rate=20e6"
            return {"driver": driver, "args": args, "module": module, **keys}

        front_end = table(
            "soapy",
            radio,
            clock_source="external",
            time_source="external",
            phase_repeats="random-phase" not in faults.flags,
            dac_bits=16,
            **levels,
        )
        probes = [
            table(
                "soapy-probe",
                Usrp(antennas, {RX: rig.PROBE_FULL_SCALE_DBM}, seed, probe_of=(radio, user)),
                user=user,
                rx_full_scale_dbm=rig.PROBE_FULL_SCALE_DBM,
            )
            for user in range(len(scenario.users))
        ]
        limits = rig.shielded_limits(scenario.array)
        yield Bench(radio, {"limits": limits, "front_end": front_end, "probes": probes})


@contextmanager
def start(emulation: Emulation) -> Iterator[dict[str, Any]]:
    with bench(emulation) as running:
        yield running.tables
