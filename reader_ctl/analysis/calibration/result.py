"""A calibration and its JSON file."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from reader_ctl.files.documents import check_format, read_json, validate
from reader_ctl.files.output import write_text
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.arguments import checked
from reader_ctl.model.array import MAX_ELEMENTS
from reader_ctl.model.section import Section
from reader_ctl.model.units import Complexes
from reader_ctl.runs.records import Origin

FORMAT = 2
DEAD_BELOW_DB = -10.0


class Calibration(Section):
    """Each element's gain, and its phase against the array's mean, with standard errors.

    `level_db` is the part of each gain that all elements share, or None if it is unknown and
    taken as 0. `phase_used` tells whether the reads' phase went into the fit.
    """

    format: Literal[1, 2] = 1
    kind: Literal["calibration"] = "calibration"
    origin: Origin = "hardware"
    frequency_mhz: float = Field(gt=0)
    gain_db: tuple[Annotated[float, Field(ge=-200, le=40)], ...] = Field(
        min_length=1, max_length=MAX_ELEMENTS
    )
    phase_deg: tuple[float, ...]
    gain_error_db: tuple[float, ...] = ()
    phase_error_deg: tuple[float, ...] = ()
    level_db: float | None = None
    residual_db: float | None = None
    phase_used: bool = False
    dwells: int = 0
    reads: int = 0
    warnings: tuple[str, ...] = ()
    conditions: dict[str, float] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _one_entry_per_element(self) -> Self:
        if len(self.phase_deg) != len(self.gain_db):
            raise ValueError("gain_db and phase_deg must each have one entry per element")
        return self

    @model_serializer(mode="wrap")
    def _in_the_oldest_format(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data: dict[str, Any] = dump(self) | {"format": 2 if self.conditions else 1}
        if not self.conditions:
            data.pop("conditions", None)
        return data

    def digest(self) -> str:
        """What a sounding knows its calibration by."""
        return hashlib.sha256(repr((self.gain_db, self.phase_deg)).encode()).hexdigest()[:16]

    def gains(self) -> Complexes:
        """(M,) what each element multiplies its weight by."""
        return np.asarray(
            10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))
        )

    def correction(self) -> Complexes:
        """(M,) what undoes the gains. A dead element is not driven harder to make up for it."""
        gains = self.gains()
        return np.where(np.array(self.gain_db) < DEAD_BELOW_DB, np.abs(gains), 1) / gains

    @checked
    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write the file. An existing one is kept unless `force`."""
        write_text(Path(path), self.model_dump_json(indent=1) + "\n", force)


def load_calibration(path: str | Path) -> Calibration:
    data = read_json(Path(path), MEGABYTE)
    check_format(data, "calibration", FORMAT, path)
    return validate(Calibration, data, path)
