"""The study file, and the cases that it asks for."""

import hashlib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from reader_ctl.control.study.room import room_digest
from reader_ctl.design.methods import check_ranges, require_option, size_options
from reader_ctl.design.registry import METHODS
from reader_ctl.design.scoring import DEFAULT_MAX_OUTAGE
from reader_ctl.errors import InputError
from reader_ctl.files.documents import read_toml, suggestion, validate
from reader_ctl.files.profiles import beside
from reader_ctl.files.scenario import load_scenario
from reader_ctl.model.cautions import cautions
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.section import Section
from reader_ctl.warn_once import WarnOnce

MAX_CASES = 10_000
"""About two hours of one core, at a second for a design."""

_SIZES = ("codewords", "sector_deg")
_OPTIONS = (*_SIZES, "max_outage", "target_served", "time_limit_s", "tracked", "drift_db")
_ONLY_WHERE_TAKEN = ("max_outage", "time_limit_s")
"""A method that lacks these is still the same case. One that lacks another option is not."""
_FILES = ("scenario", "rig")


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class StudyFile(Section):
    scenario: str | None = None
    methods: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = Field(
        ("robust",), min_length=1
    )
    seeds: int = Field(1, ge=1)
    max_outage: float = DEFAULT_MAX_OUTAGE
    rig: str | None = None
    vary: dict[str, Any] = {}  # noqa: RUF012

    @model_validator(mode="before")
    @classmethod
    def _explains_slips(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if isinstance(keys.get("seeds"), list):
            raise ValueError("seeds: give how many, as in seeds = 3 for the seeds 0, 1 and 2")
        for key in keys.keys() - cls.model_fields.keys():
            if key in _OPTIONS or key.partition(".")[0] in Scenario.model_fields:
                raise ValueError(f"{key}: belongs under [vary], even with a single value")
        return keys


@dataclass(frozen=True)
class Case:
    """One design to make and score.

    Attributes:
        values: Of the varied keys, as written.
        options: Keyword arguments of `design_codebook`.
        max_outage: The limit that the case is judged by, whether or not its method takes one.
        rig: The simulator in whose room it is sounded and scored, if any.
        digest: Of all that its result depends on.
    """

    values: dict[str, Any]
    scenario: Scenario
    method: str
    seed: int
    options: dict[str, Any]
    max_outage: float
    rig: str | None
    digest: str

    @property
    def name(self) -> str:
        return f"tracked {self.method}" if self.options.get("tracked") else self.method


def load_cases(path: Path) -> list[Case]:
    """Every combination, in the table's order. All that is mistyped is refused here."""
    file = validate(StudyFile, read_toml(path), path)
    try:
        return _cases(file, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _cases(file: StudyFile, folder: Path) -> list[Case]:
    methods = [method.strip().lower() for method in file.methods]
    varied = dict(_flattened(file.vary))
    _check_grid(varied, methods, file.seeds)
    base_scenario = cache(lambda name: load_scenario(_located(name, folder)))
    warn = WarnOnce()
    program = version("reader-ctl")

    cases = []
    for combination in product(*varied.values()):
        values = dict(zip(varied, combination, strict=True))
        given = file.model_dump(include={*_FILES, "max_outage"})
        given |= {_usual_name(key): value for key, value in values.items()}
        if not isinstance(name := given.pop("scenario"), str):
            raise InputError("scenario: name a scenario's file or a preset")
        if not isinstance(rig := given.pop("rig"), str | None):
            raise InputError("rig: name a simulator's rig file")
        options = {key: given.pop(key) for key in _OPTIONS if key in given}
        check_ranges(options)
        scenario = _changed(base_scenario(name), given)
        for caution in set(cautions(scenario)) - set(cautions(base_scenario(name))):
            warn(f"vary: {caution}", cause=re.sub(r"[-\d.]+", "", caution))
        room = None
        if rig is not None:
            rig = rig if rig.lower() == "sim" else str(beside(folder, rig).absolute())
            room = room_digest(rig, scenario)
        setting = _digest(program, scenario.model_dump_json(), room, options)
        for method, seed in product(methods, range(file.seeds)):
            size_options(scenario, method, *map(options.get, _SIZES))
            left_out = set(_ONLY_WHERE_TAKEN) - set(METHODS[method].options)
            if options.get("tracked"):
                left_out.add("max_outage")
            case = Case(
                values=values,
                scenario=scenario,
                method=method,
                seed=seed,
                options={key: value for key, value in options.items() if key not in left_out},
                max_outage=options["max_outage"],
                rig=rig,
                digest=_digest(setting, method, seed),
            )
            cases.append(case)
    return cases


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML makes tables of a dotted key that has no quotes. A lone value is a list of one."""
    for key, values in table.items():
        if isinstance(values, dict):
            yield from _flattened(values, f"{prefix}{key}.")
        else:
            yield prefix + key, _as_list(values)


def _usual_name(key: str) -> str:
    """`--drift-db` is `drift_db`, and `users[0].sinr_db` is `users.0.sinr_db`."""
    return re.sub(r"\[(\w+|\*)]", r".\1", key.strip().lstrip("-").replace("-", "_"))


def _check_grid(varied: dict[str, list[Any]], methods: list[str], seeds: int) -> None:
    count = math.prod(map(len, varied.values())) * len(methods) * seeds
    if count > MAX_CASES:
        raise InputError(
            f"this grid has {count:,} cases, and the limit is {MAX_CASES:,}; use fewer values "
            "or seeds, or split it into several studies"
        )
    for method in methods:
        require_option(method, None)
    names = [_usual_name(key) for key in varied]
    lists = {"methods": methods, "vary": names} | {f"vary.{k}": v for k, v in varied.items()}
    for key, values in lists.items():
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"{key}: an entry is given twice")
    for name, (key, values) in zip(names, varied.items(), strict=True):
        if not values:
            raise InputError(f"vary.{key}: the list is empty")
        if name in ("method", "methods", "seed", "seeds"):
            raise InputError(f"vary.{key}: give methods and seeds above [vary]")
        known = [*_OPTIONS, *_FILES, *Scenario.model_fields]
        if (first := name.partition(".")[0]) not in known:
            raise InputError(
                f"vary.{key}: neither an option of design nor a scenario's key with its table, "
                f'such as "array.elements"; {suggestion(first, known)}'
            )
        is_general = name in (*_SIZES, "max_outage")
        if name in _OPTIONS and not is_general:
            takers = [method for method in methods if name in METHODS[method].options]
            require_option((takers or methods)[0], name, f"vary.{key}")


def _located(name: str, folder: Path) -> Path:
    """A file beside the study, or else a preset's name."""
    path = beside(folder, name)
    return path if path.is_file() or Path(name).suffix else Path(name)


def _changed(scenario: Scenario, changes: dict[str, Any]) -> Scenario:
    if not changes:
        return scenario
    data = scenario.model_dump()
    for key, value in changes.items():
        _assign(data, key.split("."), value, key)
    stated = ", ".join(f"{key} = {value}" for key, value in changes.items())
    source = f"vary, with {stated:.200}"
    changed = validate(Scenario, data, source)
    changed.region.check_polygon(source)
    return changed


def _assign(table: Any, path: list[str], value: Any, key: str) -> None:
    """A number in the path picks from a list, and `*` picks every entry."""
    step, *rest = path
    places: list[Any] = [step]
    if isinstance(table, list):
        places = [index for index in range(len(table)) if step in (str(index), "*")]
        if not places:
            raise InputError(
                f"vary.{key}: {step} is no entry of this list. Its {len(table)} count from 0, "
                'as in "users.0.sinr_db", and * stands for all'
            )
    elif not isinstance(table, dict):
        raise InputError(f"vary.{key}: what comes before {step} is a value, and has no keys")
    for place in places:
        if not rest:
            table[place] = value
            continue
        inner = table[place] if isinstance(table, list) else table.get(place)
        inner = {} if inner is None else inner
        table[place] = list(inner) if isinstance(inner, tuple) else inner
        _assign(table[place], rest, value, key)


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:24]
