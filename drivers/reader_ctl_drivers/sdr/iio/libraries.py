"""Importing pyadi-iio, and explaining the ways in which that fails."""

from contextlib import suppress
from ctypes.util import find_library
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType

from reader_ctl.errors import DeviceError


def import_adi() -> ModuleType:
    try:
        import_module("iio")
        return import_module("adi")
    except Exception as error:  # Bindings that don't fit their library fail in many ways.
        raise DeviceError(_explain(error)) from error


def _explain(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name in ("adi", "iio"):
        return "pyadi-iio is not installed; run: pip install pyadi-iio 'pylibiio==0.25'"
    library = find_library("iio")
    if library is None:
        return (
            "the system library libiio is not installed; on Debian and Ubuntu run: "
            "sudo apt-get install libiio0"
        )
    return (
        f"pylibiio {_version('pylibiio')} does not work with {library} ({error}). The bindings "
        "must match the library; for libiio 0.x run: pip install 'pylibiio==0.25'"
    )


def versions() -> dict[str, str | None]:
    """Of the libraries, once `import_adi` has worked."""
    major, minor, _ = import_module("iio").version
    found = {name: _version(name) for name in ("pyadi-iio", "pylibiio")}
    return found | {"libiio": f"{major}.{minor}"}


def libad9361() -> ModuleType | None:
    """Without it pyadi-iio skips the sync of an FMComms5's two chips, and does not say so."""
    return getattr(import_module("adi.fmcomms5"), "libad9361", None)


def _version(package: str) -> str | None:
    with suppress(PackageNotFoundError):
        return version(package)
    return None
