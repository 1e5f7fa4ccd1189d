"""Checking the plain arguments of the public functions: paths, switches, text and callbacks."""

import inspect
import os
from collections.abc import Callable
from functools import wraps
from numbers import Integral
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, get_args

import numpy as np

from reader_ctl.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Raise InputError for such an argument of a wrong type. The function checks the others."""
    parameters = inspect.signature(function).parameters

    @wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name, value in (dict(zip(parameters, args, strict=False)) | keywords).items():
            if name in parameters and (expected := _expected(parameters[name], value)):
                shown = repr(value) if isinstance(value, str) else type(value).__name__
                raise InputError(f"{function.__name__}: {name} takes {expected}, not {shown}")
        return function(*args, **keywords)

    return call


def as_path(value: object, expected: str) -> Path:
    """For an argument that could also have been an object, and is not."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"expected {expected}, not {type(value).__name__}")
    return Path(value)


def _expected(parameter: inspect.Parameter, value: Any) -> str | None:
    """What the parameter takes, if the value is something else."""
    kinds = set(get_args(parameter.annotation)) - {type(None)}
    if value is parameter.default:
        return None
    if parameter.annotation is bool:  # transmit="no" must not count as true.
        is_switch = value is None or (isinstance(value, Integral | np.bool_) and value in (0, 1))
        return None if is_switch else "True or False"
    if parameter.name == "progress":
        return None if callable(value) or value is False else "a function of two numbers"
    if kinds == {str, Path}:
        return None if isinstance(value, str | os.PathLike) else "a path"
    if parameter.annotation == str | None:
        return None if isinstance(value, str) else "text"
    return None
