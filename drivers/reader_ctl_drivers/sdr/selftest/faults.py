"""From the observations to faults. Each check runs only where no fault before it misleads it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from reader_ctl.control.selftest.bench import Fault
from reader_ctl.gen2.waveform import NdArray
from reader_ctl.model.units import from_db, to_db
from reader_ctl_drivers.sdr.selftest.observations import HEARD_SNR, Observations, Observed

_DEAD_DB = 25
"""Under the best element. Those of one array, or of one loopback, differ by less."""
_MAX_OFFSET_HZ = 3.0
"""Between channels. A smaller one is found by its drift from burst to burst."""
_MAX_COMMON_OFFSET_HZ = 10.0
"""Between all transmitters and all receivers, which the reader follows up to about this."""
_OFFSET_SIGMAS = 6
_MAX_DRIFT_DEG = 6
_DRIFT_FIT = 0.15
"""Of the whole drift: the phases must lie this close to a straight line."""
_MAX_TURN_DEG = 12
"""Such an error on one of four elements fills a null to about -25 dB."""
_MAX_DROOP = 0.1
_MAX_LO_LEAKAGE_DBFS = -47
"""A calibrated AD9361 leaks about -50 dBFS. At -40 a user's SINR is limited to 15 dB."""
_MAX_SKEW_S = 0.3e-6
"""It turns the outermost subcarriers by 13°. Cables differ by far less."""
_STALL_S, _STALLS = 0.2, 3
"""So late so often, captures use up the 0.4 s that the FCC allows a dwell."""
_STALL_OVER_USUAL = 5
"""A host that is slow all the time only lengthens the dwells, which can be planned for."""
_LONG_STALL_S = 1.5
"""Even once."""
_SHARE_REFERENCE = "Give all boards one 10 MHz reference, and select it (clock_source on a USRP)"


def find_faults(seen: Observations) -> Iterator[Fault]:
    yield from _stalls(seen)
    if any(burst.is_clipped for burst in seen.bursts):
        back_off_db = max(b.noted["back_off_db"] for b in seen.bursts if b.is_clipped)
        yield Fault(
            "clipping",
            f"the receivers clip with one element {back_off_db:g} dB under its power, so nothing "
            "else was judged. Lower rx_gain_db, or put attenuators into the loopback",
        )
    elif not seen.usable.any():
        yield Fault(
            "no_leakage",
            "no receiver hears any transmitter well enough to measure it. Check the amplifiers' "
            "supply, the cables and the ports that they are on, or raise rx_gain_db",
        )
    else:
        yield from _dead_elements(seen)
        yield from _dropped_samples(seen)
        yield from _skew(seen)
        offset = frequency_offset(seen)
        yield from [offset] if offset else _phase_jumps(seen)
        yield from _dc_correction(seen)
        yield from _lo_leakage(seen.lo_leakage_dbfs(coherent=not offset), seen)


def _stalls(seen: Observations) -> Iterator[Fault]:
    # The first burst also waits for code to load.
    delays_s = np.sort([b.noted["capture_delay_s"] for b in seen.bursts[1:] or seen.bursts])
    excess_s = delays_s - delays_s[0]
    stalls = int((excess_s > max(_STALL_S, _STALL_OVER_USUAL * np.median(delays_s))).sum())
    if stalls >= _STALLS or excess_s[-1] > _LONG_STALL_S:
        yield Fault(
            "stall",
            f"{stalls} of {len(delays_s)} captures reached the host late, by up to "
            f"{excess_s[-1]:.2f} s. Give the radio a network or USB port of its own, close other "
            "programs, and turn off the host's power saving",
        )


