"""What the emulated SDR rigs share: their options, their levels and their limits."""

import math
from collections.abc import Collection
from typing import Any

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl.files.documents import validate
from reader_ctl.model.scenario import AntennaArray
from reader_ctl_drivers.emulators.sdr.bench import Air
from reader_ctl_drivers.emulators.sdr.faults import Faults
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings

PROBE_FULL_SCALE_DBM = 10
_PEAK_ALLOWANCE_DB = 8
_LIMIT_ALLOWANCE_DB = 3
_RX_GAIN_DB = 20
_ADC_HEADROOM_DB = 14
"""Over the mean leakage. A tracked user may take most of the power, and its signal peaks."""


def read_options(emulation: Emulation, own: Collection[str]) -> tuple[BenchSettings, Faults]:
    """The bench and its faults. `own` are the faults that only this radio can have."""
    if emulation.comm or emulation.ports:
        raise InputError(f"--{'comm' if emulation.comm else 'ports'} is for the readers' rigs")
    faults = Faults.of(emulation, own)
    settings = validate(BenchSettings, dict(emulation.bench), "the emulated bench")
    for epc in set(settings.ignore_masks) - {tag.epc for tag in emulation.tags}:
        raise InputError(f"--ignore-masks {epc}: the tag list has no such EPC")
    return settings, faults


def levels(air: Air, tx_loss_db: float = 0) -> dict[str, Any]:
    """Amplifiers and receivers that suit the scenario and the bench, as a rig file's keys."""
    power_dbm = air.room.scenario.array.power_dbm
    leakage_dbm = power_dbm - air.settings.isolation_db
    return {
        "tx_full_scale_dbm": round(power_dbm + _PEAK_ALLOWANCE_DB + tx_loss_db, 2),
        "rx_full_scale_dbm": max(leakage_dbm + _ADC_HEADROOM_DB + _RX_GAIN_DB, -60),
        "rx_gain_db": _RX_GAIN_DB,
    }


def shielded_limits(array: AntennaArray) -> dict[str, Any]:
    conducted_dbm = array.power_dbm + _LIMIT_ALLOWANCE_DB
    gain_dbi = array.element_gain_dbi + math.ceil(10 * math.log10(array.elements))
    return {
        "region": "shielded",
        "max_conducted_dbm": min(conducted_dbm, 80),
        "max_eirp_dbm": min(conducted_dbm + gain_dbi, 110),
    }
