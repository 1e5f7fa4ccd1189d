"""What kind of output a file is, told by its content."""

import json
import re
import zipfile
from pathlib import Path
from typing import Literal

from reader_ctl.files.text import MEGABYTE, decode_head

Kind = Literal[
    "run", "codebook", "calibration", "sounding", "channel file", "report", "codebook page",
    "table of reads", "file of weights", "figure", "recording", "key file", "scenario", "plan",
    "tag list", "rig file", "generated rig file", "bundle", "table of places",
    "study table", "study page",
]  # fmt: skip

RUN_MARK = b"RCTL"
"""A run's SQLite application ID."""

_HEAD_BYTES = 65_536
_MAX_BYTES = 200 * MEGABYTE
_READ_COLUMNS = {"time", "sweep", "codeword", "epc", "placed"}
_WEIGHT_ARRAYS = {"sensing", "convention"}

# The first match counts.
_TEXTS: dict[Kind, str] = {
    "study page": r'<meta name="generator" content="reader-ctl study',
    "study table": r"\A(?:.*,)?method,seed,read,served,outage,user_rate,status\r?$",
    "codebook page": r'<meta name="generator" content="reader-ctl show',
    "report": r'<meta name="generator" content="reader-ctl report'
    r"|<title>.*: measured against predicted</title>",
    "figure": r"<dc:title>Matplotlib v|\A%!PS(?s:.{0,400})Matplotlib v",
    "key file": r"^#\s+ZeroMQ CURVE ",
    "table of reads": r"\Atime,sweep,codeword,epc,",
    "table of places": r"\Aepc,log,x_m,y_m,z_m,radius_m",
    "file of weights": r"\Acodeword,beam,element,.*,convention$",
    "tag list": r"\A(?:[ \t]*(?:#.*)?\n)*+epc(?:[,;\t](?:range_m|angle_deg|[xyz]_m|label|axis|note"
    r"|sensitivity_\w+|min_sir_\w+|backscatter_efficiency\w*))+$",
    "scenario": r"^\s*\[array\]",
    "generated rig file": r"\A# (?:An emulated \S+ rig|A rig behind `reader-ctl serve`)",
    "rig file": r"^\s*\[(?:front_end|remote)[].]",
    "plan": r"^\s*codebook\s*=",
}
_JSON_KEYS: dict[Kind, set[str]] = {
    "codebook": {"format", "codewords"},
    "calibration": {"format", "gain_db", "phase_deg"},
    "sounding": {"format", "channels", "error_db"},
    "recording": {"global", "captures"},
}


def kind_of(path: Path) -> Kind | None:
    """None for a file that none of our commands would write."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        return _kind(path, head)
    except Exception:  # Whatever a library makes of a foreign or broken file, it is not ours.
        return None


def _kind(path: Path, head: bytes) -> Kind | None:
    if head.startswith(b"SQLite format 3\0"):
        return "run" if head[68:72] == RUN_MARK else None
    if head.startswith((b"\x89PNG", b"%PDF")):
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 10 * MEGABYTE, 0))  # A PDF names its maker last.
            return "figure" if b"Matplotlib" in head + file.read() else None
    if (names := _array_names(path, head)) is not None:
        if "selftest.json" in names:
            return "bundle"
        if names & {"tag_channels", "user_channels"}:
            return "channel file"
        if names >= _READ_COLUMNS:
            return "table of reads"
        return "file of weights" if names >= _WEIGHT_ARRAYS else None
    if path.suffix == ".sigmf-data":  # Samples have no mark of their own.
        return "recording"
    text = decode_head(head)
    if text.lstrip().startswith("{"):
        return _json_kind(path, text)
    return next((kind for kind, mark in _TEXTS.items() if re.search(mark, text, re.M | re.I)), None)


def _array_names(path: Path, head: bytes) -> set[str] | None:
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return {name.removesuffix(".npy") for name in archive.namelist()}
    if head.startswith(b"MATLAB 5") and path.stat().st_size <= _MAX_BYTES:
        # Ours are not compressed, and SciPy's reader can crash on a damaged file.
        return {name for name in _WEIGHT_ARRAYS if name.encode() in path.read_bytes()}
    if head.startswith(b"PAR1"):
        from arro3.io import read_parquet

        return set(read_parquet(path).schema.names)
    return None


def _json_kind(path: Path, head: str) -> Kind | None:
    if stated := re.match(r'\s*{\s*"format":\s*\d+,\s*"kind":\s*"(\w+)"', head):
        return next((kind for kind in _JSON_KEYS if kind == stated[1]), None)
    keys = set(json.loads(path.read_bytes())) if path.stat().st_size <= _MAX_BYTES else set()
    return next((kind for kind, marks in _JSON_KEYS.items() if marks <= keys), None)