def _dead_elements(seen: Observations) -> Iterator[Fault]:
    for kind, axis, part in (("dead_tx", 0, "transmitter"), ("dead_rx", 1, "receiver")):
        strongest = seen.powers.max(axis=axis)
        is_weak = strongest < from_db(-_DEAD_DB) * strongest.max()
        is_unheard = seen.snr.max(axis=axis) < HEARD_SNR
        for element in np.flatnonzero(is_weak | is_unheard).tolist():
            short_db = to_db(strongest.max() / (strongest[element] + 1e-30))
            yield Fault(
                kind,
                f"the {part} of element {element} is at least {min(short_db, 99):.0f} dB weaker "
                "than the best. Check its cable, its amplifier and the port that it is on",
                element,
            )


def _dropped_samples(seen: Observations) -> Iterator[Fault]:
    broken = sum(map(seen.is_broken, seen.alike))
    if broken > 1:
        yield Fault(
            "dropped_samples",
            f"samples are missing from {broken} of {len(seen.alike)} captures. Check the link to "
            "the radio, and what else loads it or the host",
        )


def _skew(seen: Observations) -> Iterator[Fault]:
    skew_s = np.ptp(seen.delays_s[seen.usable])
    if skew_s > _MAX_SKEW_S and len(seen.whole) > 1 and not seen.is_broken(seen.whole[0]):
        yield Fault(
            "channel_delay",
            f"the channels' delays differ by {skew_s * 1e6:.1f} µs, so their samples are out of "
            "step. Give all boards one PPS (time_source on a USRP), or synchronise the chips",
        )


def frequency_offset(seen: Observations) -> Fault | None:
    offsets_hz = seen.offsets_hz[seen.usable]
    error_hz = _OFFSET_SIGMAS * seen.offset_error_hz
    common_hz = float(np.median(offsets_hz))
    apart_hz = float(np.abs(offsets_hz - offsets_hz[np.abs(offsets_hz).argmin()]).max())
    if apart_hz <= max(_MAX_OFFSET_HZ, error_hz):
        apart_hz = _drift_hz(seen)
    if apart_hz:
        cause = f"the channels' frequencies differ by {apart_hz:.4g} Hz, so no beam stands still"
    elif abs(common_hz) > max(_MAX_COMMON_OFFSET_HZ, error_hz):
        cause = f"the receivers are {abs(common_hz):.4g} Hz off the transmitters' frequency"
    else:
        return None
    return Fault("frequency_offset", f"{cause}. {_SHARE_REFERENCE}")


def _drift_hz(seen: Observations) -> float:
    """Of the path that turns most, if it turns evenly from burst to burst. Otherwise 0."""
    repeats = [burst for burst in seen.whole if burst.step == "repeat"]
    moved_deg = [np.abs(seen.turns_deg(burst, repeats[0])).max() for burst in repeats]
    if len(repeats) < 3 or max(moved_deg) < _MAX_DRIFT_DEG:
        return 0.0
    times_s = np.array([burst.noted["start_s"] - repeats[0].noted["start_s"] for burst in repeats])
    turns = np.array(
        [(b.paths.gains * repeats[0].paths.gains.conj())[seen.usable] for b in repeats]
    )
    steadiest = np.abs(seen.offsets_hz[seen.usable]).argmin()
    # The offsets within the bursts say how many whole turns lie between them.
    rough_hz = seen.offsets_hz[seen.usable] - seen.offsets_hz[seen.usable][steadiest]
    expected = 2 * np.pi * np.outer(times_s, rough_hz)
    rest = np.angle(turns * turns[:, [steadiest]].conj() * np.exp(-1j * expected))
    phases_deg = np.degrees(expected + np.unwrap(rest, axis=0))
    phases_deg = phases_deg[:, np.ptp(phases_deg, axis=0).argmax()]
    slope, start = np.polyfit(times_s, phases_deg, 1)
    drift_deg = abs(slope) * times_s[-1]
    is_even = np.abs(phases_deg - start - slope * times_s).max() < _DRIFT_FIT * drift_deg
    return abs(float(slope)) / 360 if is_even and drift_deg > _MAX_DRIFT_DEG else 0.0


