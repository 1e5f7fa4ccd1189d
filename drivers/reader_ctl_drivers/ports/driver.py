"""The reader's own ports as a front end: each codeword is an antenna ID, and there is no board.

What a port radiates is fixed by what is wired to it. The codebook only describes that, for the
prediction and the limits, and sets the port's power.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from reader_ctl.control.devices import Beams, Context, Device, FrontEnd, InputError, Section
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl.model.scenario import AntennaArray
from reader_ctl.model.units import Complexes, from_db, power

_MAX_PORTS = 4096
# Two beams count as the same if they share this much of their power.
_SAME_BEAM = 0.999

Loss = Annotated[float, Field(ge=0, le=60)]


class PortsSettings(Section):
    """`loss_db` lies between a port and its antenna: one figure, or one for each of `antennas`."""

    antennas: tuple[Annotated[int, Field(ge=1, le=65535)], ...] = Field(
        min_length=1, max_length=_MAX_PORTS
    )
    loss_db: tuple[Loss, ...] = (0,)

    @model_validator(mode="before")
    @classmethod
    def _one_loss_for_all(cls, data: Any) -> Any:
        if isinstance(data, dict) and not isinstance(data.get("loss_db", ()), list | tuple):
            return data | {"loss_db": [data["loss_db"]]}
        return data

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        ((port, count),) = Counter(self.antennas).most_common(1)
        if count > 1:
            raise ValueError(f"antennas lists port {port} twice; each codeword needs its own")
        if len(self.loss_db) not in (1, len(self.antennas)):
            raise ValueError(
                f"loss_db has {len(self.loss_db)} figures for {len(self.antennas)} antennas"
            )
        return self


class Ports(Device[PortsSettings], FrontEnd):
    """The reader switches the port itself, and is silent between dwells."""

    settings_type = PortsSettings

    def __init__(self, settings: PortsSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.antennas = settings.antennas
        self._patterns: Complexes | None = None
        self._eirp_array: AntennaArray | None = None

    def open(self) -> None:
        """The connection is the reader's."""

    def snapshot(self) -> Mapping[str, Any]:
        return {"ports": len(self.antennas)}

    def prepare(self, context: Context) -> None:
        self._patterns = None
        self._eirp_array = context.scenario.array if context.power_is_eirp else None

    def upload(self, beams: Beams, frequency_hz: float) -> Beams:
        if len(beams) != len(self.antennas):
            raise InputError(
                f"the codebook has {len(beams)} codewords, and front_end.antennas lists "
                f"{len(self.antennas)} ports. A port's beam is fixed, so each needs exactly one "
                "codeword that describes it: design with --method ports, --method dft or --weights"
            )
        radiated_w = power(beams.sensing).sum(axis=1)
        if not radiated_w.all():
            raise InputError(f"codeword {radiated_w.argmin()} has no sensing beam for its port")
        self._require_unchanged(beams.sensing / np.sqrt(radiated_w)[:, None])
        sensing = Beams(beams.sensing, 0 * beams.comm)
        stated_w = peak_eirp_w(self._eirp_array, sensing) if self._eirp_array else radiated_w
        return replace(sensing, drive_w=stated_w * from_db(np.array(self.settings.loss_db, float)))

    def _require_unchanged(self, patterns: Complexes) -> None:
        if self._patterns is None:
            self._patterns = patterns
        shared = power((patterns * self._patterns.conj()).sum(axis=1))
        if shared.min() < _SAME_BEAM:
            raise InputError(
                f"port {self.antennas[shared.argmin()]} is given two different beams in one run, "
                "and what a port radiates is fixed. So a ports rig takes one codebook, and cannot "
                "be calibrated, sounded or adapted"
            )

    def select(self, codeword: int) -> None:
        """The rig names the port to the reader, in `Dwell.antenna`."""

    def mute(self) -> None:
        """Muting the reader silences every port."""

    def close(self) -> None:
        """There is nothing to let go of."""
