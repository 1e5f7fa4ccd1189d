"""Carrier frequencies against a jurisdiction's band, its channels and its rules for hopping."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from reader_ctl.control.regulation.limits import ELSEWHERE, Limits
from reader_ctl.errors import InputError

_WIDEST_GEN2_KHZ = 500
_SLACK_MHZ = 1e-6
_NEAR_CHANNEL_MHZ = 1e-3
_READER_BANDS_MHZ = ((865, 868), (902, 928), (840, 960), (2400, 2483.5))
"""What readers are sold for. The first that holds the scenario's frequency counts."""
_STEPS_ACROSS_A_BAND = 26
_UNEQUAL_USE = 1.1


def signal_width_hz(limits: Limits, measured_hz: float | None) -> float:
    """The 20 dB bandwidth by the driver, else by the rig file, else the widest that it may be."""
    stated_khz = limits.bandwidth_khz or limits.max_bandwidth_khz or _WIDEST_GEN2_KHZ
    return measured_hz or 1e3 * stated_khz


def check_width(limits: Limits, width_hz: float) -> None:
    if limits.max_bandwidth_khz and width_hz > 1e3 * limits.max_bandwidth_khz:
        raise InputError(
            f"the signal's 20 dB bandwidth is {width_hz / 1e3:.0f} kHz, and {limits.region} allows "
            f"{limits.max_bandwidth_khz:g} kHz. Choose a slower link, or {ELSEWHERE}"
        )


def misplaced(limits: Limits, frequency_mhz: float, width_hz: float) -> str:
    """Why a signal so wide may not be sent on this frequency, or "" if it may."""
    outside = f"{frequency_mhz:.10g} MHz is outside {limits.region}, which allows"
    channels = limits.channels_mhz
    if channels and all(abs(frequency_mhz - c) > _NEAR_CHANNEL_MHZ for c in channels):
        return f"{outside} {', '.join(f'{channel:g}' for channel in channels)} MHz"
    if limits.band_mhz is None:
        return ""
    low, high = limits.band_mhz
    inside_mhz = min(frequency_mhz - low, high - frequency_mhz)
    if inside_mhz < 0:
        return f"{outside} {low:g} to {high:g} MHz"
    if inside_mhz < width_hz / 2e6 - _SLACK_MHZ:
        return (
            f"{frequency_mhz:.10g} MHz is {inside_mhz * 1e3:.0f} kHz from the edge of the band, "
            f"{low:g} to {high:g} MHz, and a signal {width_hz / 1e3:.0f} kHz wide needs "
            f"{width_hz / 2e3:.0f} kHz"
        )
    return ""


def check_frequency(limits: Limits, frequency_mhz: float, width_hz: float) -> None:
    if fault := misplaced(limits, frequency_mhz, width_hz):
        raise InputError(
            f"{fault}. Choose another array.frequency_mhz or frequencies_mhz, or name the right "
            "region in the rig file"
        )


def check_reader_channels(limits: Limits, channels_mhz: Sequence[float], width_hz: float) -> None:
    """Of a reader that picks its own."""
    for channel_mhz in channels_mhz:
        if fault := misplaced(limits, channel_mhz, width_hz):
            raise InputError(
                f"the reader picks its own channels, from {min(channels_mhz):g} to "
                f"{max(channels_mhz):g} MHz: {fault}. Use a reader that stays on one channel or "
                "is made for this band, or state the right band in the rig file"
            )


def presumed_channels_mhz(limits: Limits, frequency_mhz: float) -> tuple[float, ...]:
    """Where a hopping reader may go if nobody says: anywhere in the band that it was sold for."""
    holding = (band for band in _READER_BANDS_MHZ if band[0] <= frequency_mhz <= band[1])
    low, high = next(holding, (0.95 * frequency_mhz, 1.05 * frequency_mhz))
    channels = limits.channels_mhz or tuple(np.linspace(low, high, _STEPS_ACROSS_A_BAND + 1))
    if any(misplaced(limits, channel, 0) for channel in channels):
        raise InputError(
            "the reader hops, and its driver doesn't say where: it may use "
            f"{min(channels):g} to {max(channels):g} MHz, which is more than limits.band_mhz "
            "allows. State its channels as limits.reader_channels_mhz, or stop it hopping"
        )
    return tuple(map(float, channels))


