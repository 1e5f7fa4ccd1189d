"""Scenario files. Whatever they refer to is read in, so that a scenario then stands alone."""

from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.files.documents import read_toml, validate
from reader_ctl.files.profiles import PRESETS, beside, profile_path, shipped
from reader_ctl.files.table import read_rows
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.scenario import Scenario


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario file, or the preset of that name where no such file exists."""
    path = Path(path)
    if not path.is_file() and len(path.parts) == 1 and not path.suffix:
        path = shipped(PRESETS, path.name)
    data = read_toml(path)
    if isinstance(array := data.get("array"), dict):
        _read_in(array, path.parent)
    scenario = validate(Scenario, data, path)
    try:
        sample_region(scenario, 1000, np.random.default_rng(0))
    except ValueError as error:
        raise InputError(f"{path}: region: {error}") from error
    return scenario


def _read_in(array: dict[str, Any], folder: Path) -> None:
    if isinstance(array.get("pattern_table"), str):
        columns = {"angle_deg": ("angle",), "gain_db": ("gain",)}
        rows = read_rows(beside(folder, array["pattern_table"]), columns, list(columns), MEGABYTE)
        array["pattern_table"] = [(r.number("angle_deg"), r.number("gain_db")) for r in rows]
    if isinstance(array.get("analog"), str):
        profile = profile_path("boards", array["analog"], folder)
        array["analog"] = read_toml(profile).get("states")
        if array["analog"] is None:
            raise InputError(f"{profile}: states: missing")
