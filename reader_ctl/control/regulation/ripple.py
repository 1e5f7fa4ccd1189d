"""The ripple that the users' beams put on the envelope which a tag must demodulate."""

import math
from collections.abc import Sequence

import numpy as np

from reader_ctl.gen2.pie import DEPTH
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Links
from reader_ctl.model.propagation import channels, nearest_covered
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Complexes, Floats

MAX_RIPPLE = 0.05
"""Gen2's limit, as a share of the envelope's swing."""
_PLACES = 500


class Ripple:
    """At the listed tags, or over the region if none has a place.

    Args:
        frames: (U, samples) one period of each user's waveform, which has unit power.
        pilots: (M, samples) likewise each element's pilot, or (0, samples) if there are none.
    """

    def __init__(
        self, scenario: Scenario, tags: Sequence[Tag], frames: Complexes, pilots: Complexes
    ) -> None:
        self._scenario = scenario
        self._frames = frames
        self._pilots = pilots
        placed = [tag for tag in tags if tag.position_m]
        self._what = "listed tags" if placed else "places"
        self._points = (
            nearest_covered(scenario, tag_points(placed))
            if placed
            else sample_region(scenario, _PLACES, np.random.default_rng(0))
        )
        self._channels = channels(scenario, self._points)

    def at_tags(self, beams: Beams, pilot_w: float) -> Floats:
        """Wherever one codeword should read: the peak ripple, over the envelope's swing."""
        links = Links(self._scenario, beams, self._points, tag_channels=self._channels)
        read = self._channels[links.read[:, 0]]
        # Only what is in phase with the carrier moves the envelope, while the ripple is small.
        relative = (read / (read @ beams.sensing[0])[:, None]).astype(np.complex64)
        beside = beams.comm[0].T @ self._frames
        if len(self._pilots):
            beside = beside + math.sqrt(pilot_w) * self._pilots
        in_phase = (relative @ beside.astype(np.complex64)).real
        return np.asarray(np.abs(in_phase).max(axis=1) / DEPTH, float)

    def excess(self, beams: Beams, pilot_w: float, codeword: int) -> str:
        """The figure, the limit and the remedy, or "" if it is within the limit wherever read."""
        ripple = self.at_tags(beams, pilot_w)
        if not (over := int((ripple > MAX_RIPPLE).sum())):
            return ""
        return (
            f"under codeword {codeword} the users' signal ripples the envelope by up to "
            f"{ripple.max():.1%} at {over} of the {len(ripple)} {self._what} that it should read, "
            f"and Gen2 allows {MAX_RIPPLE:.0%}. Real tags there may miss commands; a design with "
            f"tag.min_sir_db = {self._safe_sir_db} leaves little but the pilots' ripple"
        )

    @property
    def _safe_sir_db(self) -> int:
        """For the worst way in which the users' power can be shared among them."""
        crest = np.linalg.norm(np.abs(self._frames).max(axis=1))
        return math.ceil(20 * math.log10(crest / (DEPTH * MAX_RIPPLE)))
