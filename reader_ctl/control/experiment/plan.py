"""A plan: which sweeps to run, in which order, with everything that they refer to read in."""

import hashlib
import json
import logging
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import numpy as np
from pydantic import Field, field_validator

from reader_ctl.analysis.calibration.result import Calibration, load_calibration
from reader_ctl.codebooks.codebook import Codebook, load_codebook
from reader_ctl.control.devices import Singulation
from reader_ctl.control.experiment.conditions import why_stale
from reader_ctl.control.experiment.dwells import MAX_CALIBRATION_DWELLS, MAX_DWELLS
from reader_ctl.control.rig.interface import MAX_DWELL_S
from reader_ctl.errors import InputError
from reader_ctl.files.documents import read_toml, validate
from reader_ctl.files.profiles import beside
from reader_ctl.files.tags import TagsLike, as_tags
from reader_ctl.model.propagation import check_tags
from reader_ctl.model.scenario import Scenario, unsounded
from reader_ctl.model.section import Section
from reader_ctl.model.tags import Tag, own_values
from reader_ctl.runs.records import Sweep

MAX_SWEEPS = 1_000_000
MAX_CALIBRATION_TAGS = 50
_MAX_PREFIX_DIGITS = 63
"""A Gen2 Select has a mask of at most 255 bits."""
_TARGETS: dict[str, Literal["A", "B", "dual"]] = {"a": "A", "b": "B", "dual": "dual"}

log = logging.getLogger(__name__)


