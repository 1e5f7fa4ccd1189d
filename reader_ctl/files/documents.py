"""TOML and JSON files, and errors about them that name the place and suggest the remedy."""

import json
import re
import tomllib
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from reader_ctl.errors import InputError
from reader_ctl.files.text import MEGABYTE, read_text

Model = TypeVar("Model", bound=BaseModel)

# Neither form is valid TOML, so mending it changes no valid file. "1,000" stays an error,
# because it could mean either one or a thousand.
_DECIMAL_COMMA = re.compile(
    r"^([ \t]*\w+[ \t]*=[ \t]*[-+]?(?:0|\d+(?!,\d{3}\b))),(\d+[ \t]*(?:#.*)?)$", re.M
)
_CAPITAL_TRUTH = re.compile(r"^([ \t]*\w+[ \t]*=[ \t]*)(true|false)\b", re.M | re.I)
_MAX_PROBLEMS = 8


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, with keys in lower case."""
    text = read_text(path, MEGABYTE).replace("\u00a0", " ").replace("\u2212", "-")
    text = _DECIMAL_COMMA.sub(r"\1.\2", text)
    text = _CAPITAL_TRUTH.sub(lambda match: match[1] + match[2].lower(), text)
    try:
        return dict(_lower_keys(path, tomllib.loads(text)))
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        culprit = text.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
        raise InputError(f"{path}: not valid TOML: {error}: {culprit}".rstrip(": ")) from error


def _lower_keys(path: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(path, item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise ValueError(f"{key} is given twice, in different letter case")
        lowered[key.lower()] = _lower_keys(path, item)
    return lowered


def read_json(path: Path, max_bytes: int) -> Any:
    text = read_text(path, max_bytes)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; for a scenario, run `design` first" if path.suffix.lower() == ".toml" else ""
        raise InputError(f"{path}: not valid JSON: {error}{hint}") from error


def check_format(data: Any, kind: str, version: int, source: object) -> None:
    """Refuse a document that is of another kind, or newer than this release."""
    if not isinstance(data, dict) or "format" not in data or data.get("kind", kind) != kind:
        raise InputError(f"{source}: this is not a {kind} file")
    if type(data["format"]) is not int:
        raise InputError(f"{source}: format: expected a whole number, such as {version}")
    if data["format"] != version:
        raise InputError(
            f"{source}: {kind} format {data['format']!r}, but this release reads format "
            f"{version}; upgrade reader-ctl"
        )


def validate(model: type[Model], data: Any, source: object, table: str = "") -> Model:
    """`data` as `model`. `table` says where in `source` the data stands."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling comes first.
        problems = sorted(error.errors(), key=lambda p: p["type"] != "extra_forbidden")
        lines = [f"{source}: {_describe(model, p, table)}" for p in problems[:_MAX_PROBLEMS]]
        raise InputError("\n".join(lines)) from error


def suggestion(word: str, known: Iterable[str]) -> str:
    """The likeliest meant of `known`, or else all of them, as the end of a message."""
    names = list(known)
    close = [name for name in names if name.startswith(word + "_")]
    close = close or get_close_matches(word, names, n=1)
    return f"did you mean {close[0]}?" if close else f"expected one of: {', '.join(names)}"


def _describe(model: type[BaseModel], problem: ErrorDetails, table: str) -> str:
    path = problem["loc"]
    place = (table + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path)).lstrip(".")
    if problem["type"] == "extra_forbidden":
        for key in path[:-1]:
            if isinstance(key, str) and key in model.model_fields:
                model = next(_models_in(model.model_fields[key].annotation), model)
        return f"{place}: unknown key; {suggestion(str(path[-1]), model.model_fields)}"
    if problem["type"] == "missing":
        return f"{place}: missing"
    if problem["type"] == "tuple_type" and isinstance(problem["input"], dict):
        return f"{place}: this is a list of tables; head each one [[{place}]]"
    cause = problem["msg"].removeprefix("Value error, ").replace("valid tuple", "list")
    if not isinstance(problem["input"], dict | list):
        cause += f" (got {str(problem['input'])[:60]})"
    return f"{place}: {cause}" if place else cause


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
