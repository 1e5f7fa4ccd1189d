"""What a column's heading means: the role that its words name, and their unit."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property, lru_cache

from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion
from reader_ctl.files.layouts.base import plain

_FILLERS = "tag value data in of the measured reported rfid alien list inventory event payload"
_LONGEST_HEADING = 120
_CAMEL_WORD = re.compile(r"c?dBm?|[kKMG]Hz|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")


@dataclass(frozen=True)
class Meaning:
    """How a heading names a role.

    Attributes:
        rank: The lower, the likelier that this is the role's column.
        exact: Every word is accounted for.
        vague: It names the role only if the values do, too.
        lesser: It has one of the role's lesser words.
    """

    rank: tuple[int, ...]
    unit: str | None
    words: frozenset[str]
    exact: bool
    vague: bool
    lesser: bool = False


@dataclass(frozen=True, eq=False)
class Role:
    """What a column may be for. Words are given apart by spaces, and phrases by commas.

    Attributes:
        names: The phrases that name it, the best first.
        vague: Phrases that may name it, if the heading has no further word.
        neutral: Words that change nothing.
        lesser: Words of a column that will do if there is no better, in groups, the best first.
        never: Words that make it another quantity.
        units: Each unit's spellings.
        strict: Its values can't show a mistake, so a heading with an unknown word is not taken.
        resembles: A pattern for headings that are not passed over in silence.
        hints: The same, but only while the role has no column.
    """

    name: str
    names: str
    vague: str = ""
    neutral: str = ""
    lesser: str = ""
    never: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    strict: bool = False
    resembles: str = ""
    hints: str = ""

    @cached_property
    def _unit_words(self) -> dict[str, str]:
        return {w: unit for unit, more in self.units.items() for w in (plain(unit), *more.split())}

    @cached_property
    def _vocabulary(self) -> frozenset[str]:
        lists = self.names, self.vague, self.neutral, self.lesser, self.never, _FILLERS
        return frozenset(re.findall(r"\w+", " ".join(lists))).union(self._unit_words)

    def unit_named(self, text: str) -> str | None:
        return self._unit_words.get(plain(text.replace("µ", "u").replace("μ", "u")))

    def words(self, heading: str) -> list[str]:
        return _words(heading[:_LONGEST_HEADING], self._vocabulary)

    @lru_cache(4096)  # noqa: B019 (Roles are constants, so none is kept alive by this.)
    def meaning(self, heading: str) -> Meaning | None:
        words = self.words(heading)
        present = frozenset(words)
        if not present.isdisjoint(self.never.split()):
            return None
        # "in" is the inch only at the end.
        units = [w for w in words[:-1] if w != "in"] + words[-1:]
        unit = next((self._unit_words[w] for w in reversed(units) if w in self._unit_words), None)
        harmless = {*self.neutral.split(), *_FILLERS.split(), *self._unit_words}
        exact = present <= self._vocabulary
        groups = enumerate(self.lesser.split(","), 1)
        lesser = max((n for n, group in groups if present.intersection(group.split())), default=0)
        for vague, phrases in enumerate((self.names, self.vague)):
            for order, phrase in enumerate(filter(None, phrases.split(","))):
                needed = set(phrase.split())
                if needed <= present and (not vague or present - needed <= harmless):
                    rank = vague, not exact, lesser, order, unit is None
                    if exact or not self.strict:
                        return Meaning(rank, unit, present, exact, bool(vague), bool(lesser))
        return None

    @lru_cache(4096)  # noqa: B019
    def is_resembled_by(self, heading: str) -> bool:
        """True of a misspelling, too."""
        if not self.resembles:
            return False
        words = self.words(heading)
        names = [name for name in re.findall(r"\w+", self.names) if len(name) > 3]
        return bool(re.search(self.resembles, " ".join(words))) or any(
            get_close_matches(word, names, cutoff=0.8)
            for word in words
            if word not in self._vocabulary
        )

    def is_hinted_by(self, heading: str) -> bool:
        return bool(self.hints and re.search(self.hints, " ".join(self.words(heading))))

    def is_ruled_out_by(self, heading: str) -> bool:
        return not set(self.words(heading)).isdisjoint(self.never.split())


@dataclass(frozen=True)
class Stated:
    """What the user says of a role. With no heading, the role is left out."""

    heading: str
    unit: str | None

    @property
    def place(self) -> int | None:
        """From 0, if the heading may be a column's number."""
        is_number = re.fullmatch("[1-9][0-9]{0,3}", self.heading)
        return int(self.heading) - 1 if is_number else None


def parse_stated(options: Iterable[str], roles: Sequence[Role]) -> dict[str, Stated]:
    """Each option is ROLE=HEADER[:UNIT] or ROLE=NUMBER[:UNIT]."""
    stated = {}
    for option in options:
        name, equals, heading = (part.strip() for part in option.partition("="))
        if not equals:
            raise InputError(f"--column {option}: write ROLE=HEADER[:UNIT], as in phase=Angle:rad")
        named = [r for r in roles if r.name == name.lower()]
        named += [r for r in roles if (m := r.meaning(name)) and m.exact]
        if not named:
            known = suggestion(name.lower(), (role.name for role in roles))
            raise InputError(f"--column {option}: there is no such role; {known}")
        role, (start, colon, end) = named[0], heading.rpartition(":")
        if role.name in stated:
            raise InputError(f"--column {option}: {role.name} is given twice")
        unit = role.unit_named(end) if colon else None
        stated[role.name] = Stated(start.strip() if unit else heading, unit)
    return stated


@lru_cache(4096)
def _words(heading: str, vocabulary: frozenset[str]) -> list[str]:
    """Letter case is only a hint, so that PEAKRSSI reads as peakRssi does."""
    spelt = heading.replace("°", " deg ").replace("µ", "u").replace("μ", "u")
    words = []
    for chunk in re.findall(r"[^\W_]+", spelt):
        if known := _segmented(chunk.lower(), vocabulary):
            words += known
        else:
            for part in map(str.lower, _CAMEL_WORD.findall(chunk)):
                words += _segmented(part, vocabulary) or [part]
    return words


def _segmented(text: str, vocabulary: frozenset[str]) -> list[str] | None:
    """The fewest known words that spell `text`."""
    best: dict[int, list[str]] = {0: []}
    for start in range(len(text)):
        for end in range(start + 1, len(text) + 1) if start in best else ():
            if text[start:end] in vocabulary:
                words = [*best[start], text[start:end]]
                best[end] = min(best.get(end, words), words, key=len)
    return best.get(len(text))