def hop_spacing_hz(limits: Limits, width_hz: float) -> float:
    """Carriers that are closer than this are one channel."""
    return max(1e3 * limits.hopping.min_spacing_khz, width_hz) if limits.hopping else 0


def must_hop(limits: Limits, fault: str) -> InputError:
    rule, relief = limits.hopping, limits.low_power_hopping
    assert rule is not None
    fewer = ""
    if relief:
        fewer = f" ({relief.channels} with limits.max_conducted_dbm = {relief.max_conducted_dbm:g})"
    return InputError(
        f"{fault}, and {limits.region} demands hopping over {rule.channels} channels{fewer}, "
        f"at most {rule.max_channel_s:g} s on each in {rule.window_s:g} s. Use a reader that hops, "
        f"a plan with that many frequencies_mhz, short sweeps and shuffle = true, or {ELSEWHERE}"
    )


def check_hop_set(
    limits: Limits, frequencies_mhz: Sequence[float], width_hz: float, whose: str
) -> None:
    """There are enough channels, far enough apart."""
    assert limits.hopping
    channels = np.unique(frequencies_mhz)
    if len(channels) < limits.hopping.channels:
        plural = "" if len(channels) == 1 else "s"
        raise must_hop(limits, f"{whose} uses {len(channels)} channel{plural}")
    nearest = int(np.diff(channels).argmin())
    low, high = channels[nearest : nearest + 2]
    if high - low < (spacing_hz := hop_spacing_hz(limits, width_hz)) / 1e6 - _SLACK_MHZ:
        raise InputError(
            f"{whose} has channels {(high - low) * 1e3:.3g} kHz apart, at {low:.10g} and "
            f"{high:.10g} MHz, and {limits.region} demands a spacing of "
            f"{limits.hopping.min_spacing_khz:g} kHz or the signal's 20 dB bandwidth, whichever is "
            f"more: {spacing_hz / 1e3:g} kHz. Spread them out or, for a driver that doesn't "
            "measure its signal, state limits.bandwidth_khz"
        )


def check_hop_sequence(limits: Limits, stays: Sequence[tuple[float, int]]) -> None:
    """Stays of (frequency in MHz, dwells) use each channel equally, in pseudo-random order."""
    use: Counter[float] = Counter()
    for frequency_mhz, dwells in stays:
        use[frequency_mhz] += dwells
    (most_mhz, most), *_, (least_mhz, least) = use.most_common()
    if most > _UNEQUAL_USE * least:
        raise InputError(
            f"this schedule has {most} dwells on {most_mhz:g} MHz and {least} on {least_mhz:g} "
            f"MHz, and {limits.region} demands that each channel is used equally"
        )
    hops = [frequency_mhz for frequency_mhz, _ in groupby(f for f, _ in stays)]
    if _is_patterned(np.searchsorted(sorted(use), hops[: len(use)]).tolist(), len(use)):
        raise InputError(
            f"this schedule steps through its channels in a regular order, and {limits.region} "
            "demands a pseudo-random one. Set shuffle = true in the plan"
        )


def _is_patterned(ranks: list[int], channels: int) -> bool:
    """Ramps, strides and zigzags repeat a few steps. Random orders have about 0.6 N of them."""
    order = np.array(ranks)
    for lag in range(1, 1 + min(4, channels // 6)):
        _, repeats = np.unique((order[lag:] - order[:-lag]) % channels, return_counts=True)
        if len(repeats) <= channels / 4 or repeats.max() > 0.6 * channels:
            return True
    return bool(abs(np.corrcoef(order, np.arange(len(order)))[0, 1]) > 0.9)
