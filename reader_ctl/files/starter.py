"""The files that a new project starts from."""

from pathlib import Path

from reader_ctl.files.kinds import Kind
from reader_ctl.files.output import claim, write_text
from reader_ctl.files.profiles import PRESETS, shipped
from reader_ctl.files.scenario import load_scenario
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.tags import scatter_tags


def write_starter(folder: Path, preset: str, tags: int, force: bool, room: str = "") -> list[Path]:
    """A scenario, a simulated rig, tags at random places and a plan: all of them, or none.

    `room` is added to the rig file.
    """
    scenario = shipped(PRESETS, preset)
    texts = {
        "scenario.toml": scenario.read_text("utf-8"),
        "rig.toml": _template("rig", scenario.stem) + room,
        "tags.csv": "# Made-up tags. In the simulator they are also the true population.\n"
        + tags_csv(scatter_tags(load_scenario(scenario), tags, seed=0)),
        "plan.toml": _template("plan", scenario.stem),
    }
    kinds: tuple[Kind, ...] = "scenario", "rig file", "tag list", "plan"
    for name, kind in zip(texts, kinds, strict=True):
        claim(folder / name, force, kind=kind)
    for name, text in texts.items():
        write_text(folder / name, text, force)
    return [folder / name for name in texts]


def _template(kind: str, preset: str) -> str:
    own = PRESETS / f"{preset}.{kind}.toml.in"
    return (own if own.is_file() else PRESETS / f"{kind}.toml.in").read_text("utf-8")
