"""A run from reader logs alone. Each log is a sweep, and each antenna port a codeword."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

import numpy as np

from reader_ctl.codebooks.codebook import ScenarioLike, as_scenario
from reader_ctl.design.baselines.ports import design_ports
from reader_ctl.errors import InputError
from reader_ctl.files.headings import parse_stated
from reader_ctl.files.output import claim
from reader_ctl.files.tags import TAG_ROLES, TagsLike, listed_tags
from reader_ctl.files.times import parse_zone
from reader_ctl.model.propagation import check_tags
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Floats
from reader_ctl.runs.creation import new_survey
from reader_ctl.runs.lock import writing
from reader_ctl.runs.logs.clock import times_alone
from reader_ctl.runs.logs.places import some, tags_by_log
from reader_ctl.runs.logs.power_steps import power_steps
from reader_ctl.runs.logs.quantities import MAX_PORT
from reader_ctl.runs.logs.reading import ReaderLog, read_logs
from reader_ctl.runs.logs.roles import LOG_ROLES

MAX_LOGS = 10_000

_SAME_POWER_DB = 0.5  # Readers' power tables have steps of up to this.
_WIDEST_BAND = 0.035  # 2400 to 2483.5 MHz, as a share of the frequency.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SurveySummary:
    """`placed` counts the reads on the elements' ports, and `antennas` gives those ports."""

    run: Path
    origin: str
    logs: int
    antennas: tuple[int, ...]
    dwells: int
    reads: int
    epcs: int
    placed: int


def survey(
    scenario: ScenarioLike,
    logs: str | Path | Iterable[str | Path],
    run: str | Path,
    *,
    tags: TagsLike,
    antennas: Sequence[int] | None = None,
    columns: Sequence[str] = (),
    timezone: str | None = None,
    force: bool = False,
) -> SurveySummary:
    """Make the file `run` from reader logs, for `report` and `load_reads`.

    Args:
        scenario: The antennas and the region. Each port is one element, radiating alone.
        logs: One log's file, or several.
        run: The run file to write.
        tags: A tag list. With a `log` column, a place holds only for that log.
        antennas: Each element's port on the reader; by default 1, 2, …
        columns: Each is ROLE=HEADER[:UNIT] or ROLE=NUMBER[:UNIT], for a column that its heading
            doesn't explain. Columns are numbered from 1.
        timezone: The zone of times that name none.
        force: Replace an earlier run.

    Returns:
        A summary with the command's JSON keys as attributes.
    """
    site, run = as_scenario(scenario), Path(run)
    ports = _ports(antennas, site.array.elements)
    options = columns if isinstance(columns, list | tuple) else [columns]
    stated = parse_stated(map(str, options), LOG_ROLES + TAG_ROLES)
    of_logs = {role.name: stated.pop(role.name) for role in LOG_ROLES if role.name in stated}
    zone = None if timezone is None else parse_zone(timezone)
    paths = _log_paths(logs, tags)
    claim(run, force, paths, "run")
    names = _names(paths)
    listed = listed_tags(tags, site, stated)
    placed_tags, warnings = tags_by_log(
        listed, paths, tags if isinstance(tags, str | Path) else "tags"
    )
    check_tags(site, [tag for tag, _ in placed_tags])

    logged = read_logs(paths, of_logs, lambda: (row.tag.epc for row in listed))
    elements = [_elements(one, ports) for one in logged]
    epcs = {epc for one in logged for epc in one.epcs}
    warnings += _check_ports(logged, ports)
    if epcs.isdisjoint(tag.epc for tag, _ in placed_tags):
        warnings.append(f"no listed tag is in the logs, which have EPCs such as {min(epcs)}")

    stepped = power_steps(logged, elements, len(ports), site.array.power_dbm)
    steps_dbm = [powers_dbm.tolist() for powers_dbm, _ in stepped]
    first_steps = np.cumsum([0, *map(len, steps_dbm)])
    dwells = [
        (first + step) * len(ports) + element
        for first, (_, step), element in zip(first_steps, stepped, elements, strict=False)
    ]
    notes, doubts = _ByCause(), _ByCause()
    book = design_ports(site)
    with writing(run), new_survey(run, book, placed_tags, names, ports, steps_dbm) as new:
        for one, name, own in zip(logged, names, dwells, strict=True):
            times_s, doubt = times_alone(one, zone)
            new.add_reads(one.rows(times_s, own))
            notes.add(name, [one.columns] if one.epcs else [])
            doubts.add(name, [doubt, *one.warnings, *_misfits(one, site, ports)])
        for note in notes.messages():
            log.info("%s", note)
        for warning in doubts.messages() + _power_warnings(logged, site) + warnings:
            log.warning("%s", warning)
            new.add_warning(warning)
    placed = np.isfinite(np.concatenate(dwells))
    counts = int(first_steps[-1]) * len(ports), len(placed), len(epcs), int(placed.sum())
    return SurveySummary(run, "hardware", len(paths), ports, *counts)


