"""Choosing a Gen2 link and users' subcarriers whose spectrum a jurisdiction allows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from reader_ctl.control.regulation.limits import Limits
from reader_ctl.control.regulation.power import DIPOLE_GAIN
from reader_ctl.control.regulation.spectrum import Emission, bandwidth_hz
from reader_ctl.errors import InputError
from reader_ctl.gen2.bits import crc16, to_bits
from reader_ctl.gen2.commands import CHOOSE, EPC_ADDRESS, SL, Query, Select
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import modulate
from reader_ctl.gen2.polling import Poller, Script
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.frame import LAYOUTS, NARROW, SPACING_HZ, Layout
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sdr.edges import OFF_S, ramped
from reader_ctl_drivers.sdr.ofdm import UserSignal

_RUN_BITS = 192
"""A run of equal bits this long fills an analyser's narrowest filter."""
_GAP_S = 0.5e-3
_REPLY_BAND = (0.6, 1.4)
"""Of the link frequency. It holds most of a reply, with the tags' tolerance."""
_NOISE_PEAK_DB = 11
"""Of noise in max hold, over its mean."""


@dataclass(frozen=True)
class Waveform:
    """What the sensing and the users' weights multiply, at `rate_hz`."""

    link: Link
    signal: UserSignal
    rate_hz: int

    @cached_property
    def loops(self) -> list[NdArray]:
        """Commands as wide in spectrum as any script's, then each user's waveform.

        Each is a burst as the radio sends it, with its ramps and its off time.
        """
        frames = np.tile(self.signal.waveforms(self.rate_hz)[: self.signal.users], 2)
        bodies = [_widest_envelope(self.link, self.rate_hz), *frames]
        off = round(OFF_S * self.rate_hz)
        return [np.pad(ramped(body[None], self.rate_hz)[0], (0, off)) for body in bodies]


@lru_cache(maxsize=8)
def bandwidth_of(waveform: Waveform) -> float:
    return bandwidth_hz(waveform.loops, waveform.rate_hz)


@lru_cache(maxsize=8)
def emission_of(waveform: Waveform, limits: Limits) -> Emission:
    return Emission(limits, waveform.loops, waveform.rate_hz)


def choose_waveform(
    links: Sequence[Link], scenario: Scenario, rate_hz: int, limits: Limits | None
) -> Waveform:
    """The first link and the best layout that fit at the array's full power, or else the narrowest.

    The links come quickest first, and differ only in their commands.
    """

    def waveform(link: Link, layout: Layout) -> Waveform:
        return Waveform(link, UserSignal.of(scenario, layout), rate_hz)

    def fits(link: Link, layout: Layout) -> bool:
        return not (limits and emission_of(waveform(link, layout), limits).breach(scenario.array))

    link = next((link for link in links if fits(link, NARROW)), links[-1])
    layouts = sorted(LAYOUTS, key=lambda layout: overlap_hz(layout, link))
    return waveform(link, next((layout for layout in layouts if fits(link, layout)), NARROW))


def overlap_hz(layout: Layout, link: Link) -> float:
    """How much of the band of the tags' replies the users' subcarriers take, on each side."""
    lowest_hz = max((layout.first - 0.5) * SPACING_HZ, _REPLY_BAND[0] * link.blf_hz)
    highest_hz = min((layout.last + 0.5) * SPACING_HZ, _REPLY_BAND[1] * link.blf_hz)
    return max(highest_hz - lowest_hz, 0)


def check_rounding(limits: Limits, scenario: Scenario, rounding_w_hz: float) -> None:
    """Refuse a gain at which the converters' noise, this at each antenna, breaks the mask."""
    if (mask := limits.mask) is None:
        return
    array = scenario.array
    gain_dbi = max(array.element_gain_dbi, limits.element_gain_dbi or -np.inf)
    noise_w = rounding_w_hz * mask.resolution_khz * 1e3 * array.elements
    erp_dbm = to_db(noise_w / DIPOLE_GAIN) + 30 + gain_dbi + _NOISE_PEAK_DB
    if erp_dbm > (allowed_dbm := min(dbm for _, dbm in mask.erp_dbm)):
        raise InputError(
            f"the converters' rounding would send {erp_dbm:.1f} dBm ERP in "
            f"{mask.resolution_khz:g} kHz far from the carrier, and {limits.region} allows "
            f"{allowed_dbm:g} dBm. The transmit gain follows the scenario: lower array.power_dbm"
        )


@lru_cache(maxsize=8)
def _widest_envelope(link: Link, rate_hz: int) -> NdArray:
    mixed = "".join(crc16(to_bits(word, 16)) for word in range(_RUN_BITS // 16))
    masks = "0" * _RUN_BITS, "1" * _RUN_BITS, mixed
    selects = (Select(SL, CHOOSE, EPC_ADDRESS, mask) for mask in masks)
    script: Script = (*selects, Query(link.divide_ratio))
    starts_s = np.cumsum([_GAP_S, *map(Poller(link, np.inf).slot_s, script)]).tolist()
    return modulate(link, zip(starts_s, script, strict=False), rate_hz, int(starts_s[-1] * rate_hz))
