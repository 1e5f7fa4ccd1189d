"""The folder that `--record` names."""

from pathlib import Path

from reader_ctl.errors import InputError


def record_folder(record: str | Path | None, force: bool) -> Path | None:
    """Refuse a file, and unless `force` a folder that is in use."""
    if not record:
        return None
    folder = Path(record)
    if folder.is_file():
        raise InputError(f"{folder}: this is a file; name a folder for the recordings")
    if not force and folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: not empty; choose another folder, or add --force")
    return folder
