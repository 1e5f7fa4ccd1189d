"""Checking data against a model, with errors that name the place and suggest the remedy."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from reader_ctl.errors import InputError

Model = TypeVar("Model", bound=BaseModel)

_MAX_PROBLEMS = 8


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
