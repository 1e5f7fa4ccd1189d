"""Compiling the SoapySDR module, once for each version of its source and of the library."""

import hashlib
import os
import shlex
import subprocess
from pathlib import Path

from reader_ctl.errors import DeviceError
from reader_ctl.files.scratch import scratch_folder
from reader_ctl_drivers.sdr.soapy.library import version

_SOURCE = Path(__file__).with_name("module.cpp")
_REMEDY = "on Debian and Ubuntu run: sudo apt-get install libsoapysdr-dev g++"


def built_module() -> Path:
    try:
        digest = hashlib.sha256(_SOURCE.read_bytes() + version().encode()).hexdigest()[:16]
    except DeviceError as error:
        raise DeviceError(f"the emulated radio needs SoapySDR 0.8; {_REMEDY}") from error
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "reader-ctl"
    module = cache / f"soapy-emulator-{digest}.so"
    if module.exists():
        return module
    cache.mkdir(parents=True, exist_ok=True)
    with scratch_folder(cache) as scratch:
        compiler = shlex.split(os.environ.get("CXX") or "c++")
        flags = "-std=c++17", "-shared", "-fPIC", "-pthread"
        command = [*compiler, *flags, str(_SOURCE), "-o", str(scratch / module.name), "-lSoapySDR"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            said = getattr(error, "stderr", "").splitlines()
            cause = next((line for line in said if "error" in line), error)
            raise DeviceError(
                f"the emulated radio's SoapySDR module cannot be compiled ({cause}); {_REMEDY}"
            ) from error
        (scratch / module.name).replace(module)
    return module
