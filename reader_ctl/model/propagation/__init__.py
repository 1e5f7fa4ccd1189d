"""Channels. The amplitude at a point is `channel @ weights`, with no conjugate."""

from collections.abc import Iterable
from functools import lru_cache
from importlib import import_module
from pkgutil import iter_modules
from typing import NamedTuple

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.model.channel_table import SAME_PLACE_M
from reader_ctl.model.geometry import sampled_axes, user_points
from reader_ctl.model.propagation.free_space import path_amplitude
from reader_ctl.model.propagation.interface import Propagation
from reader_ctl.model.scenario import Scenario, spoken_point
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Complexes, Floats

_MEAN_DIPOLE_GAIN = 0.5  # 1 over all directions, of which each polarisation has half.

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


class UserChannels(NamedTuple):
    """(..., U, M) for the sensing beam and for the users' beams. Only a sounding parts them."""

    sensing: Complexes
    comm: Complexes


@lru_cache(maxsize=4)  # A model may keep tables.
def _model(scenario: Scenario) -> Propagation:
    kinds = {name: kind for kind in Propagation.__subclasses__() for name in kind.names}
    return kinds[scenario.channel.model](scenario)


def channels(scenario: Scenario, points: Floats, axes: Floats | None = None) -> Complexes:
    """(..., M) from each element to a tag at each point (..., 3).

    `axes` (..., 3) are the tags' own; where one is NaN the scenario's orientation holds. If that is
    random, the tag gets the mean gain over all axes. A channel file holds the tags' antennas
    already, and refuses other points than its own.
    """
    orientation = scenario.tag.orientation
    model = _model(scenario)
    if scenario.channel.file or (axes is None and orientation == "matched"):
        return matched_channels(scenario, points)
    places = points.reshape(-1, 3)
    axes = np.full(places.shape, np.nan) if axes is None else axes.reshape(-1, 3)
    if isinstance(orientation, tuple):
        axes = np.where(np.isnan(axes), orientation, axes)
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    is_dipole = ~np.isnan(lengths[:, 0])
    found = np.empty((len(places), scenario.array.elements), complex)
    found[is_dipole] = model.dipole_channels(places[is_dipole], (axes / lengths)[is_dipole])
    mean_gain = _MEAN_DIPOLE_GAIN if orientation == "random" else 1
    found[~is_dipole] = mean_gain**0.5 * model.channels(places[~is_dipole])
    return found.reshape(*points.shape[:-1], scenario.array.elements)


def sampled_channels(scenario: Scenario, points: Floats) -> Complexes:
    """(P, M) to sampled places (P, 3). Where tags lie at random, each place has its own axis."""
    return channels(scenario, points, sampled_axes(scenario, points))


def matched_channels(scenario: Scenario, points: Floats) -> Complexes:
    """(..., M) to isotropic antennas of the array's polarisation, such as the users have."""
    found = _model(scenario).channels(points.reshape(-1, 3))
    return found.reshape(*points.shape[:-1], scenario.array.elements)


def nearest_covered(scenario: Scenario, points: Floats) -> Floats:
    """The points (..., 3), each moved to the nearest place inside the room or in the file."""
    return _model(scenario).nearest_covered(points.reshape(-1, 3)).reshape(points.shape)


def check_tags(scenario: Scenario, tags: Iterable[Tag]) -> None:
    """Refuse a tag that is outside the room, or at no point of the channel file."""
    placed = [tag for tag in tags if tag.position_m]
    points = tag_points(placed)
    apart_m = np.linalg.norm(nearest_covered(scenario, points) - points, axis=1)
    if len(off := np.flatnonzero(apart_m > SAME_PLACE_M)):
        others = f". In all, {len(off)} tags have this fault" if len(off) > 1 else ""
        raise InputError(
            f"tag {placed[off[0]].epc}, at {spoken_point(points[off[0]])}, "
            f"{_model(scenario).not_covered}; the nearest place with a channel is "
            f"{spoken_point(nearest_covered(scenario, points[off[0]]))}{others}"
        )


def user_paths(scenario: Scenario, errors: Complexes | None = None) -> UserChannels:
    """The sounded channels, or else the model's through the element errors (..., M)."""
    if scenario.sounding:
        return UserChannels(scenario.sounding.sensing, scenario.sounding.comm)
    modelled = _model(scenario).user_channels()
    if errors is not None:
        modelled = modelled * errors[..., None, :]
    return UserChannels(modelled, modelled)


def user_channels(scenario: Scenario) -> Complexes:
    """(U, M) for the users' own beams."""
    return user_paths(scenario).comm


def tag_to_user_gain(scenario: Scenario, points: Floats) -> Floats:
    """(..., U) power gain from a tag at each point to each user: free space in every model."""
    distance_m = np.linalg.norm(points[..., None, :] - user_points(scenario), axis=-1)
    return path_amplitude(distance_m, scenario.array.wavelength_m) ** 2
