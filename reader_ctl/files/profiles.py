"""The data that ships with the package: board and region profiles, and scenario presets."""

from pathlib import Path

from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion

_PACKAGE = Path(__file__).resolve().parents[1]
_IN_WHEEL = _PACKAGE / "firmware_configs"

FIRMWARE_CONFIGS = _IN_WHEEL if _IN_WHEEL.is_dir() else _PACKAGE.parent / "firmware_configs"
PRESETS = _PACKAGE / "presets"


def shipped(folder: Path, name: str) -> Path:
    """The TOML file called `name` in one of the package's folders."""
    known = {path.stem: path for path in sorted(folder.glob("*.toml"))}
    if name.lower() not in known:
        raise InputError(f"none of the {folder.name} is called {name}; {suggestion(name, known)}")
    return known[name.lower()]


def profile_path(family: str, name: str, folder: Path) -> Path:
    """A shipped profile by name, or the user's own by a path that starts from `folder`."""
    if name.lower().endswith(".toml"):
        return beside(folder, name)
    return shipped(FIRMWARE_CONFIGS / family, name)


def beside(folder: Path, written: str) -> Path:
    """A path as written in a file in `folder`, with either kind of slash."""
    return folder / Path(written.strip().replace("\\", "/")).expanduser()
