"""Weights in NumPy's and MATLAB's files."""

import io
import logging
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.matlab import load_variables
from reader_ctl.files.text import MEGABYTE, read_bytes
from reader_ctl.model.beams import Beams

ARRAY_ENDINGS = (".npz", ".npy", ".mat")
_MAX_BYTES = 100 * MEGABYTE

log = logging.getLogger(__name__)


def write_arrays(path: Path, beams: Beams, convention: str) -> None:
    arrays: dict[str, Any] = {
        "sensing": beams.sensing,
        "comm": beams.comm,
        "convention": convention,
    }
    with path.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(file, arrays)


def read_arrays(path: Path) -> tuple[Any, Any]:
    """`sensing`, and `comm` or None. A file's only matrix counts as `sensing`."""
    data = read_bytes(path, _MAX_BYTES)
    try:
        named = _matlab(data) if path.suffix.lower() == ".mat" else _numpy(data)
    except NotImplementedError as error:
        raise InputError(f"{path}: this is a v7.3 file; save it with -v7") from error
    except Exception as error:  # The libraries let whatever a malformed file causes through.
        raise InputError(f"{path}: cannot be read as arrays of numbers: {error}") from error
    arrays = {name.lower(): array for name, array in named.items() if array.dtype.kind in "iufc"}
    matrices = [name for name, array in arrays.items() if array.size > 1 and name != "comm"]
    if "sensing" not in arrays and len(matrices) != 1:
        raise InputError(
            f"{path}: has no array named sensing; it has: {', '.join(named) or 'nothing'}"
        )
    if others := [name for name in matrices if name != "sensing"]:
        fate = "is ignored" if "sensing" in arrays else "was taken for sensing"
        log.warning("%s: %s %s; the names are sensing and comm", path, ", ".join(others), fate)
    return arrays["sensing" if "sensing" in arrays else matrices[0]], arrays.get("comm")


def _check_size(unpacked_bytes: float) -> None:
    if unpacked_bytes > _MAX_BYTES:
        raise ValueError(f"unpacked, it is over the limit of {_MAX_BYTES // MEGABYTE} MB")


def _numpy(data: bytes) -> dict[str, Any]:
    if data.startswith(b"\x93NUMPY"):
        return {"sensing": np.load(io.BytesIO(data), allow_pickle=False)}
    _check_size(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    members = np.load(io.BytesIO(data), allow_pickle=False)
    return {name: np.asarray(member) for name, member in members.items()}


def _matlab(data: bytes) -> dict[str, Any]:
    from scipy.io import whosmat

    listed = whosmat(io.BytesIO(data))
    _check_size(sum(16 * math.prod(shape) for _, shape, _ in listed))
    names = [name for name, _, kind in listed if kind not in ("cell", "struct", "sparse", "object")]
    loaded = load_variables(data, names)
    return {name: np.asarray(loaded.get(name)) for name, *_ in listed}
