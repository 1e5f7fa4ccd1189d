"""Finding an LLVM that Sionna RT can run on. Left alone, it may take one on which it crashes."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

VARIABLE = "DRJIT_LIBLLVM_PATH"
OLDEST = 16
REMEDY = (
    "Install LLVM 19 (Debian and Ubuntu: sudo apt-get install libllvm19), or name its shared "
    f"library in {VARIABLE}"
)

_TESTED = 19
_FOLDERS = ("usr/lib/*-linux-gnu", "usr/lib", "usr/lib64", "usr/local/lib", "usr/lib/llvm*/lib")
_HOMEBREW = ("opt/homebrew/Cellar/llvm*/*/lib", "usr/local/Cellar/llvm*/*/lib")


def installed(root: Path = Path("/")) -> dict[int, Path]:
    """The shared libraries in the usual places, by major version."""
    folders = [folder for pattern in (*_FOLDERS, *_HOMEBREW) for folder in root.glob(pattern)]
    folders.append(root / Path(sys.base_prefix, "lib").relative_to(Path(sys.base_prefix).anchor))
    found: dict[int, Path] = {}
    for path in (path for folder in folders for path in sorted(folder.glob("libLLVM[-.]*"))):
        named = re.findall(r"llvm(?:[-@/]|\.so\.)(\d+)", str(path.resolve()), re.I)
        if named and re.search(r"\.(so|dylib)\b", path.name) and path.is_file():
            found.setdefault(int(named[-1]), path)
    return found


def best(versions: Iterable[int]) -> int | None:
    """The one that is tested, or else the newest that is fit."""
    fit = [version for version in versions if version >= OLDEST]
    return _TESTED if _TESTED in fit else max(fit, default=None)


def environment() -> dict[str, str]:
    """This process's, with a fit LLVM named unless the user has named one."""
    found = installed()
    version = best(found)
    if os.environ.get(VARIABLE) or version is None:
        return dict(os.environ)
    return os.environ | {VARIABLE: str(found[version])}


def diagnosis() -> str:
    """What this machine has, and what to do about it."""
    found = installed()
    version = best(found)
    if named := os.environ.get(VARIABLE):
        remedy = f"Unset it, and {found[version]} is used" if version else REMEDY
        missing = "" if Path(named).is_file() else ", which is no file"
        return f"{VARIABLE} names {named}{missing}. {remedy}"
    versions = ", ".join(map(str, sorted(found)))
    return f"{f'This machine has LLVM {versions}' if found else 'No LLVM was found'}. {REMEDY}"
