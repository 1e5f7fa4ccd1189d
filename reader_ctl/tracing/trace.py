"""From a scenario and a scene to a channel file."""

import json
import logging
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.channels import ChannelFile
from reader_ctl.files.documents import validate
from reader_ctl.files.scenario import ScenarioLike, as_scenario
from reader_ctl.files.tags import TagsLike, as_tags
from reader_ctl.files.text import MEGABYTE, read_text
from reader_ctl.model.channel_table import MAX_CHANNELS, MAX_POINTS
from reader_ctl.model.geometry import sample_region, sampled_axes, user_points
from reader_ctl.model.propagation.box_room import coupling_matrix
from reader_ctl.model.scenario import Scenario, spoken_point
from reader_ctl.model.section import Section
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Complexes, Floats
from reader_ctl.tracing import llvm
from reader_ctl.tracing.worker import MARK, Job

log = logging.getLogger(__name__)


class Move(NamedTuple):
    """From `time_s` on, that user stands at this place."""

    time_s: float
    user: int
    x_m: float
    y_m: float
    z_m: float


class _Request(Section):
    """The arguments that the worker's `Job` doesn't check."""

    points: int
    moves: tuple[tuple[float, float, float, float, float], ...]
    coupling_db: float | None = Field(ge=-100, le=-6)


