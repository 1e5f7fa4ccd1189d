"""The ripple that the users' beams put on the envelope which a tag must demodulate."""

from collections.abc import Sequence

import numpy as np

from reader_ctl.gen2.pie import DEPTH
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Links
from reader_ctl.model.propagation import channels, nearest_covered
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.tags import Tag, tag_points
from reader_ctl.model.units import Floats

MAX_RIPPLE = 0.05
"""Gen2's limit, as a share of the envelope's swing."""
_PLACES = 500


class Ripple:
    """At the listed tags, or over the region if none has a place.

    Args:
        peaks: (U,) the greatest magnitude of each user's waveform, which has unit power.
    """

    def __init__(self, scenario: Scenario, tags: Sequence[Tag], peaks: Floats) -> None:
        self._scenario, self._peaks = scenario, peaks
        placed = [tag for tag in tags if tag.position_m]
        self._what = "listed tags" if placed else "places"
        self._points = (
            nearest_covered(scenario, tag_points(placed))
            if placed
            else sample_region(scenario, _PLACES, np.random.default_rng(0))
        )
        self._channels = channels(scenario, self._points)

    def excess(self, beams: Beams, codeword: int) -> str:
        """The figure, the limit and the remedy, or "" if it is within the limit wherever read."""
        beam = beams.take([codeword])
        links = Links(self._scenario, beam, self._points, tag_channels=self._channels)
        read = self._channels[links.read[:, 0]]
        swing = DEPTH * np.abs(read @ beam.sensing[0])
        ripple = np.abs(read @ beam.comm[0].T) @ self._peaks / swing
        if not (over := int((ripple > MAX_RIPPLE).sum())):
            return ""
        return (
            f"under codeword {codeword} the users' tones ripple the envelope by up to "
            f"{ripple.max():.1%} at {over} of the {len(read)} {self._what} that it should read, "
            f"and Gen2 allows {MAX_RIPPLE:.0%}. Real tags there may miss commands; a design with "
            f"tag.min_sir_db = {self._safe_sir_db} avoids that"
        )

    @property
    def _safe_sir_db(self) -> int:
        return int(np.ceil(20 * np.log10(np.linalg.norm(self._peaks) / (DEPTH * MAX_RIPPLE))))
