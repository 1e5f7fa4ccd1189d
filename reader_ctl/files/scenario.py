"""Scenario files. Whatever they refer to is read in, so that a scenario then stands alone."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from reader_ctl.errors import InputError
from reader_ctl.files.channels import ChannelFile, load_channels
from reader_ctl.files.documents import read_toml, validate
from reader_ctl.files.output import claim, write_text
from reader_ctl.files.profiles import PRESETS, beside, profile_path, shipped
from reader_ctl.files.table import read_rows
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.arguments import as_path
from reader_ctl.model.cautions import cautions
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.scenario import Scenario

ScenarioLike = Scenario | str | os.PathLike[str]

log = logging.getLogger(__name__)


def as_scenario(scenario: ScenarioLike) -> Scenario:
    """A scenario itself, the one in a file, or a preset."""
    if isinstance(scenario, Scenario):
        return scenario
    return load_scenario(as_path(scenario, "a scenario, its file or a preset's name"))


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario file, or the preset of that name where no such file exists.

    Args:
        path: The TOML file, or a preset's name.

    Returns:
        The scenario, with every file that it names read in.
    """
    path = Path(path)
    if not path.is_file() and len(path.parts) == 1 and not path.suffix:
        path = shipped(PRESETS, path.name)
    data = read_toml(path)
    if isinstance(array := data.get("array"), dict):
        _read_in(array, path.parent)
    if isinstance(channel := data.get("channel"), dict) and isinstance(channel.get("file"), str):
        channel["file"] = load_channels(beside(path.parent, channel["file"])).table()
    scenario = validate(Scenario, data, path)
    spread_out = scenario.array.orientations_deg and scenario.array.positions_m
    if spread_out and scenario.channel.model == "plane":
        raise InputError(
            f"{path}: channel.model: a plane wave, the default, ignores how near a tag is to each "
            'antenna; with positions_m and orientations_deg set model = "spherical"'
        )
    scenario.region.check_polygon(path)
    try:
        sample_region(scenario, 1000, np.random.default_rng(0))
    except ValueError as error:
        raise InputError(f"{path}: region: {error}") from error
    for caution in cautions(scenario):
        log.warning("%s: %s", path, caution)
    return scenario


def save_scenario(scenario: ScenarioLike, path: str | Path, *, force: bool = False) -> None:
    """Write a TOML file that loads back equal.

    Args:
        scenario: A scenario, its file, or a preset's name.
        path: The file to write. A channel file is written beside it, as NAME-channels.npz.
        force: Replace files that exist.
    """
    scenario = as_scenario(scenario)
    path = Path(path)
    claim(path, force, kind="scenario")
    data = scenario.model_dump(mode="json", exclude_none=True)
    if table := scenario.channel.file:
        name = data["channel"]["file"] = f"{path.stem}-channels.npz"
        points, channels = table.users
        file = ChannelFile(
            table.frequency_mhz, *table.tags, np.zeros(1), points[None], channels[None]
        )
        file.save(path.with_name(name), force=force)
    write_text(path, tomli_w.dumps(data), force)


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
