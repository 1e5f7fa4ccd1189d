"""The columns of a log or tag list, found by what their headings mean."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import TypeVar

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.cells import Column, Unfit, is_blank
from reader_ctl.files.documents import suggestion
from reader_ctl.files.headings import Meaning, Role, Stated
from reader_ctl.files.layouts import open_table
from reader_ctl.files.layouts.base import Header, NoKeyColumn, Table, is_epc, plain
from reader_ctl.files.text import MEGABYTE

MAX_TABLE_BYTES = 200 * MEGABYTE

_LONG_HEX = re.compile("[0-9A-Fa-f]{16}")
_UNITS = re.compile(r"(?<![a-z])units?$|(?<![A-Z])Units?$|UNITS?$")
_MOST_NAMED = 20

T = TypeVar("T")


class Columns:
    """A table's candidates for each role. The first role is the key, which every row has.

    A table that `may_be_cut` is a program's, whose last row is left out if it stops short.
    """

    def __init__(
        self,
        source: Path | Table,
        roles: Sequence[Role],
        stated: Mapping[str, Stated],
        may_be_cut: bool = False,
    ) -> None:
        self._roles = roles
        self._stated = stated
        key = roles[0].name
        need = f"{key}; add a row of column names, or name the column with --column {key}=HEADER"
        if key in stated:
            need = f"{stated[key].heading!r}, which --column gives for {key}"
        if isinstance(source, Path):
            place = stated[key].place if key in stated else None
            header = Header(self._judge, need, has_epcs=key == "epc", key_place=place)
            source = open_table(source, header, MAX_TABLE_BYTES)
        self.table = self._with_units(source)
        self.path = source.path
        found = {role: self._meanings(role, self.table.headings) for role in roles}
        for role in roles:
            if (said := stated.get(role.name)) and said.heading and not found[role]:
                if said.place is not None:
                    raise InputError(
                        f"{self.path}: --column {role.name}={said.heading}: its rows have only "
                        f"{len(self.table.headings)} cells"
                    )
                units = f". The units of {role.name}: {', '.join(role.units)}" if role.units else ""
                raise InputError(
                    f"{self.path}: no column is headed {said.heading!r}; "
                    f"{suggestion(said.heading, self.table.headings[:60])}{units}"
                )
        if not found[roles[0]]:
            raise NoKeyColumn(f"{self.path}: no field names {need}")
        cells = self._gather({i for m in found.values() for i, _ in m}, found[roles[0]], may_be_cut)
        if not self.rows and not found[roles[0]][0][1].exact:
            raise NoKeyColumn(f"{self.path}: no header names {need}")
        self.candidates: dict[Role, list[Column]] = {role: [] for role in roles}
        for role, meanings in found.items():
            for i, meaning in meanings:
                said = stated.get(role.name)
                unit = meaning.unit
                column = Column(self.table, role, i, meaning, said, self.rows, cells[i], unit)
                self.candidates[role].append(column)
        self._empty = {i for i, texts in cells.items() if all(map(is_blank, texts))}
        self.taken: dict[Role, Column] = {}
        self.unfit: dict[Column, str] = {}

    def _with_units(self, table: Table) -> Table:
        """A row of units under the header joins the headings."""
        rows = iter(table.rows)
        first = list(islice(rows, 1))
        cells = [cell.strip(" []()") for _, row in first for cell in row]
        has_unit = any(role.unit_named(cell) for cell in cells for role in self._roles[1:])
        keys = self._meanings(self._roles[0], table.headings)[:1]
        has_key = any(not is_blank(cell) for key, _ in keys for cell in cells[key : key + 1])
        if table.mixed or has_key or not has_unit:
            return replace(table, rows=chain(first, rows))
        pairs = zip_longest(table.headings, cells[: len(table.headings)], fillvalue="")
        return replace(
            table, headings=[h if is_blank(u) else f"{h} [{u}]" for h, u in pairs], rows=rows
        )

    def _meanings(self, role: Role, headings: Sequence[str]) -> list[tuple[int, Meaning]]:
        found = []
        if said := self._stated.get(role.name):
            for index in _stated_places(said, headings):
                heading = headings[index]
                own = role.meaning(f"{role.name} {heading}")
                unit = said.unit or (own.unit if own else None)
                words = frozenset(role.words(heading))
                rank = (heading != said.heading,)
                found.append((index, Meaning(rank, unit, words, exact=True, vague=False)))
        else:
            taken = {i for other in self._stated.values() for i in _stated_places(other, headings)}
            for index, heading in enumerate(headings):
                if index not in taken and (meaning := role.meaning(heading)):
                    found.append((index, meaning))
        return sorted(found, key=lambda entry: entry[1].rank)

    def _judge(self, headings: Sequence[str]) -> tuple[int, int] | None:
        if any(_LONG_HEX.search(cell) or is_epc(cell) for cell in headings):  # A row of data.
            return None
        said = self._stated.get(self._roles[0].name)
        if said and said.place is not None:  # Only a header that holds this very number counts.
            is_data = any(is_epc(cell, 4) for cell in headings[said.place : said.place + 1])
            if is_data or said.heading not in headings:
                return None
        if not (keys := self._meanings(self._roles[0], headings)):
            return None
        best = [found[0] for role in self._roles if (found := self._meanings(role, headings))]
        # A title may hold many of the words, but only in one cell.
        weights = {index: 1 + meaning.exact + (not meaning.vague) for index, meaning in best}
        return sum(weights.values()), keys[0][0]

    def _gather(
        self, wanted: set[int], keys: Sequence[tuple[int, Meaning]], may_be_cut: bool
    ) -> dict[int, list[str]]:
        self.rows: list[int] = []
        self.first_cells: Sequence[str] = ()
        self._cut_row = self._skipped = fewest = 0
        is_short = False
        cells: dict[int, list[str]] = {index: [] for index in wanted}
        seen: dict[tuple[type, str], str] = {}  # One object for each text that repeats.
        keyed = [index for index, meaning in keys if meaning.vague == keys[0][1].vague]
        for number, row in self.table.rows:
            if self.table.mixed and not any(i < len(row) and row[i] for i in keyed):
                self._skipped += 1
                continue
            is_short = len(row) < fewest
            fewest = min(fewest or len(row), len(row))
            self.rows.append(number)
            self.first_cells = self.first_cells or row
            if len(seen) > 100_000:
                seen.clear()
            for index, texts in cells.items():
                text = row[index] if index < len(row) else ""
                text = text.strip() if type(text) is str else text
                texts.append(seen.setdefault((type(text), text), text))
        if is_short and may_be_cut and self.table.ends_mid_line:
            self._cut_row = self.rows.pop()
            for texts in cells.values():
                texts.pop()
        return cells

    def usable(self, role: Role, parse: Callable[[Column], T]) -> list[tuple[Column, T]]:
        """Each candidate with values that fit the role, the likeliest first."""
        found: list[tuple[Column, T]] = []
        for column in self.candidates[role]:
            if column.index in self._empty or any(
                c.index == column.index for c in self.taken.values()
            ):
                continue
            try:
                found.append((column, parse(column)))
            except InputError as error:
                if not found and not column.meaning.vague:
                    raise
                self.unfit[column] = str(error).removeprefix(f"{self.path}, ")
            except Unfit as error:
                if column.stated:
                    raise InputError(f"{self.path}, {column.heading}: {error}") from error
                self.unfit[column] = str(error)
        return found

    def take(self, role: Role, parse: Callable[[Column], T]) -> T | None:
        """The values of the role's column. Two that are as likely must agree."""
        if not (found := self.usable(role, parse)):
            return None
        column, values = found[0]
        for rival, others in found[1:]:
            if rival.meaning.rank == column.meaning.rank and not _agree(values, others):
                if not column.meaning.exact and role is not self._roles[0]:
                    return None
                raise InputError(
                    f"{self.path}, row {self.table.header_row}: two columns give {role.name}, "
                    f"{column.heading} and {rival.heading}; remove one, or choose with "
                    f"--column {role.name}=HEADER"
                )
        self.taken[role] = column
        return values

    def require(self, role: Role, remedy: str = "") -> None:
        """Refuse the table if the role's likeliest column was unfit, and no other was taken."""
        for column in self.candidates[role] if role not in self.taken else ():
            if column in self.unfit and not (column.meaning.vague and role is not self._roles[0]):
                raise InputError(f"{self.path}, {self.unfit[column]}{remedy}")

    def summary(self) -> str:
        """Which column was taken for what."""
        return ", ".join(
            f"{role.name} = {c.heading}" + (f" in {c.unit}" if c.unit else "")
            for role in self._roles
            if (c := self.taken.get(role))
        )

    def remarks(self, names_all: bool) -> tuple[list[str], list[str]]:
        """Warnings, and notes of what is left out for a plain reason.

        Unless `names_all`, the notes pass over a column that is like no role's.
        """
        warnings = [doubt for column in self.taken.values() for doubt in column.doubts]
        if self._cut_row:
            warnings.append(f"row {self._cut_row}, the last, is cut off and left out")
        unused, others = [], []
        used = {column.index for column in self.taken.values()}
        for index, heading in enumerate(self.table.headings):
            if index in used or not heading:
                continue
            role = self._likeliest_role(index)
            if _UNITS.search(heading) and index not in self._empty:
                warnings.append(f"the column {heading} is left out: state units in the headings")
            elif role is None:
                others.append(heading)
            elif index in self._empty:
                unused.append(f"{heading} (empty)")
            elif loss := self._loss(index, role):
                warnings.append(f"the column {heading} is left out: {loss}")
            else:
                unused.append(heading)
        if names_all:
            unused += others[:_MOST_NAMED] + ["…"] * (len(others) > _MOST_NAMED)
        notes = [f"not used: {', '.join(unused)}"] if unused else []
        if self._skipped:
            notes.append(
                f"{self._skipped:,} records have no {self._roles[0].name}, and are skipped"
            )
        return warnings, notes

    def _likeliest_role(self, index: int) -> Role | None:
        heading = self.table.headings[index]
        named = (
            role
            for role in self._roles
            if role.resembles
            and any(c.index == index and not c.meaning.vague for c in self.candidates[role])
        )
        resembled = (role for role in self._roles if role.is_resembled_by(heading))
        hinted = (r for r in self._roles if r not in self.taken and r.is_hinted_by(heading))
        return next(chain(named, resembled, hinted), None)

    def _loss(self, index: int, role: Role) -> str | None:
        """Why a column that is like this role's is left out, and the remedy. None if harmless."""
        own = [c for columns in self.candidates.values() for c in columns if c.index == index]
        if role.is_ruled_out_by(self.table.headings[index]) or role.name in self._stated:
            return None
        if own and role in self.taken and not role.strict:
            return None
        why = next((self.unfit[c] for c in own if c in self.unfit), f"it looks like {role.name}")
        if role in self.taken:
            why += f", for which {self.taken[role].heading} is taken"
        unit = f"_{next(iter(role.units))}" if role.units else ""
        if role.strict:  # Most commands that take a tag list have no --column.
            return why if own else f"{why}; to use it, head it {role.name}{unit}"
        return f"{why}; see --column {role.name}=HEADER{':UNIT' if unit else ''}"


def _stated_places(said: Stated, headings: Sequence[str]) -> list[int]:
    """The columns with that heading. If there is none, a number is a column's place."""

    def forms(heading: str) -> Iterator[str]:
        return map(plain, (heading, heading.rpartition(".")[2], heading.partition(" [")[0]))

    wanted = plain(said.heading)
    headed = [i for i, heading in enumerate(headings) if wanted and wanted in forms(heading)]
    if not headed and said.place is not None and said.place < len(headings):
        return [said.place]
    return headed


def _agree(these: object, those: object) -> bool:
    if isinstance(these, np.ndarray) and isinstance(those, np.ndarray):
        return bool(np.allclose(these, those, rtol=1e-5, atol=0.01, equal_nan=True))
    return these == those
