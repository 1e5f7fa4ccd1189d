"""The bundle: a zip file of JSON, text and NumPy arrays. docs/selftest.md lists its members."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from reader_ctl.control.selftest.bench import Evidence, Fault
from reader_ctl.errors import InputError
from reader_ctl.files.documents import check_format
from reader_ctl.files.inputs import note_input
from reader_ctl.files.output import replacing
from reader_ctl.files.text import MEGABYTE

FORMAT = 1
MAX_SAMPLE_BYTES = 14 * MEGABYTE
"""With the log and the page, a bundle then stays under 20 MB even if nothing compresses."""
_MAX_UNPACKED_BYTES = 60 * MEGABYTE
_MANIFEST, _CALLS = "selftest.json", "calls.log"


class Test(BaseModel):
    """One device's test. `driver` judges it; None stands for the dwells that any rig can do."""

    driver: str | None
    values: dict[str, Any] = {}
    samples: list[str] = []


class Manifest(BaseModel):
    """All of a bundle but its samples and its log.

    Attributes:
        failures: What stopped a measurement. No analysis could find these again.
    """

    format: int = FORMAT
    kind: str = "selftest"
    created: str
    origin: str
    versions: dict[str, str]
    rig_file: dict[str, Any]
    scenario: dict[str, Any]
    devices: dict[str, Any] = {}
    tests: dict[str, Test] = {}
    failures: list[Fault] = []
    notes: list[str] = []


@dataclass
class Bundle:
    """`samples` are by the device's name, and then by their own."""

    manifest: Manifest
    calls: str = ""
    samples: dict[str, dict[str, Any]] = field(default_factory=dict)

    def evidence(self, device: str) -> Evidence:
        return Evidence(self.manifest.tests[device].values, self.samples.get(device, {}))

    def save(self, path: Path, result: Mapping[str, Any], page: str) -> None:
        with (
            replacing(path) as scratch,
            zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr(_MANIFEST, self.manifest.model_dump_json(indent=1))
            archive.writestr("result.json", json.dumps(result, indent=1))
            archive.writestr("index.html", page)
            archive.writestr(_CALLS, self.calls)
            for device, arrays in self.samples.items():
                for name, array in arrays.items():
                    with archive.open(_member(device, name), "w") as file:
                        np.save(file, array, allow_pickle=False)


def load_bundle(path: Path) -> Bundle:
    note_input(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to over {_MAX_UNPACKED_BYTES // MEGABYTE} MB")
            stated = json.loads(archive.read(_MANIFEST))
            check_format(stated, "selftest", FORMAT, path)
            bundle = Bundle(Manifest.model_validate(stated), archive.read(_CALLS).decode())
            for device, test in bundle.manifest.tests.items():
                files = {name: archive.read(_member(device, name)) for name in test.samples}
                bundle.samples[device] = {
                    name: np.load(io.BytesIO(data), allow_pickle=False)
                    for name, data in files.items()
                }
            return bundle
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: {_MANIFEST}: {place}: {error.errors()[0]['msg']}") from error
    except Exception as error:  # zipfile, zlib, json and NumPy each have errors of their own.
        raise InputError(f"{path}: not a bundle of `selftest`, or damaged: {error}") from error


def _member(device: str, name: str) -> str:
    return f"samples/{device}/{name}.npy"
