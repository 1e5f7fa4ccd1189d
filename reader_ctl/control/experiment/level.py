"""Measuring an SDR's full scales through its own driver, and so through its own filters."""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.preflight import check_measurement
from reader_ctl.control.experiment.record_folder import record_folder
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import require_permission
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import to_db, watts

MAX_SECONDS = 600
_DWELL_S = 2.0
_RECORDED_S = 0.02
_BACK_OFF_DB = (0, 30)
"""Further down, the driver would leave the gain at which the scenario's codebooks are sent."""
_PLAUSIBLE_DBM = (-120, 70)
_USABLE_DBFS = (-40, -3)
_ALIKE_DB = 3

log = logging.getLogger(__name__)


@runtime_checkable
class _Sdr(Protocol):
    settings: Any

    def received_dbfs(self, frequency_hz: float) -> Sequence[float]:
        """Each element's mean received power while muted."""


@runtime_checkable
class _Records(Protocol):
    def recording(
        self, stem: Path, frequency_hz: float, description: str
    ) -> AbstractContextManager[None]:
        """Saves what the receivers hear meanwhile."""


@dataclass(frozen=True)
class Level:
    """The figures are for `elements`, in order, and for the rig file's `table`."""

    rig: LocalRig
    sdr: _Sdr
    table: str
    scenario: Scenario
    elements: tuple[int, ...]
    carrier_dbm: float
    record_folder: Path | None = None

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        rig: str | Path,
        elements: Sequence[int] = (),
        back_off_db: float = 20,
        transmit: bool = False,
    ) -> "Level":
        """Touches no device. The carrier is `back_off_db` under an element's share of the power."""
        array = scenario.array
        loaded = load_rig(rig, transmit=transmit)
        if not isinstance(loaded, LocalRig):
            raise InputError(f"{rig}: is remote; run `level` on the host that has the radio")
        parts = loaded.parts
        table = "comm" if parts.comm else "front_end"
        sdr: Any = parts.devices[table]
        if not isinstance(sdr, _Sdr):
            raise InputError(f"{rig}: has no SDR, and only an SDR has full scales to measure")
        for element in elements:
            if not 0 <= element < array.elements:
                raise InputError(f"--element {element}: expected 0 to {array.elements - 1}")
        _check_range("--back-off-db", back_off_db, _BACK_OFF_DB)
        # The reader and the probes stay closed: they could only add to what the meter sees.
        alone: Any = sdr
        parts = replace(
            parts, devices={"front_end": alone}, front_end=alone, reader=alone, comm=None, probes=()
        )
        carrier_dbm = round(float(array.power_dbm - to_db(array.elements) - back_off_db), 2)
        chosen = tuple(elements or range(array.elements))
        return cls(LocalRig(parts, transmit), sdr, table, scenario, chosen, carrier_dbm)

    def recording_to(self, folder: Path, force: bool) -> "Level":
        if not isinstance(self.sdr, _Records):
            raise InputError("this rig's SDR gives no samples to record; leave out --record")
        return replace(self, record_folder=record_folder(folder, force))

    def _recording(self, name: str, description: str) -> AbstractContextManager[None]:
        if self.record_folder is None or not isinstance(self.sdr, _Records):
            return nullcontext()
        frequency_hz = self.scenario.array.frequency_mhz * 1e6
        return self.sdr.recording(self.record_folder / name, frequency_hz, description)

    def send(self, seconds: float, transmit: bool) -> None:
        """A bare carrier from each element in turn, of `carrier_dbm` if the rig file is right."""
        _check_range("--seconds", seconds, (0.001, MAX_SECONDS))
        require_permission(self.rig.origin, transmit)
        array = self.scenario.array
        users = len(self.scenario.users)
        sensing = np.eye(array.elements, dtype=complex)[list(self.elements)]
        comm = np.zeros((len(sensing), users, array.elements), complex)
        dwells = math.ceil(seconds / _DWELL_S)
        with opened(self.rig) as rig:
            info = rig.prepare(Context(self.scenario))
            total = dwells * len(sensing)
            check_measurement(
                "level measurement", array.frequency_mhz, total, seconds / dwells, info
            )
            rig.upload(
                Beams(sensing, comm).scaled(watts(self.carrier_dbm)), array.frequency_mhz * 1e6
            )
            for codeword, element in enumerate(self.elements):
                log.info("element %d sends a carrier for %g s: read the meter", element, seconds)
                if self.record_folder:
                    with self._recording(f"element-{element}", f"Element {element} sends."):
                        rig.dwell(codeword * dwells, codeword, _RECORDED_S, sounding=True)
                for dwell in range(dwells):
                    rig.dwell(codeword * dwells + dwell, codeword, seconds / dwells, sounding=True)

    def tx_full_scales_dbm(self, measured_dbm: Sequence[float]) -> list[float]:
        """From what a meter read during `send`."""
        if len(measured_dbm) != len(self.elements):
            raise InputError(
                f"--measured-dbm is given {len(measured_dbm)} times for {len(self.elements)} "
                "elements; give it once for each, or choose them with --element"
            )
        for reading_dbm in measured_dbm:
            _check_range("--measured-dbm", reading_dbm, _PLAUSIBLE_DBM)
        if (spread_db := max(measured_dbm) - min(measured_dbm)) > _ALIKE_DB:
            log.warning("the elements differ by %.1f dB; check the weakest one's cables", spread_db)
        assumed_dbm = self.sdr.settings.tx_full_scale_dbm
        return [round(assumed_dbm + dbm - self.carrier_dbm, 2) for dbm in measured_dbm]

    def rx_full_scales_dbm(self, generator_dbm: float) -> list[float]:
        """With a generator's tone on the elements' receive cables. Nothing is sent."""
        _check_range("--receive-dbm", generator_dbm, _PLAUSIBLE_DBM)
        frequency_mhz = self.scenario.array.frequency_mhz
        with opened(self.rig) as rig:
            rig.prepare(Context(self.scenario))
            heard_dbfs = self.sdr.received_dbfs(frequency_mhz * 1e6)
            with self._recording("generator", f"A generator feeds {generator_dbm:g} dBm."):
                time.sleep(_RECORDED_S)
        least_db, most_db = _USABLE_DBFS
        for element in self.elements:
            if not least_db <= heard_dbfs[element] <= most_db:
                raise DeviceError(
                    f"element {element} receives {heard_dbfs[element]:.1f} dBFS, and a measurement "
                    f"needs {least_db} to {most_db}. Set the generator to {frequency_mhz + 0.1:g} "
                    "MHz, change its level, or name the element that it feeds with --element"
                )
        gain_db = self.sdr.settings.rx_gain_db
        return [round(generator_dbm - heard_dbfs[n] + gain_db, 2) for n in self.elements]


def _check_range(option: str, value: float, bounds: tuple[float, float]) -> None:
    if not bounds[0] <= value <= bounds[1]:
        raise InputError(f"{option} {value:g}: expected {bounds[0]:g} to {bounds[1]:g}")