class Schedule(Section):
    """The keys of a plan that name no file."""

    sweeps: int = Field(1, ge=1, le=MAX_SWEEPS)
    dwell_ms: float = Field(50, gt=0, le=MAX_DWELL_S * 1000)
    power_offsets_db: tuple[Annotated[float, Field(ge=-60, le=30)], ...] = Field(
        (0,), min_length=1, max_length=200
    )
    frequencies_mhz: tuple[Annotated[float, Field(ge=10, le=100_000)], ...] = Field(
        (), max_length=200
    )
    shuffle: bool = False
    track_users: bool = False
    seed: int = Field(0, ge=0, lt=2**63)
    calibration_dwells: int = Field(400, ge=1, le=MAX_CALIBRATION_DWELLS)
    reconnect_s: float = Field(60, ge=0, le=86_400)
    inventory: bool = False
    session: int | None = Field(None, ge=0, le=3)
    target: Literal["a", "b", "dual"] | None = None
    epc_prefix: str = ""

    @field_validator("session", mode="before")
    @classmethod
    def _session_may_be_named(cls, value: Any) -> Any:
        named = isinstance(value, str) and re.fullmatch(r"[Ss]?([0-3])", value.strip())
        return int(named[1]) if named else value

    @field_validator("target", mode="before")
    @classmethod
    def _target_may_be_single(cls, value: Any) -> Any:
        """That is a rig file's word for A."""
        return "a" if isinstance(value, str) and value.strip().lower() == "single" else value

    @field_validator("epc_prefix")
    @classmethod
    def _prefix_is_hex(cls, value: str) -> str:
        digits = re.sub(r"[\s:-]", "", value).upper().removeprefix("0X")
        if not re.fullmatch(f"[0-9A-F]{{0,{_MAX_PREFIX_DIGITS}}}", digits):
            raise ValueError(f'expected at most {_MAX_PREFIX_DIGITS} hex digits, such as "E280"')
        return digits

    @field_validator("power_offsets_db", "frequencies_mhz", mode="before")
    @classmethod
    def _one_is_a_list_of_one(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | float) else value

    @field_validator("power_offsets_db", "frequencies_mhz")
    @classmethod
    def _has_no_repeats(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if len(set(values)) < len(values):
            raise ValueError("a value is listed twice; for repeats, raise sweeps")
        return values


class _PlanFile(Schedule):
    codebook: tuple[str, ...] = Field(min_length=1, max_length=32)
    rig: str = "sim"
    tags: str | None = None
    calibration: str | None = None
    calibration_tags: str | None = None

    @field_validator("codebook", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


@dataclass(frozen=True, eq=False)
class Plan:
    """With `calibration_tags`, the array is calibrated on them after each tuning."""

    source: str
    schedule: Schedule
    codebooks: tuple[tuple[str, Codebook], ...]
    rig: str | Path = "sim"
    tags: tuple[Tag, ...] = ()
    calibration: Calibration | None = None
    calibration_tags: tuple[Tag, ...] = ()

    def __post_init__(self) -> None:
        first = self.codebooks[0][0]
        elements = self.scenario.array.elements
        for name, book in self.codebooks[1:]:
            if book.beams.comm.shape[1:] != (len(self.scenario.users), elements):
                raise InputError(
                    f"{self.source}: codebook: {name} and {first} differ in elements or users"
                )
            if unsounded(book.scenario) != self.scenario:
                log.warning("%s has another scenario than %s, whose scenario is used", name, first)
        if self.calibration and len(self.calibration.gain_db) != elements:
            raise InputError(
                f"{self.source}: the calibration has {len(self.calibration.gain_db)} elements, "
                f"and the codebook {elements}"
            )
        check_tags(self.scenario, self.all_tags)
        if self.calibration and self.calibration_tags:
            raise InputError(f"{self.source}: give calibration or calibration_tags, not both")
        if not self.schedule.track_users:
            self._check_soundings()
        passes = self.schedule.sweeps * len(self.schedule.power_offsets_db)
        passes *= len(self.frequencies_mhz)
        if self.schedule.inventory and passes * len(self.codebooks) > len(self.frequencies_mhz):
            raise InputError(
                f"{self.source}: an inventory repeats one codebook until it has read every tag, so "
                "it takes no count of sweeps, and only one codebook and one power"
            )
        dwells = passes * sum(len(book) for _, book in self.codebooks)
        if passes * len(self.codebooks) > MAX_SWEEPS or dwells > MAX_DWELLS:
            raise InputError(
                f"{self.source}: {dwells:,} dwells in {passes * len(self.codebooks):,} sweeps; one "
                f"run takes at most {MAX_DWELLS:,} dwells and {MAX_SWEEPS:,} sweeps"
            )

    def _check_soundings(self) -> None:
        for name, book in self.codebooks:
            if (sounding := book.scenario.sounding) is None:
                continue
            cause = why_stale(sounding, self.frequencies_mhz, self.calibration)
            if cause or self.calibration_tags:
                raise InputError(
                    f"{name}: its users were sounded {cause or 'before this plan calibrates'}. "
                    "Sweep it as it was sounded, run `sound` and `design` again, or track the users"
                )

    @cached_property
    def scenario(self) -> Scenario:
        """The first codebook's. Each codebook keeps a sounding of its own."""
        return unsounded(self.codebooks[0][1].scenario)

    @property
    def conditions(self) -> dict[str, float]:
        """The radio's settings under which the soundings and the calibration were made."""
        measured = [book.scenario.sounding for _, book in self.codebooks]
        sources = (*([] if self.schedule.track_users else measured[::-1]), self.calibration)
        return {key: v for source in sources if source for key, v in source.conditions.items()}

    @property
    def singulation(self) -> Singulation:
        """An inventory needs tags that stay silent once read: session 2 and a single target."""
        session, target = self.schedule.session, self.schedule.target
        if self.schedule.inventory:
            session = 2 if session is None else session
            target = target or "a"
        flag = _TARGETS[target] if target else None
        return Singulation(cast(Literal[0, 1, 2, 3], session), flag, self.schedule.epc_prefix)

    @property
    def frequencies_mhz(self) -> tuple[float, ...]:
        return self.schedule.frequencies_mhz or (self.scenario.array.frequency_mhz,)

    @property
    def all_tags(self) -> tuple[Tag, ...]:
        return tuple({tag.epc: tag for tag in (*self.tags, *self.calibration_tags)}.values())

    def sweeps(self) -> list[Sweep]:
        """In running order. A plan that calibrates finishes one frequency before the next."""
        schedule = self.schedule
        sweeps = [
            Sweep(codebook, offset_db, frequency_mhz, repeat)
            for repeat in range(schedule.sweeps)
            for codebook in range(len(self.codebooks))
            for offset_db in schedule.power_offsets_db
            for frequency_mhz in self.frequencies_mhz
        ]
        if schedule.shuffle:
            order = np.random.default_rng([schedule.seed, 5]).permutation(len(sweeps))
            sweeps = [sweeps[i] for i in order]
        if self.calibration_tags:
            tunings = list(dict.fromkeys(sweep.frequency_mhz for sweep in sweeps))
            sweeps.sort(key=lambda sweep: tunings.index(sweep.frequency_mhz))
        return sweeps

    def identity(self, rig: object) -> dict[str, Any]:
        """All that must be unchanged for a run to be resumed, by plan key."""
        calibration = self.calibration
        return {
            **self.schedule.model_dump(mode="json", exclude={"reconnect_s"}),
            "codebook": _digest(
                [
                    (b.scenario.model_dump(exclude_defaults=True), b.to_document()["codewords"])
                    for _, b in self.codebooks
                ]
            ),
            "tags": _digest(list(map(_tag_identity, self.tags))),
            "calibration": _digest(calibration and (calibration.gain_db, calibration.phase_deg)),
            "calibration_tags": _digest(list(map(_tag_identity, self.calibration_tags))),
            "rig": _digest(rig),
        }


def _tag_identity(tag: Tag) -> tuple[object, ...]:
    """A tag with no figures of its own has the digest that older runs stored."""
    figures = own_values(tag)
    return (tag.epc, tag.position_m, figures) if figures else (tag.epc, tag.position_m)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def reference_tags(tags: TagsLike, site: Scenario | float) -> tuple[Tag, ...]:
    """Those of the tags that a calibration can use: the ones with a place."""
    source = tags if isinstance(tags, str | Path) else "tags"
    listed = as_tags(tags, site)
    placed = tuple(tag for tag in listed if tag.position_m)
    if not 1 <= len(placed) <= MAX_CALIBRATION_TAGS:
        raise InputError(
            f"{source}: {len(placed)} tags have a place, and a calibration takes 1 to "
            f"{MAX_CALIBRATION_TAGS}; five near ones at different angles do well"
        )
    return placed


def load_plan(path: Path) -> Plan:
    file = validate(_PlanFile, read_toml(path), path)
    folder = path.parent
    if len(set(file.codebook)) < len(file.codebook):
        raise InputError(f"{path}: codebook: a file is listed twice; for repeats, raise sweeps")
    codebooks = tuple((name, load_codebook(beside(folder, name))) for name in file.codebook)
    scenario = codebooks[0][1].scenario
    return Plan(
        source=str(path),
        schedule=Schedule(**file.model_dump(include=set(Schedule.model_fields))),
        codebooks=codebooks,
        rig="sim" if file.rig.strip().lower() == "sim" else beside(folder, file.rig),
        tags=as_tags(beside(folder, file.tags), scenario) if file.tags else (),
        calibration=load_calibration(beside(folder, file.calibration))
        if file.calibration
        else None,
        calibration_tags=(
            reference_tags(beside(folder, file.calibration_tags), scenario)
            if file.calibration_tags
            else ()
        ),
    )