def trace(
    scenario: ScenarioLike,
    scene: str | Path,
    *,
    tags: TagsLike = (),
    points: int = 1000,
    moves: Sequence[Move] = (),
    origin_m: Sequence[float] = (0, 0, 0),
    reflections: int = 3,
    rays: int = 100_000,
    polarisation: str = "vertical",
    coupling_db: float | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> ChannelFile:
    """Ray-trace a Sionna RT scene: to the listed tags, `points` more in the region, and the users.

    Args:
        scenario: A scenario, its file, or a preset's name. It gives the antennas, the users, the
            region and how the tags are turned.
        scene: A Sionna RT scene, as Mitsuba XML.
        tags: Tags whose places the file must have. Each is traced with its own axis.
        points: How many further places to spread over the region.
        moves: Where the users stand later on.
        origin_m: Where the array's origin stands in the scene.
        reflections: The most surfaces that a path meets.
        rays: How many leave each element, to find the paths.
        polarisation: Of the antennas, for a scenario that gives no `array.polarisation`.
        coupling_db: Between the two nearest elements.
        seed: Of the places and the rays.
        progress: Called with the points done and the points in all.

    Returns:
        The channels, which `save` writes.
    """
    scenario = as_scenario(scenario)
    listed = [tag for tag in as_tags(tags, scenario.region.height_m) if tag.position_m]
    asked = validate(
        _Request, {"points": points, "moves": moves, "coupling_db": coupling_db}, "trace"
    )
    array = scenario.array
    if array.polarisation and polarisation not in ("vertical", array.polarisation):
        raise InputError(
            f"trace: the scenario's array.polarisation is {array.polarisation}; change it there"
        )
    times_s, users = _user_states(scenario, asked.moves)
    options = {"origin_m": origin_m, "reflections": reflections, "rays": rays, "seed": seed}
    job = {
        **options,
        "polarisation": array.polarisation or polarisation,
        "array": array,
        "scene_xml": read_text(Path(scene), 100 * MEGABYTE),
        "scene_folder": str(Path(scene).absolute().parent),
    }
    validate(Job, job | {"points": (), "axes": ()}, "trace")
    places = _places(scenario, listed, asked.points, seed)
    job["points"] = np.vstack([users.reshape(-1, 3), places]).tolist()
    job["axes"] = [None] * (users.size // 3) + _axes(scenario, listed, places)

    channels = _traced(validate(Job, job, "trace"), scene, progress)
    channels = channels @ coupling_matrix(array, asked.coupling_db)
    to_users, to_tags = np.split(channels, [users.size // 3])
    to_users = to_users.reshape(*users.shape[:2], array.elements)
    _check_reached(scene, to_tags, to_users[0], users[0])
    return ChannelFile(array.frequency_mhz, places, to_tags, times_s, users, to_users)


def _places(scenario: Scenario, tags: Sequence[Tag], points: int, seed: int) -> Floats:
    listed = tag_points(tags)
    most = min(MAX_POINTS, MAX_CHANNELS // scenario.array.elements) - len(listed)
    least = 0 if len(listed) else 1
    if not least <= points <= most:
        raise InputError(f"trace: points must be from {least} to {most:,} here, not {points:,}")
    if scenario.channel.file:
        scenario = scenario.changed(channel={"model": "spherical"})
    return np.vstack([listed, sample_region(scenario, points, np.random.default_rng(seed))])


def _axes(scenario: Scenario, listed: Sequence[Tag], places: Floats) -> list[Any]:
    """The dipole's axis at each place, or None. The listed tags' places come first."""
    orientation = scenario.tag.orientation
    drawn = sampled_axes(scenario, places)
    axes: list[Any] = [orientation if isinstance(orientation, tuple) else None] * len(places)
    if drawn is not None:
        axes = drawn.tolist()
    for row, tag in enumerate(listed):
        axes[row] = tag.axis or axes[row]
    return axes


def _user_states(scenario: Scenario, moves: Sequence[tuple[float, ...]]) -> tuple[Floats, Floats]:
    """Times (K,) and places (K, U, 3)."""
    states = {0.0: user_points(scenario)}
    for time_s, user, *place in sorted(moves):
        if user not in range(len(scenario.users)):
            raise InputError(
                f"trace: a move names user {user:g}; the {len(scenario.users)} count from 0"
            )
        if not (time_s > 0 and np.all(np.abs(place) <= 1000)):
            raise InputError("trace: a move needs a time above 0 s, and a place within ±1000 m")
        states[time_s] = states[max(states)].copy()
        states[time_s][int(user)] = place
    return np.array(list(states), float), np.array(list(states.values()))


def _check_reached(scene: object, to_tags: Complexes, to_users: Complexes, users: Floats) -> None:
    advice = "Check that the origin lies where the array stands in the scene"
    for user in np.flatnonzero(~to_users.any(axis=1)):
        place = spoken_point(users[user])
        raise InputError(f"{scene}: no ray reaches users[{user}], at {place}. {advice}")
    if not to_tags.any():
        raise InputError(f"{scene}: no ray reaches any point. {advice}")
    if dark := int((~to_tags.any(axis=1)).sum()):
        log.warning("no ray reaches %d of %d points; they count as unread", dark, len(to_tags))


def _traced(job: Job, scene: object, progress: Callable[[int, int], None] | None) -> Complexes:
    if not all(map(find_spec, ("sionna", "mitsuba", "drjit"))):
        raise ReaderCtlError('trace needs Sionna RT: pip install ".[rt]"')
    channels = np.zeros((len(job.points), job.array.elements), complex)
    done = 0
    with closing(_messages(job)) as messages:
        for message in messages:
            if "llvm" in message:
                raise ReaderCtlError(
                    f"Sionna RT needs a GPU or LLVM {llvm.OLDEST} or newer, and {message['llvm']}. "
                    + llvm.diagnosis()
                )
            if "scene" in message:
                raise InputError(f"{scene}: Sionna RT cannot use this scene: {message['scene']}")
            channels[message["rows"]] = np.array(message["channels"]) @ [1, 1j]
            done += len(message["rows"])
            if progress:
                progress(done, len(job.points))
    return channels


def _messages(job: Job) -> Generator[dict[str, Any], None, None]:
    last_lines: deque[str] = deque(maxlen=3)
    with subprocess.Popen(
        [sys.executable, "-P", "-m", Job.__module__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=llvm.environment(),
        encoding="utf-8",
        errors="replace",
    ) as worker:
        assert worker.stdin and worker.stdout
        try:
            with suppress(BrokenPipeError), worker.stdin:  # Its last lines will say why.
                worker.stdin.write(job.model_dump_json())
            for line in worker.stdout:
                if line.startswith(MARK):
                    yield json.loads(line.removeprefix(MARK))
                elif line.strip():
                    last_lines.append(line.strip()[:200])
            code = worker.wait()
        finally:
            worker.kill()
    if code:
        said = " ".join(last_lines)
        if "LLVM" in said:
            raise ReaderCtlError(f"Sionna RT crashed in LLVM: {said}\n{llvm.diagnosis()}")
        hint = "If memory ran out, use fewer rays" if code < 0 else ""
        raise ReaderCtlError(f"Sionna RT stopped with code {code}. {said} {hint}".strip())
