"""Recordings of samples: SigMF out and in, and telling which format a file has."""

import math
import warnings
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.documents import read_json
from reader_ctl.files.output import replacing
from reader_ctl.files.text import MEGABYTE
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.runs.sample_files import (
    FORMATS,
    MAX_CHANNELS,
    check_size,
    raw_format,
    read_mat,
    read_npy,
    read_raw,
)

RATE_RANGE_HZ = (1e5, 1e8)

_SIGMF = ("sigmf", "sigmf-meta", "sigmf-data")
_TONES_KEY = "reader_ctl:tones_hz"
_MAX_TONES = 32


@dataclass(frozen=True, eq=False)
class Recording:
    """`samples` is (channels, count). The rest is known only of our own recordings.

    Attributes:
        tones_hz: Those sent beside the carrier, in recordings from before the users had frames.
        sent: Each element's samples during the burst and, as a last row, the commands' envelope.
    """

    samples: NdArray
    rate_hz: float
    tones_hz: tuple[float, ...] = ()
    sent: NdArray | None = None


def save_recording(
    stem: Path, recording: Recording, frequency_hz: float, start_s: float, description: str
) -> None:
    """Write a SigMF pair of 16-bit samples, with 1 as full scale, and another for what was sent."""
    from sigmf import SigMFFile

    if recording.sent is not None:
        sent = Recording(recording.sent, recording.rate_hz)
        about = "What each element sent and, as the last channel, the commands' envelope."
        save_recording(_sent_path(stem), sent, frequency_hz, start_s, about)
    rails = np.ascontiguousarray(recording.samples.T, np.complex64).view(np.float32)
    start = datetime.fromtimestamp(start_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    described = SigMFFile(
        global_info={
            "core:datatype": "ci16_le",
            "core:sample_rate": recording.rate_hz,
            "core:num_channels": len(recording.samples),
            "core:description": description,
            "core:recorder": "reader-ctl",
        }
    )
    described.add_capture(0, {"core:frequency": frequency_hz, "core:datetime": start})
    with replacing(stem.with_suffix(".sigmf-data")) as scratch:
        scratch.write_bytes(np.rint(rails * 2**15).clip(-(2**15), 2**15 - 1).astype("<i2").data)
    with replacing(stem.with_suffix(".sigmf-meta")) as scratch:
        scratch.write_text(described.dumps(), encoding="utf-8")


def _sent_path(capture: Path) -> Path:
    return capture.parent / "sent" / capture.name


def load_recording(
    path: Path, rate_hz: float | None = None, kind: str | None = None, variable: str | None = None
) -> Recording:
    """`kind` overrides the file's extension, and `rate_hz` the rate that it states."""
    if not path.is_file():
        raise InputError(f"{path}: {'this is a folder' if path.is_dir() else 'no such file'}")
    kind = kind and kind.strip().lower().lstrip(".")
    if kind and not (raw_format(kind) or kind in ("npy", "mat", *_SIGMF)):
        raise InputError(f"--format {kind}: the formats are {FORMATS}")
    kind = kind or path.suffix.lower().lstrip(".")
    try:
        recording = _read(path, kind, variable)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if rate_hz is None and not (rate_hz := recording.rate_hz):
        raise InputError(f"{path}: the file does not state its sample rate; add --sample-rate HZ")
    least_hz, most_hz = RATE_RANGE_HZ
    if not least_hz <= rate_hz <= most_hz:
        raise InputError(
            f"{path}: the sample rate is {rate_hz:g} Hz, and must be {least_hz:g} to {most_hz:g}"
        )
    rails = recording.samples.view(np.float32)
    if not max(rails.max(), -rails.min()) < 1e12:
        raise InputError(f"{path}: some samples are no sane numbers; is it really {kind}?")
    return replace(recording, rate_hz=rate_hz)


def _read(path: Path, kind: str, variable: str | None) -> Recording:
    with path.open("rb") as file:
        head = file.read(6)
    layout = raw_format(kind)
    paired = bool(layout and layout.paired)
    if head == b"MATLAB" or kind == "mat":
        return Recording(*read_mat(path, variable, paired))
    if variable:
        raise InputError(f"{path}: --variable is for MATLAB files")
    if head == b"\x93NUMPY" or kind == "npy":
        return Recording(read_npy(path, paired), 0)
    if layout:
        return Recording(read_raw(path, layout), 0)
    if kind in _SIGMF:
        return _with_sent(_sigmf(path), _sent_path(path))
    raise InputError(
        f"{path}: a recording's name ends in its format, or --format gives it: {FORMATS}"
    )


def _with_sent(recording: Recording, path: Path) -> Recording:
    if not path.is_file():
        return recording
    sent = _sigmf(path).samples
    channels, count = recording.samples.shape
    if len(sent) != channels + 1 or not 0 < sent.shape[1] <= count:
        raise InputError(f"{path}: this is not what was sent during the capture of the same name")
    return replace(recording, sent=sent)


def _sigmf(path: Path) -> Recording:
    from sigmf import sigmffile

    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() == ".sigmf":
                check_size(path, path.stat().st_size // 16)
                file = sigmffile.fromarchive(path, skip_checksum=True)
            else:
                meta = path.with_suffix(".sigmf-meta")
                described = read_json(meta, 50 * MEGABYTE)
                data = sigmffile.get_dataset_filename_from_metadata(meta, described)
                if data is None:
                    raise InputError(f"{meta}: its samples, {meta.stem}.sigmf-data, are missing")
                check_size(data, data.stat().st_size // 16)
                file = sigmffile.SigMFFile(described, data, skip_checksum=True)
            stated = file.get_global_info()
            channels = stated.get("core:num_channels", 1)
            if not 1 <= channels <= MAX_CHANNELS:
                raise InputError(f"{path}: core:num_channels must be 1 to {MAX_CHANNELS}")
            check_size(path, file.sample_count * channels)
            samples = np.ascontiguousarray(file.read_samples().reshape(-1, channels).T)
            tones_hz = tuple(map(float, stated.get(_TONES_KEY, ())))
            if len(tones_hz) > _MAX_TONES or not all(map(math.isfinite, tones_hz)):
                raise InputError(f"{path}: {_TONES_KEY} must be at most {_MAX_TONES} numbers")
            return Recording(samples, float(stated.get("core:sample_rate", 0)), tones_hz)
    except InputError:
        raise
    except Exception as error:  # The library lets whatever a malformed file causes through.
        raise InputError(f"{path}: not valid SigMF: {type(error).__name__}: {error}") from error
