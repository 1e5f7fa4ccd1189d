"""A released commit, unpacked from git, for the compatibility tests and the SDR's speed."""

import io
import os
import subprocess
import tarfile
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def released(commit: str) -> Iterator[dict[str, str]]:
    """An environment in which `python -P` imports the release, and finds its drivers."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tree = Path(name)
        tar.extractall(tree, filter="data")
        project = tomllib.loads((tree / "pyproject.toml").read_text())["project"]
        lines = []
        for group, entries in project["entry-points"].items():
            lines += [f"[{group}]", *(f"{key} = {target}" for key, target in entries.items())]
        (info := tree / "reader_ctl-0.1.0.dist-info").mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: reader-ctl\nVersion: 0.1.0\n")
        (info / "entry_points.txt").write_text("\n".join(lines))
        yield os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{tree / 'drivers'}"}
