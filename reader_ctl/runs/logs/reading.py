"""The reads in a log, from whichever columns give them."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import filterfalse
from pathlib import Path

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.cells import Column, Unfit, is_blank
from reader_ctl.files.columns import Columns
from reader_ctl.files.epcs import EPC, take_epcs
from reader_ctl.files.headings import Stated
from reader_ctl.files.layouts.base import NoKeyColumn, is_epc
from reader_ctl.files.times import Stamp, parse_stamp
from reader_ctl.model.units import Bools, Floats
from reader_ctl.runs.logs import quantities, roles
from reader_ctl.runs.logs.roles import ANTENNA, DATE, LOG_ROLES, TIME
from reader_ctl.runs.records import ReadRow

MAX_READS = 3_000_000

Listed = Callable[[], Iterable[str]]

_SHORT_COUNT = re.compile(r"\d{0,8}([.,]\d{0,4})?")


@dataclass(frozen=True, eq=False)
class ReaderLog:
    """An entry per read, which is NaN or None where the log doesn't tell.

    Attributes:
        channel: The index in the reader's hop table, where the log gives no frequency.
        columns: Which column was taken for what.
        phase_guess: The header, and the phase's heading and unit, if only its values told that.
    """

    path: Path
    epcs: list[str]
    stamps: list[Stamp | None]
    antenna: Floats
    rssi_dbm: Floats
    phase_deg: Floats
    frequency_hz: Floats
    channel: Floats
    power_dbm: Floats
    columns: str
    warnings: list[str]
    phase_guess: tuple[tuple[str, ...], Stated] | None

    @property
    def ports(self) -> list[int]:
        return [int(port) for port in np.unique(self.antenna[~np.isnan(self.antenna)])]

    def rows(
        self, times_s: Floats, dwells: Floats, wanted: Bools | slice = slice(None)
    ) -> Iterator[ReadRow]:
        measured = self.rssi_dbm, self.phase_deg, self.frequency_hz, self.antenna, self.channel
        numbers = times_s, dwells, *measured
        epcs = np.array(self.epcs, object)
        return zip(*(values[wanted].tolist() for values in (epcs, *numbers)), strict=True)


def read_log(
    path: Path, stated: Mapping[str, Stated], needs_time: bool, listed: Listed = tuple
) -> ReaderLog:
    """`listed` is asked for the listed tags' EPCs if the log has none."""
    try:
        columns = Columns(path, LOG_ROLES, stated, may_be_cut=True)
        epcs = take_epcs(columns)
    except NoKeyColumn as refusal:
        columns, epcs = _of_the_listed_tag(path, stated, listed, refusal)
    stamps = _take_stamps(columns, needs_time)
    antenna, rssi_dbm, phase_deg, frequency_hz, power_dbm, counts = (
        np.full(len(epcs), np.nan) if (values := columns.take(role, parse)) is None else values
        for role, parse in (
            (ANTENNA, quantities.ports),
            (roles.RSSI, quantities.rssi_dbm),
            (roles.PHASE, quantities.phase_deg),
            (roles.FREQUENCY, quantities.frequency_hz),
            (roles.POWER, _or_unfit(quantities.power_dbm)),
            (roles.COUNT, _or_unfit(Column.numbers)),
        )
    )
    channel = _take_channels(columns)
    summary = columns.summary()
    warnings, notes = columns.remarks(names_all=True)
    if EPC not in columns.taken and epcs:
        warnings.append(f"it has no EPCs, so all of its reads count for the listed tag, {epcs[0]}")
    named = [c for c in columns.candidates[ANTENNA] if c.meaning.exact and len(set(c.cells)) > 1]
    if named and ANTENNA not in columns.taken:
        warnings.append(
            f"the antennas under {named[0].heading} are merged; number them to tell them apart"
        )
    if (counts > 1).any():
        warnings.append(
            f"by {columns.taken[roles.COUNT].heading}, a row may stand for several reads, but it "
            "counts as one"
        )
    for column in columns.candidates[roles.READER][:1]:
        if len(readers := sorted(set(column.cells) - {""})) > 1:
            warnings.append(
                f"{column.heading} names {len(readers)} readers, such as {readers[0][:40]} and "
                f"{readers[1][:40]}, whose ports are not told apart; split the log by reader"
            )
    measured = antenna, rssi_dbm, phase_deg, frequency_hz, channel, power_dbm
    phase = columns.taken.get(roles.PHASE)
    guess = None
    if phase and not phase.meaning.unit:
        guess = tuple(columns.table.headings), Stated(phase.heading, phase.unit)
    return ReaderLog(path, epcs, stamps, *measured, "; ".join([summary, *notes]), warnings, guess)


