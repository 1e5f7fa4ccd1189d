"""CURVE key pairs, in ZeroMQ's certificate files."""

import re
from collections.abc import Sequence
from pathlib import Path

import zmq.auth

from reader_ctl.errors import InputError
from reader_ctl.files.output import claim
from reader_ctl.files.scratch import scratch_folder
from reader_ctl.files.text import read_text

Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def make_keys(name: Path, force: bool) -> tuple[Path, Path]:
    """Write `NAME.key`, to hand out, and `NAME.key_secret`, which only its owner can read."""
    public, secret = (name.with_name(name.name + ending) for ending in (".key", ".key_secret"))
    for path in (public, secret):
        claim(path, force, kind="key file")
    with scratch_folder(name.parent) as private:
        made = [Path(path) for path in zmq.auth.create_certificates(private, "new")]
        for source, target, mode in zip(made, (public, secret), (0o644, 0o600), strict=True):
            source.chmod(mode)
            source.replace(target)
    return public, secret


def read_key(path: Path, kind: str) -> bytes:
    """The "public" or "secret" key in a certificate, even one that went through an editor."""
    match = re.search(rf'^\s*{kind}-key\s*=\s*"({Z85_KEY})"', read_text(path, 10_000), re.M)
    if not match:
        ending = ".key_secret" if kind == "secret" else ".key"
        raise InputError(
            f"{path}: holds no {kind} key; give a {ending} file from `reader-ctl keys`"
        )
    return match[1].encode()


def allowed_clients(paths: Sequence[Path]) -> dict[bytes, str]:
    """Each public key in these files and folders, with the name of its file."""
    files = [f for path in paths for f in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
    return {read_key(file, "public"): file.stem for file in files}
