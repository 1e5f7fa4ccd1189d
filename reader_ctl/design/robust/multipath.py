"""An allowance for the room that a sounding reveals and a free-space scenario leaves out."""

from dataclasses import replace

import numpy as np

from reader_ctl.model.bound.constraints import unit_length
from reader_ctl.model.geometry import user_points
from reader_ctl.model.propagation import matched_channels
from reader_ctl.model.samples import Positions, squared
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import power

_MOST_DIFFUSE = 0.2
_BACKSCATTER_RISE = 3  # For each unit of the diffuse share: up to 2 dB.


def diffuse_share(scenario: Scenario) -> float:
    """How much of the users' sounded power a free-space scenario does not explain."""
    if scenario.sounding is None or not scenario.channel.is_free_space:
        return 0.0
    sounded, _ = unit_length(scenario.sounding.sensing)
    modelled, _ = unit_length(matched_channels(scenario, user_points(scenario)))
    return float(np.clip(1 - power(np.vecdot(modelled, sounded)).mean(), 0, _MOST_DIFFUSE))


def with_multipath(positions: Positions, rng: np.random.Generator) -> Positions:
    """With that much Rician fading on each tag's channel, and more backscatter at the users.

    Beams fitted to free space alone would spend what looks like spare margin on the users, and
    their beams would then jam tags by way of the walls.
    """
    share = diffuse_share(positions.scenario)
    if not share or positions.scenario.tag.model == "sinr":  # No null 79 dB deep survives fading.
        return positions
    tags = positions.tags
    fading = rng.standard_normal((*tags.shape, 2), np.float32).view(np.complex64)[..., 0]
    return replace(
        positions,
        tags=tags + fading * np.sqrt(share / 2 * squared(tags).mean(axis=0)),
        backscatter=positions.backscatter * (1 + _BACKSCATTER_RISE * share),
    )
