"""Channels looked up in a table, ray-traced or measured. Nothing is interpolated."""

from functools import cached_property
from typing import Any

import numpy as np

from reader_ctl.errors import InputError
from reader_ctl.model.channel_table import SAME_PLACE_M
from reader_ctl.model.geometry import user_points
from reader_ctl.model.propagation.interface import Propagation
from reader_ctl.model.scenario import Scenario, spoken_point
from reader_ctl.model.units import Complexes, Floats


class ChannelLookup(Propagation):
    names = ("file",)
    not_covered = "has no point of the channel file within 1 cm"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        assert scenario.channel.file
        self._tags = scenario.channel.file.tags
        self._users = scenario.channel.file.users

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._tags.points)

    def channels(self, points: Floats) -> Complexes:
        apart_m, rows = self._tree.query(points)
        if (apart_m > SAME_PLACE_M).any():
            place = spoken_point(points[apart_m.argmax()])
            raise InputError(f"the place {place} {self.not_covered}")
        return np.asarray(self._tags.channels[rows])

    def user_channels(self) -> Complexes:
        places = user_points(self.scenario)
        known = self._users.points
        # Users who share a place may still have antennas of their own.
        if len(places) == len(known) and np.allclose(places, known, rtol=0, atol=SAME_PLACE_M):
            return self._users.channels.copy()
        rows = [np.linalg.norm(known - place, axis=1).argmin() for place in places]
        return np.asarray(self._users.channels[rows])

    def nearest_covered(self, points: Floats) -> Floats:
        return np.asarray(self._tags.points[self._tree.query(points)[1]])
