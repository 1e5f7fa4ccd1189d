"""Loading variables from a MATLAB file that may be damaged."""

import io
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

_TRIAL = """
import contextlib, io, sys
from scipy.io import loadmat
with contextlib.suppress(Exception):
    loadmat(io.BytesIO(sys.stdin.buffer.read()), variable_names=sys.argv[1:])
"""


def load_variables(data: bytes, names: Sequence[str]) -> dict[str, Any]:
    """Raises whatever SciPy does, or ValueError where SciPy would crash."""
    from scipy.io import loadmat

    # One wrong type code makes SciPy's reader fault, so another process tries the file first.
    trial = subprocess.run(
        [sys.executable, "-P", "-c", _TRIAL, *names], input=data, capture_output=True, check=False
    )
    if trial.returncode:
        raise ValueError("its data are damaged")
    return dict(loadmat(io.BytesIO(data), variable_names=names))
