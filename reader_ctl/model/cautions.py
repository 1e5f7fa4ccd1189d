"""What a valid scenario says that its author is unlikely to mean."""

from collections.abc import Iterator

import numpy as np

from reader_ctl.model.geometry import sample_region
from reader_ctl.model.scenario import Channel, Scenario
from reader_ctl.model.section import Section

_NOTABLE_SHARE = 0.01  # Of the region.


def cautions(scenario: Scenario) -> Iterator[str]:
    """One sentence for each cause."""
    yield from _keys_without_effect(scenario)
    if box := scenario.channel.room:
        unwalled = scenario.model_copy(update={"channel": Channel()})
        points = sample_region(unwalled, 2000, np.random.default_rng(0))
        if (outside := 1 - box.contains(points).mean()) >= _NOTABLE_SHARE:
            yield (
                f"{outside:.0%} of the region lies outside the room, and is left out of every "
                "share. Shrink the region, or check the room's min_m and max_m"
            )


def _keys_without_effect(scenario: Scenario) -> Iterator[str]:
    array = scenario.array
    tag = scenario.tag
    channel = scenario.channel
    if array.pattern != "cosine" and _is_stated(array, "pattern_exponent", "pattern"):
        yield 'array.pattern_exponent has no effect without pattern = "cosine"'
    for key in ("spacing_wavelengths", "rows"):
        if array.positions_m and _is_changed(array, key):
            yield f"array.{key} has no effect, as positions_m places the elements"
    if tag.model == "sinr" and _is_changed(tag, "min_sir_db"):
        yield 'tag.min_sir_db has no effect without model = "envelope"'
    if channel.file and tag.orientation != "matched":
        yield "tag.orientation has no effect, as the channel file holds the tags' antennas already"
    if channel.file and _is_changed(scenario.region, "weighting"):
        yield "region.weighting has no effect, as the channel file's points all count alike"
    if array.polarisation and channel.is_free_space and tag.orientation == "matched":
        yield (
            "array.polarisation has no effect on matched tags in free space; set tag.orientation, "
            "or give the tag list an axis column"
        )


def _is_changed(section: Section, key: str) -> bool:
    """Whether it is off its default. A saved scenario states every default."""
    return bool(getattr(section, key) != type(section).model_fields[key].default)


def _is_stated(section: Section, key: str, needs: str) -> bool:
    """Whether it is off its default, or is written without the key that it `needs`."""
    written = section.model_fields_set
    return _is_changed(section, key) or (key in written and needs not in written)