def phase_steps(seen: Observations) -> Iterator[tuple[Observed, NdArray, bool]]:
    """Each burst, its paths' turns since the one before, and whether the radio declared those."""
    whole = [burst for burst in seen.whole if burst.step != "on_lo"]
    for before, burst in pairwise(whole):
        between = seen.bursts[seen.bursts.index(before) + 1 : seen.bursts.index(burst) + 1]
        declared = any(each.noted["new_phases_declared"] for each in between)
        yield burst, seen.turns_deg(burst, before), declared


def has_turned(turns_deg: NdArray) -> bool:
    return bool(np.abs(turns_deg).max() > _MAX_TURN_DEG)


def _phase_jumps(seen: Observations) -> Iterator[Fault]:
    jumps = [(b, turns) for b, turns, declared in phase_steps(seen) if not declared]
    if not (jumps := [(burst, turns) for burst, turns in jumps if has_turned(turns)]):
        return
    largest_deg = np.max([np.abs(turns) for _, turns in jumps], axis=0)
    moved = largest_deg > _MAX_TURN_DEG
    lines = [np.flatnonzero(moved.any(axis=axis)).tolist() for axis in (0, 1)]
    # Of two elements, either may be the one that moved.
    element = next((line[0] for line in lines if len(line) == 1 and len(moved) > 2), None)
    steps = {burst.step for burst, _ in jumps}
    when = "burst" if "repeat" in steps else "opening" if "reopening" in steps else "retune"
    remedy = (
        "Look for a loose connector, and check that the channels share their LOs"
        if when == "burst"
        else "Calibrate and sound within each campaign, with calibration_tags and track_users"
    )
    whose = "the channels' phases jump" if element is None else f"element {element}'s phase jumps"
    yield Fault(
        "phase_jumps",
        f"{whose} by up to {largest_deg.max():.0f}° from one {when} to the next, so no stored "
        f"calibration or sounding holds. {remedy}",
        element,
    )


def carrier_droop(seen: Observations) -> float | None:
    """None if no carrier arrives near DC, where a correction would act on it."""
    at_dc = seen.usable & (np.abs(seen.offsets_hz) < _MAX_COMMON_OFFSET_HZ + seen.offset_error_hz)
    long = [burst for burst in seen.bursts if burst.step == "long"]
    if not (long and at_dc.any()):
        return None
    return float(np.median(long[0].paths.carrier_droop[at_dc]))


def _dc_correction(seen: Observations) -> Iterator[Fault]:
    droop = carrier_droop(seen)
    if droop and droop > _MAX_DROOP:
        yield Fault(
            "dc_correction",
            f"the received carrier fades by {min(droop, 1):.0%} or more within a few ms, so the "
            "receivers' DC correction is on, and it distorts every reply. Turn it off in the "
            "radio's own set-up, or use a radio that lets the driver do so",
        )


def _lo_leakage(leakage_dbfs: NdArray | None, seen: Observations) -> Iterator[Fault]:
    if leakage_dbfs is None or leakage_dbfs.max() <= _MAX_LO_LEAKAGE_DBFS:
        return
    leaking = np.flatnonzero(leakage_dbfs > _MAX_LO_LEAKAGE_DBFS).tolist()
    effect = (
        f"The carrier is kept {abs(seen.values['lo_offset_hz']) / 1e6:g} MHz from it, so it spares "
        "the users, but it is radiated"
        if seen.values["lo_offset_hz"]
        else "It lies on the carrier, and fills the nulls at the users"
    )
    yield Fault(
        "lo_leakage",
        f"the transmit LO leaks at {leakage_dbfs.max():.0f} dBFS, where a calibrated radio has "
        f"under {_MAX_LO_LEAKAGE_DBFS}. {effect}. Run the vendor's calibration of the transmit DC "
        "offset (uhd_cal_tx_dc_offset on a USRP)",
        leaking[0] if len(leaking) == 1 else None,
    )
