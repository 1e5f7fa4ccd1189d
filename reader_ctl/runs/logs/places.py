"""Which of a tag list's places holds in which log."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from reader_ctl.errors import InputError
from reader_ctl.files.tags import MAX_TAGS, ListedTag
from reader_ctl.model.tags import Tag


def some(names: Sequence[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def tags_by_log(
    listed: Sequence[ListedTag], paths: Sequence[Path], source: str | Path, whole: bool = True
) -> tuple[list[tuple[Tag, int | None]], list[str]]:
    """Each place with the number of its log, or with None if it holds for all; and warnings.

    A list that is meant to be `whole` should have a row for every log.
    """
    known = _LogNames(paths)
    places: dict[tuple[str, int | None], Tag] = {}
    absent: list[str] = []
    for row in listed:
        numbers: Sequence[int | None] = known.meant_by(row.log) if row.log else [None]
        if len(numbers) > 1:
            raise InputError(
                f"{source}, row {row.row}: {row.log} could be any of {len(numbers)} logs; "
                "write it with its folder and ending"
            )
        if not numbers:
            absent.append(row.log)
        elif places.setdefault((row.tag.epc, numbers[0]), row.tag).position_m != row.tag.position_m:
            raise InputError(
                f"{source}, row {row.row}: {row.tag.epc} is listed earlier at another place"
            )
    absent = list(dict.fromkeys(absent))
    if absent and not places:
        raise InputError(f"{source}: its log column names none of these logs, but {some(absent)}")
    # A moved tag's row with no log is its place in all other logs.
    for epc in dict.fromkeys(epc for epc, number in places if number is not None):
        if usual := places.pop((epc, None), None):
            for number in range(len(paths)):
                places.setdefault((epc, number), usual)
        if len(places) > MAX_TAGS:
            raise InputError(f"{source}: more than the limit of {MAX_TAGS:,} places of tags")
    warnings = []
    if absent:
        warnings.append(
            f"{Path(source).name} has places for logs that are not given: {some(absent)}"
        )
    covered = {number for _, number in places}
    bare = [path.name for number, path in enumerate(paths) if number not in covered]
    if whole and bare and any(row.log for row in listed):
        warnings.append(f"{Path(source).name} has no row for {some(bare)}")
    return [(tag, number) for (_, number), tag in places.items()], warnings


class _LogNames:
    """A tag list may name a log with or without its folders and ending, in any letter case."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._numbers: defaultdict[tuple[str, ...], list[int]] = defaultdict(list)
        for number, path in enumerate(paths):
            *folders, name = _parts(str(path.absolute()))
            for last in {name, PurePosixPath(name).stem}:
                for start in range(len(folders) + 1):
                    self._numbers[(*folders[start:], last)].append(number)

    def meant_by(self, written: str) -> list[int]:
        parts = _parts(written)
        tails = (parts[start:] for start in range(len(parts)))
        return next((self._numbers[tail] for tail in tails if tail in self._numbers), [])


def _parts(path: str) -> tuple[str, ...]:
    return PurePosixPath(path.replace("\\", "/").casefold()).parts
