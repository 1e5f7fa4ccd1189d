"""One offline page of a codebook's beams and coverage."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray

from reader_ctl.codebooks.codebook import Codebook, CodebookLike, as_codebook
from reader_ctl.codebooks.coverage_map import (
    CoverageMap,
    Layer,
    layers,
    pattern_angles_deg,
)
from reader_ctl.codebooks.held_out import for_scoring
from reader_ctl.codebooks.on_air import TRACKED_NOTE, on_air
from reader_ctl.codebooks.prediction import warn_of_paper_rule
from reader_ctl.errors import InputError
from reader_ctl.files.inputs import guarding_inputs
from reader_ctl.files.output import claim, write_text
from reader_ctl.model.beams import by_codeword
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl.model.geometry import (
    element_positions,
    polar_points,
    range_and_angle,
    steering,
    user_points,
)
from reader_ctl.model.link import LIMITS
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, to_db
from reader_ctl.model.unknown_rooms import ROOMS, served_in_rooms

MAX_WEIGHTS = 300_000
"""Of each codebook. With the next limit it keeps a page under 20 MB."""
_PAIRS, _PLACES = 6_000_000, 20_000
_ROOM_CODEWORDS = 150_000  # Rooms times codewords: a large codebook is tried in fewer rooms.
_MARGIN_SPAN_DB = 32


@guarding_inputs()
def show(
    codebook: CodebookLike,
    output: str | Path,
    *,
    compare: CodebookLike | None = None,
    force: bool = False,
) -> Path:
    """Write one offline page of a codebook's beams, its coverage and what limits that.

    Args:
        codebook: A codebook, or its file.
        output: The HTML file to write.
        compare: A second codebook. It is shown at the first's places, in its own scenario.
        force: Replace a page that exists.

    Returns:
        The page's path.
    """
    books = [_named(codebook)] if compare is None else [_named(codebook), _named(compare)]
    claim(page := Path(output), force, kind="codebook page")
    scenario = books[0][1].scenario
    heights = 3 if len(set(scenario.region.z_span_m)) > 1 else 1
    levels = layers(scenario, min(_PLACES, _PAIRS // heights // sum(len(b) for _, b in books)))
    marked = [points for _, b in books for points in _landmarks(b.scenario)]
    marked += [_corners(b.scenario) for _, b in books]
    spots = np.concatenate([*marked, *(layer.points for layer in levels)])[:, :2]
    border_m = 0.03 * np.ptp(spots, axis=0).max() + levels[0].step_m
    data = {
        "limits": list(LIMITS.items()),
        "margin_span_db": _MARGIN_SPAN_DB,
        "bounds_m": [
            (spots.min(axis=0) - border_m).tolist(),
            (spots.max(axis=0) + border_m).tolist(),
        ],
        "layers": [
            {"label": v.label, "step_m": v.step_m, "places": v.points[:, :2].round(4).tolist()}
            for v in levels
        ],
        "books": [_book(name, book, levels) for name, book in books],
    }
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    write_text(page, templates.get_template("page.html").render(data=data), force)
    return page


def _named(codebook: CodebookLike) -> tuple[str, Codebook]:
    book = as_codebook(codebook)
    name = book.method if isinstance(codebook, Codebook) else Path(codebook).name
    if (count := book.beams.sensing.size + book.beams.comm.size) > MAX_WEIGHTS:
        raise InputError(
            f"{name}: has {count:,} weights, and a page takes {MAX_WEIGHTS:,}; use `export`"
        )
    return name, book


def _landmarks(scenario: Scenario) -> tuple[Any, Any]:
    return element_positions(scenario.array), user_points(scenario)


def _corners(scenario: Scenario) -> Floats:
    """(2, 3) of a box room, or none."""
    box = scenario.channel.room
    return np.array([box.min_m, box.max_m] if box else []).reshape(-1, 3)


def _book(name: str, book: Codebook, levels: list[Layer]) -> dict[str, Any]:
    scenario, beams = on_air(book)
    try:
        maps = [CoverageMap.of(scenario, beams, layer.points) for layer in levels]
    except InputError as error:
        raise InputError(
            f"{name}: has no channels at the first codebook's places: {error}"
        ) from error
    scored_in, points_note = for_scoring(book, scenario)
    positions = min(40_000, 2 * _PAIRS // len(book))
    figures = coverage(scored_in, beams, positions=positions, draws=200, with_limits=True)
    warn_of_paper_rule(scenario, figures.lost_to)
    rooms = min(ROOMS, _ROOM_CODEWORDS // len(book))
    in_rooms = served_in_rooms(scenario, beams, book.scenario.sounding, rooms)
    angles_deg = pattern_angles_deg(scenario)
    elements, users = _landmarks(scenario)
    return {
        "name": name,
        "summary": f"{len(book)} {book.name()} codewords, {scenario.array.elements} elements, "
        f"{scenario.array.frequency_mhz:g} MHz. With element errors: read {figures.read:.2f}, "
        f"served {figures.served:.2f}, outage {figures.outage:.3f}.",
        "basis": " ".join(filter(None, (_basis(book), points_note))),
        "in_rooms": in_rooms,
        "heights": _heights(scenario),
        "room_m": _corners(scenario)[:, :2].tolist(),
        "lost_to": list(figures.lost_to.values()),
        "limits_passed": [_base64(m.limits_passed.astype("u1")) for m in maps],
        "codewords": len(book),
        "elements_m": elements[:, :2].tolist(),
        "users": [
            {"place_m": place[:2].tolist(), "angle_deg": float(range_and_angle(place)[1])}
            for place in users
        ],
        "angles_deg": angles_deg.tolist(),
        "peak_dbm": to_db(float(peak_eirp_w(scenario.array, beams).max())) + 30,
        "steering": _singles(steering(scenario.array, polar_points(1, angles_deg))),
        "weights": _singles(by_codeword(beams)),
        "links": [_packed(found) for found in maps],
    }


def _basis(book: Codebook) -> str:
    scenario = book.scenario
    site = "free space" if scenario.channel.is_free_space else "the scenario's room"
    if scenario.tag.orientation == "random" and not scenario.channel.file:
        site += ", with a random axis at each place"
    if book.tracked and scenario.users:
        return f"Modelled in {site}. {TRACKED_NOTE}"
    if scenario.sounding:
        return f"Tags are modelled in {site}; the users were sounded ({scenario.sounding.origin})."
    if scenario.users:
        return f"Modelled in {site}. The users' figures hold only there, as they were not sounded."
    return f"Modelled in {site}."


def _heights(scenario: Scenario) -> str:
    elements, users = _landmarks(scenario)
    floor_m, ceiling_m = np.split(_corners(scenario)[:, 2], 2)
    things = {
        "floor": floor_m,
        "antennas": elements[:, 2],
        "users": users[:, 2],
        "tags": scenario.region.z_span_m,
        "ceiling": ceiling_m,
    }
    spans = (
        f"{name} " + " to ".join(dict.fromkeys(f"{z:.3g}" for z in (min(z_m), max(z_m))))
        for name, z_m in things.items()
        if len(z_m)
    )
    return f"Heights, z in m: {', '.join(spans)}."


def _packed(found: CoverageMap) -> str:
    """Rounding down keeps each margin's sign."""
    halves = np.floor(2 * (found.margin_db + _MARGIN_SPAN_DB)).clip(0, 127).astype(np.uint8)
    return _base64(halves << 1 | found.users_ok)


def _singles(values: Complexes) -> str:
    return _base64(values.astype("<c8"))


def _base64(values: NDArray[Any]) -> str:
    return base64.b64encode(values.tobytes()).decode()