class _ByCause:
    """Messages that differ only in their numbers are told once, as the first log had it."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._logs: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, name: str, messages: Iterable[str | None]) -> None:
        for message in filter(None, messages):
            cause = re.sub(r"\b\d[\d.,]*\b", "", message)
            self._first.setdefault(cause, message)
            self._logs[cause].append(name)

    def messages(self) -> list[str]:
        return [f"{some(self._logs[cause])}: {first}" for cause, first in self._first.items()]


def _power_warnings(logged: Sequence[ReaderLog], site: Scenario) -> list[str]:
    sent_dbm = np.concatenate([one.power_dbm for one in logged])
    usual_dbm = site.array.power_dbm
    if np.isnan(sent_dbm).all() or np.nanmin(np.abs(sent_dbm - usual_dbm)) <= _SAME_POWER_DB:
        return []
    return [
        f"the log states {np.nanmax(sent_dbm):g} dBm, and the scenario {usual_dbm:g}. The "
        "prediction is for the log's power; --column power= leaves that column out"
    ]


def _check_ports(logged: Sequence[ReaderLog], ports: Sequence[int]) -> list[str]:
    heard = {port for one in logged if one.epcs for port in one.ports or ports}
    if heard.isdisjoint(ports):
        found = f"theirs are {_spoken(sorted(heard))}; see --antennas" if heard else "all are empty"
        raise InputError(f"no log has a read on the ports {_spoken(ports)}: {found}")
    if silent := [port for port in ports if port not in heard]:
        return [f"no log has a read on port {_spoken(silent)}; is --antennas right?"]
    if len(ports) > 1 and all(len(one.ports) < 2 for one in logged):
        return [
            "no log has more than one port, so the others count as misses; join each place's logs"
        ]
    return []


def _spoken(ports: Iterable[int]) -> str:
    return ", ".join(map(str, ports))


def _ports(antennas: Sequence[int] | None, elements: int) -> tuple[int, ...]:
    if antennas is None:
        return tuple(range(1, elements + 1))
    ports = tuple(antennas) if isinstance(antennas, Iterable) else (antennas,)
    if not all(isinstance(port, Integral) and 0 <= int(port) <= MAX_PORT for port in ports):
        raise InputError(f"--antennas: a port is a whole number from 0 to {MAX_PORT}")
    if len(ports) != elements or len(set(ports)) < elements:
        raise InputError(
            f"--antennas {_spoken(ports)}: the scenario has {elements} element(s), and each "
            "needs a port of its own"
        )
    return tuple(map(int, ports))


def _log_paths(logs: str | Path | Iterable[str | Path], tags: object) -> list[Path]:
    given = [logs] if isinstance(logs, str | Path) or not isinstance(logs, Iterable) else list(logs)
    if not all(isinstance(path, str | Path) for path in given):
        raise InputError("logs: expected the name of a file, or several")
    paths: dict[str, Path] = {}
    for path in map(Path, given):
        if (real := os.path.realpath(path)) in paths:
            raise InputError(f"{path}: this log is given twice")
        paths[real] = path
    # `*.csv` takes in the tag list too. On its own, one file may well be both.
    if isinstance(tags, str | Path) and len(paths) > 1 and os.path.realpath(tags) in paths:
        del paths[os.path.realpath(tags)]
        log.info("%s is the tag list, so it is not read as a log", tags)
    if not 1 <= len(paths) <= MAX_LOGS:
        raise InputError(f"a survey takes 1 to {MAX_LOGS:,} logs, not {len(paths):,}")
    return list(paths.values())


def _names(paths: Sequence[Path]) -> list[str]:
    """With their folders only where two files have the same name."""
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    root = os.path.commonpath([os.path.realpath(path.parent) for path in paths])
    return [(path.parent.resolve() / path.name).relative_to(root).as_posix() for path in paths]


def _elements(logged: ReaderLog, ports: Sequence[int]) -> Floats:
    """Each read's element, or NaN if its port is none of theirs."""
    if not logged.ports:
        if logged.epcs and len(ports) > 1:
            raise InputError(
                f"{logged.path}: no column gives the antenna port, and the scenario has "
                f"{len(ports)} elements; name it with --column antenna=HEADER"
            )
        return np.zeros(len(logged.epcs))
    elements = np.full(len(logged.epcs), np.nan)
    for element, port in enumerate(ports):
        elements[logged.antenna == port] = element
    return elements


def _misfits(logged: ReaderLog, site: Scenario, ports: Sequence[int]) -> Iterator[str]:
    """Where a log says otherwise than the scenario."""
    if not logged.epcs:
        yield "it holds no reads, so its tags count as missed"
    if others := [port for port in logged.ports if port not in ports]:
        yield f"reads on port {_spoken(others)} count for no element; see --antennas"
    if logged.ports and np.isnan(logged.antenna).any():
        yield "reads that name no port count for no element"
    frequency_mhz = site.array.frequency_mhz
    if (abs(logged.frequency_hz / 1e6 / frequency_mhz - 1) > _WIDEST_BAND).any():
        yield f"it has reads in another band than the scenario's {frequency_mhz:g} MHz"
