"""The channel file: a NumPy .npz of channels to tags' places, and to users who may move."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.inputs import note_input
from reader_ctl.files.output import claim, replacing
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.arguments import checked
from reader_ctl.model.array import MAX_ELEMENTS
from reader_ctl.model.channel_table import MAX_CHANNELS, MAX_POINTS, ChannelTable, Tabulated
from reader_ctl.model.scenario import MAX_USERS
from reader_ctl.model.units import Complexes, Floats

FORMAT = 1
_MAX_BYTES = 100 * MEGABYTE
_SHAPES = {
    "frequency_mhz": "",
    "tag_points_m": "T3",
    "tag_channels": "TM",
    "user_times_s": "K",
    "user_points_m": "KU3",
    "user_channels": "KUM",
}


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """For T points, M elements, and U users in K states. Each state lasts until the next's time."""

    frequency_mhz: float
    tag_points_m: Floats
    tag_channels: Complexes
    user_times_s: Floats
    user_points_m: Floats
    user_channels: Complexes

    def table(self) -> ChannelTable:
        """What a scenario may know: the tags, and the users' first state."""
        tags = Tabulated(self.tag_points_m, self.tag_channels)
        users = Tabulated(self.user_points_m[0], self.user_channels[0])
        return ChannelTable.of(self.frequency_mhz, tags, users)

    @checked
    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write the file. An existing one is kept unless `force`."""
        claim(Path(path), force, kind="channel file")
        with replacing(Path(path)) as scratch, scratch.open("wb") as file:
            np.savez_compressed(
                file, format=FORMAT, **{name: getattr(self, name) for name in _SHAPES}
            )


def load_channels(path: str | Path) -> ChannelFile:
    """Read a channel file. One with no users may leave their three arrays out."""
    arrays = _read_arrays(Path(path))
    version = arrays.pop("format", np.array(FORMAT))
    if version.size != 1 or version.dtype.kind not in "iuf" or not version.item() >= 1:
        raise InputError(f"{path}: format: expected one whole number, from 1 up")
    if version.item() > FORMAT:
        raise InputError(
            f"{path}: has format {version.item():g}, and this reader-ctl reads up to {FORMAT}; "
            "upgrade it"
        )
    if not any(name.startswith("user_") for name in arrays) and "tag_channels" in arrays:
        arrays["user_times_s"], arrays["user_points_m"] = np.zeros(1), np.zeros((1, 0, 3))
        arrays["user_channels"] = np.zeros((1, 0, *arrays["tag_channels"].shape[-1:]), complex)
    if "frequency_mhz" in arrays:
        arrays["frequency_mhz"] = arrays["frequency_mhz"].squeeze()
    sizes = {"3": 3}
    for name in _SHAPES:
        if fault := _fault(name, arrays.get(name), sizes):
            raise InputError(f"{path}: {name}: {fault}")
    for what, count, least, most in (
        ("points", sizes["T"], 1, MAX_POINTS),
        ("elements", sizes["M"], 1, MAX_ELEMENTS),
        ("channels (points × elements)", sizes["T"] * sizes["M"], 1, MAX_CHANNELS),
        ("users", sizes["U"], 0, MAX_USERS),
        ("states of the users", sizes["K"], 1, MAX_POINTS),
    ):
        if not least <= count <= most:
            raise InputError(f"{path}: {count:,} {what}; a channel file has {least} to {most:,}")
    typed: dict[str, Any] = {
        name: array.astype(complex if name.endswith("channels") else float)
        for name, array in arrays.items()
    }
    return ChannelFile(float(typed.pop("frequency_mhz")), **typed)


def _read_arrays(path: Path) -> dict[str, Any]:
    arrays = {}
    name = ""
    note_input(path)
    try:
        with zipfile.ZipFile(path) as archive:
            members = {m.filename.lower().removesuffix(".npy"): m for m in archive.infolist()}
            wanted = {key: members[key] for key in (*_SHAPES, "format") if key in members}
            if sum(member.file_size for member in wanted.values()) > _MAX_BYTES:
                raise InputError(f"{path}: larger than the limit of {_MAX_BYTES // MEGABYTE} MB")
            for name, member in wanted.items():
                with archive.open(member) as file:
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except Exception as error:  # Damage surfaces from zipfile, zlib and NumPy in a dozen types.
        if "allow_pickle" in str(error):
            cause = f"{name}: holds pickled objects, which are never loaded; save plain numbers"
        elif isinstance(error, OSError) and error.strerror:
            cause = f"cannot be read: {error.strerror}"
        else:
            cause = f"not a NumPy .npz file, or a damaged one: {error}"
        raise InputError(f"{path}: {cause}") from error
    return arrays


def _fault(name: str, array: Any, sizes: dict[str, int]) -> str | None:
    """What is wrong with one array, given the `sizes` so far, to which it adds its own."""
    if array is None:
        return "missing"
    is_channel = name.endswith("channels")
    letters = _SHAPES[name]
    if array.dtype.kind not in ("iufc" if is_channel else "iuf"):
        return f"expected {'complex' if is_channel else 'real'} numbers, not {array.dtype}"
    expected = ", ".join(str(sizes.get(letter, letter)) for letter in letters)
    if array.ndim != len(letters) or any(
        sizes.setdefault(letter, size) != size
        for letter, size in zip(letters, array.shape, strict=True)
    ):
        return (
            f"expected {f'the shape ({expected})' if letters else 'one number'}, not {array.shape}"
        )
    if not np.isfinite(array).all():
        return "a value is not a finite number"
    if name == "frequency_mhz" and not 10 <= float(array) <= 100_000:
        return f"{array:g} is outside 10 to 100,000 MHz"
    if name == "user_times_s" and (np.diff(array.astype(float)) <= 0).any():
        return "the times must rise"
    if name.endswith("_m") and (np.abs(array.astype(float)) > 1500).any():
        return "a place is over 1500 m away; lengths are in metres"
    if is_channel and (np.abs(array) > 32).any():
        return "a channel gains over 30 dB; channels are complex amplitude ratios, not decibels"
    if name == "user_channels" and not array[:1].any(axis=2).all():
        return "a user's first channel is all zeros, so no beam can reach that user"
    return None