def _of_the_listed_tag(
    path: Path, stated: Mapping[str, Stated], listed: Listed, refusal: NoKeyColumn
) -> tuple[Columns, list[str]]:
    """A log of one tag's reads, with no EPC in any column. Otherwise `refusal` stands."""
    others = [role for role in LOG_ROLES if role is not roles.RSSI]
    try:
        columns = Columns(path, [roles.RSSI, *others], stated, may_be_cut=True)
    except InputError:
        raise refusal from None
    if EPC.name in stated or any(map(is_epc, columns.first_cells)):
        raise refusal
    if len(epcs := set(listed())) != 1:
        raise InputError(
            f"{path}: no column gives the EPC. Such a log is taken to be of one tag, but "
            f"{len(epcs)} are listed; list only that tag, or see --column epc=HEADER"
        )
    return columns, [*epcs] * len(columns.rows)


def _take_channels(columns: Columns) -> Floats:
    for column in () if roles.FREQUENCY in columns.taken else columns.candidates[roles.FREQUENCY]:
        if column in columns.unfit:
            with suppress(Unfit, InputError):
                return quantities.channel_index(column)
    return np.full(len(columns.rows), np.nan)


def read_logs(
    paths: Sequence[Path], stated: Mapping[str, Stated], listed: Listed
) -> list[ReaderLog]:
    """Logs with one header get one unit of phase: that of a tag at rest may lie in any's range."""
    logs = []
    reads = 0
    for path in paths:
        logs.append(read_log(path, stated, False, listed))
        if (reads := reads + len(logs[-1].epcs)) > MAX_READS:
            raise InputError(f"{path}: with this log there are over {MAX_READS:,} reads, the limit")
    guesses = [log.phase_guess for log in logs if log.phase_guess]
    widest = dict(sorted(guesses, key=lambda guess: quantities.TURNS[guess[1].unit or "deg"]))
    for number, log in enumerate(logs):
        if log.phase_guess and (unit := widest[log.phase_guess[0]]) != log.phase_guess[1]:
            logs[number] = read_log(log.path, {**stated, "phase": unit}, False, listed)
    if any((abs(log.phase_deg) > quantities.NARROW_DEG).any() for log in logs):
        for log in logs:
            log.warnings[:] = [w for w in log.warnings if quantities.NARROW_PHASE not in w]
    return logs


def _or_unfit(parse: Callable[[Column], Floats]) -> Callable[[Column], Floats]:
    """A column that goes into no read is no reason to refuse a log."""

    def lenient(column: Column) -> Floats:
        try:
            return parse(column)
        except InputError as error:
            raise Unfit(str(error)) from error

    return lenient


def _take_stamps(columns: Columns, needed: bool) -> list[Stamp | None]:
    date = next(iter(columns.candidates[DATE]), None)
    parse = partial(_stamps, date=date, needed=needed)
    if not (found := columns.usable(TIME, parse)):
        if needed and columns.rows:
            columns.require(TIME, "; see --column time=HEADER:UNIT")
            raise InputError(
                f"{columns.path}: no column gives the reads' times; name it with --column "
                "time=HEADER, or use `survey`, which needs none"
            )
        return [None] * len(columns.rows)
    column, stamps = found[0]
    for rival, others in found[1:]:
        if _is_more_the_reads_own(rival, column):
            column, stamps = rival, others
    columns.taken[TIME] = column
    if date and _is_time_of_day(column):
        columns.taken[DATE] = date
    return stamps


def _is_more_the_reads_own(rival: Column, column: Column) -> bool:
    """A batch's time is shared by many reads, or stands in the record that holds them."""
    own, its = len(set(column.cells)), len(set(rival.cells))
    is_inner = rival.table.mixed and rival.heading.count(".") > column.heading.count(".")
    if is_inner and its >= own and not rival.meaning.lesser:
        return True
    return its >= 2 * own and rival.meaning.exact and (own == 1 or not rival.meaning.lesser)


def _is_time_of_day(column: Column) -> bool:
    return bool(re.match(r"'?\d\d?:\d\d", next(filterfalse(is_blank, column.cells))))


def _stamps(column: Column, date: Column | None, needed: bool) -> list[Stamp | None]:
    column.unit = column.stated.unit if column.stated else None  # Or a number's size tells it.
    if all(cell.endswith("T00:00:00") for cell in column.cells):  # A workbook's dates.
        raise Unfit("it has dates, but no times of day")
    if column.meaning.unit and not column.unit and all(map(_SHORT_COUNT.fullmatch, column.cells)):
        raise Unfit(f"it counts {column.meaning.unit}, but not from 1970")  # Nor is it serial days.

    def stamp(written: str) -> Stamp | None:
        try:
            return parse_stamp(written, column.unit) if needed or not is_blank(written) else None
        except ValueError as error:
            raise ValueError(f"the time {written[:40]!r} cannot be read: {error}") from error

    if not (date and _is_time_of_day(column)):
        return column.parsed(stamp)
    days = (cell.removesuffix("T00:00:00") for cell in date.cells)  # As a workbook has them.
    joined = [time and f"{day} {time}" for day, time in zip(days, column.cells, strict=True)]
    return replace(column, cells=joined).parsed(stamp)
