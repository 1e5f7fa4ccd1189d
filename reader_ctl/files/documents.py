"""TOML and JSON files, and errors about them that name the place and suggest the remedy."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from reader_ctl.errors import InputError
from reader_ctl.files.text import MEGABYTE, read_text
from reader_ctl.model.validation import suggestion as suggestion
from reader_ctl.model.validation import validate as validate

# Neither form is valid TOML, so mending it changes no valid file. "1,000" stays an error,
# because it could mean either one or a thousand.
_DECIMAL_COMMA = re.compile(
    r"^([ \t]*\w+[ \t]*=[ \t]*[-+]?(?:0|\d+(?!,\d{3}\b))),(\d+[ \t]*(?:#.*)?)$", re.M
)
_CAPITAL_TRUTH = re.compile(r"^([ \t]*\w+[ \t]*=[ \t]*)(true|false)\b", re.M | re.I)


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
    if type(data["format"]) is not int or data["format"] < 1:
        raise InputError(f"{source}: format: expected a whole number, such as {version}")
    if data["format"] > version:
        raise InputError(
            f"{source}: {kind} format {data['format']!r}, but this release reads up to "
            f"format {version}; upgrade reader-ctl"
        )
