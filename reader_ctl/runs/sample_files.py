"""Samples in files that describe little or nothing of them: raw, NumPy and MATLAB."""

import io
import logging
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.matlab import load_variables
from reader_ctl.files.text import read_bytes
from reader_ctl.gen2.waveform import NdArray

MAX_SAMPLES = 40_000_000
"""Over all channels."""
MAX_CHANNELS = 64
FORMATS = "cf32, cs16, cs8 or cu8 (complex); f32, s16, u16, s8 or u8 (real); npy, mat or sigmf"

_ALIASES = {
    "cfile": "cf32", "fc32": "cf32", "complex64": "cf32", "fc64": "cf64", "complex128": "cf64",
    "sc16": "cs16", "sc8": "cs8", "float32": "f32", "float64": "f64",
    "int16": "s16", "uint16": "u16", "int8": "s8", "uint8": "u8",
}  # fmt: skip
_RAW = re.compile(r"([cr]?)(f32|f64|[siu](?:8|16|32))(_le|_be)?")
_RATE_NAMES = ("fs", "sample_rate", "samplerate", "samp_rate")
_NUMERIC = re.compile(r"double|single|u?int\d+")

log = logging.getLogger(__name__)


class RawFormat(NamedTuple):
    """`paired` values are I and Q in turn."""

    value: np.dtype[Any]
    paired: bool


def raw_format(name: str) -> RawFormat | None:
    """By the names of GNU Radio, SoapySDR, UHD, SigMF and NumPy."""
    if (match := _RAW.fullmatch(_ALIASES.get(name, name))) is None:
        return None
    kind, value, order = match.groups()
    code = f"{'>' if order == '_be' else '<'}{value[0].replace('s', 'i')}{int(value[1:]) // 8}"
    return RawFormat(np.dtype(code), kind == "c")


def check_size(path: Path, samples: int) -> None:
    if not samples:
        raise InputError(f"{path}: it holds no samples")
    if samples > MAX_SAMPLES:
        raise InputError(f"{path}: over the limit of {MAX_SAMPLES:,} samples; cut it into parts")


def read_raw(path: Path, layout: RawFormat) -> NdArray:
    """(1, count)."""
    rails = 1 + layout.paired
    count, spare = divmod(path.stat().st_size, rails * layout.value.itemsize)
    check_size(path, count)
    if spare:
        log.warning("%s: it ends in part of a sample, which is left out", path)
    return _as_channels(path, np.fromfile(path, layout.value, rails * count), layout.paired)


def read_npy(path: Path, paired: bool) -> NdArray:
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header fails in the tokenizer, among other places.
        raise InputError(f"{path}: not a NumPy array of numbers: {error}") from error
    return _as_channels(path, values, paired)


def read_mat(path: Path, variable: str | None, paired: bool) -> tuple[NdArray, float]:
    """The samples, and their rate if a variable such as `fs` states it, else 0."""
    from scipy.io import whosmat

    data = read_bytes(path, 17 * MAX_SAMPLES)  # A complex double takes 16 bytes.
    try:
        with warnings.catch_warnings(action="ignore"):
            listed = whosmat(io.BytesIO(data))
            sizes = {name: math.prod(shape) for name, shape, of in listed if _NUMERIC.fullmatch(of)}
            chosen = _chosen(path, [name for name, size in sizes.items() if size > 1], variable)
            check_size(path, sizes[chosen] // 2 or 1)
            rates = [name for name in sizes if name.lower() in _RATE_NAMES and sizes[name] == 1]
            loaded = load_variables(data, [chosen, *rates])
            rate_hz = float(loaded[rates[0]].real.item()) if rates else 0.0
            return _as_channels(path, loaded[chosen], paired), rate_hz
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(f"{path}: a MATLAB 7.3 file; save it again with -v7") from error
    except Exception as error:  # The library lets whatever a malformed file causes through.
        raise InputError(f"{path}: not a MATLAB file of samples: {error}") from error


def _chosen(path: Path, arrays: list[str], variable: str | None) -> str:
    if variable in arrays or (variable is None and len(arrays) == 1):
        return variable or arrays[0]
    if not arrays:
        raise InputError(f"{path}: it holds no array of numbers outside a struct or a cell")
    raise InputError(f"{path}: its arrays are {', '.join(arrays)}; name one with --variable")


def _as_channels(path: Path, values: NdArray, paired: bool) -> NdArray:
    """(channels, count) of 32 bits, with an integer's full scale as 1."""
    if values.dtype.kind not in "iufc":
        raise InputError(f"{path}: it holds {values.dtype}, not numbers")
    check_size(path, values.size and max(values.size // 2, 1))
    shape = values.shape
    values = np.atleast_2d(np.squeeze(values))
    if values.ndim > 2 or min(values.shape) > MAX_CHANNELS:
        raise InputError(
            f"{path}: an array of {' × '.join(map(str, shape))} is no recording; give a vector, "
            f"or a row or column for each of up to {MAX_CHANNELS} channels"
        )
    rows = values.T if len(values) > values.shape[1] else values
    with np.errstate(all="ignore"):  # What doesn't fit is refused as no sane number.
        samples = np.array(
            rows, np.complex64 if values.dtype.kind == "c" else np.float32, order="C"
        )
    if values.dtype.kind in "iu":
        half = 2.0 ** (8 * values.dtype.itemsize - 1)
        samples -= (half - 0.5) * (values.dtype.kind == "u")
        samples /= half
    if values.dtype.kind != "c" and len(samples) == 2:  # I and Q, side by side.
        samples = np.ascontiguousarray(samples.T).reshape(1, -1)
        paired = True
    if values.dtype.kind != "c" and paired:
        samples = samples[:, : samples.shape[1] // 2 * 2].view(np.complex64)
    check_size(path, samples.size)
    return samples
