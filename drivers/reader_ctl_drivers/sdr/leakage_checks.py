"""Faults of the bench that show in the leakage of any burst, so that a sweep can name them."""

import numpy as np

from reader_ctl.gen2.leakage import least_squares
from reader_ctl.gen2.waveform import NdArray, block_means
from reader_ctl.model.frame import FRAME_S
from reader_ctl.model.units import power
from reader_ctl_drivers.sdr.radio import MARGIN_S

RUN_SELFTEST = "Run `reader-ctl selftest`"
_SILENCE_S = 0.2e-3
"""At the start of a capture, before the ramp."""
_CARRIER_S = 2e-3
"""Every burst starts with at least this much bare carrier."""
_BLOCK_S = 0.25e-3
_BLOCK_STARTS_S = (0.0, 0.07e-3, 0.31e-3, 0.83e-3, 1.75e-3)
"""Uneven, so that no offset turns the carrier by whole cycles between them all."""
_LEAST_CARRIER_SNR = 0.05
"""Over the noise in the whole band. Below it, commands can't be placed."""
_MAX_CARRIER_CHANGE = 0.25
"""In `_CARRIER_S`, which is 27 Hz of offset. Free crystals differ by hundreds of Hz."""
_LEAST_LIKENESS = 0.9
"""The cosine between two spatial signatures."""
_DRIFTED_SHARE = 0.3
_DEAD = 0.1
"""In amplitude, against the median element. Antennas of one array couple more alike than that."""
_CLEAR_SNR = 1e3
_LEAST_RISE = 2
"""In power, of a live receiver's samples when a burst begins."""
_MAX_CONDITION = 1e7
"""Beyond it, the elements send nothing that tells them apart."""
_SURE_SIGMAS = 3


def noise_powers(capture: NdArray, rate_hz: float) -> NdArray:
    """(M,) while nothing is sent."""
    return np.asarray(capture[:, : round(_SILENCE_S * rate_hz)].var(axis=1))


def carrier_fault(capture: NdArray, rate_hz: float) -> str:
    """Why no reply can be found in this capture, if its bare carrier shows a reason."""
    carriers = _carriers(capture, rate_hz)
    level = power(carriers).sum(axis=0).max()
    if level <= _LEAST_CARRIER_SNR * noise_powers(capture, rate_hz).sum():
        return (
            "the receiver does not hear the transmitter, so no reply can be placed. Check the "
            f"amplifiers, the receive cables and rx_gain_db. {RUN_SELFTEST}"
        )
    change = np.linalg.norm(carriers - carriers[:, :1], axis=0).max() / np.sqrt(level)
    if change > _MAX_CARRIER_CHANGE:
        return (
            f"the leaked carrier changes by {change:.0%} within {_CARRIER_S * 1e3:g} ms. There "
            "is a frequency offset, as between boards without a common reference, or strong LO "
            f"leakage beside the carrier, or the receivers' DC correction is on. {RUN_SELFTEST}, "
            "which tells them apart"
        )
    return ""


def leaked_carrier(capture: NdArray, rate_hz: float) -> NdArray:
    """(M,) as the burst begins."""
    return np.asarray(_carriers(capture, rate_hz)[:, 0])


def drift_fault(capture: NdArray, rate_hz: float, earlier: NdArray) -> str:
    """If the leaked carrier no longer has the spatial signature (M,) that these beams gave it.

    Commands only scale it, and the users' signal averages out over each of its frames.
    """
    margin = round(MARGIN_S * rate_hz)
    carriers = block_means(capture[:, margin:-margin], round(FRAME_S * rate_hz))
    # The last block may be off the air, if samples were dropped.
    carriers = carriers[:, : max(carriers.shape[1] - 1, 1)]
    sizes = np.linalg.norm(carriers, axis=0) * np.linalg.norm(earlier) + 1e-30
    if np.quantile(np.abs(earlier.conj() @ carriers) / sizes, _DRIFTED_SHARE) > _LEAST_LIKENESS:
        return ""
    return (
        "the elements' phases drift against each other within one dwell. Unless something moves "
        f"next to the antennas, the boards have a frequency offset. {RUN_SELFTEST}"
    )


def dead_receivers(capture: NdArray, rate_hz: float) -> list[int]:
    """Those that hear next to nothing of a burst that the others hear well."""
    margin = round(MARGIN_S * rate_hz)
    during = power(capture[:, margin : margin + round(_CARRIER_S * rate_hz)]).mean(axis=1)
    before = power(capture[:, : round(_SILENCE_S * rate_hz)]).mean(axis=1)
    if during.max() < _CLEAR_SNR * before.max():
        return []
    return np.flatnonzero(during <= _LEAST_RISE * before).tolist()


def dead_transmitters(sent: NdArray, heard: NdArray) -> list[int]:
    """Those whose own signal, such as its pilot, surely reaches no receiver.

    Both are (M, count) of bare carrier, aligned. Without pilots nothing is sure.
    """
    terms, leaked = (x - x.mean(axis=1, keepdims=True, dtype=complex) for x in (sent, heard))
    gram = terms @ terms.conj().T
    if np.linalg.cond(gram) > _MAX_CONDITION:
        return []
    gains = least_squares(gram, leaked @ terms.conj().T)
    noise = power(leaked - gains @ terms).mean(axis=1).sum()
    errors = np.sqrt(noise * np.linalg.inv(gram).diagonal().real)
    sizes = np.linalg.norm(gains, axis=0)
    typical = np.median(sizes - _SURE_SIGMAS * errors)
    return np.flatnonzero(sizes + _SURE_SIGMAS * errors < _DEAD * typical).tolist()


def _carriers(capture: NdArray, rate_hz: float) -> NdArray:
    """(M, blocks) through the bare carrier, less the receivers' own offsets."""
    size = round(_BLOCK_S * rate_hz)
    starts = np.rint((MARGIN_S + np.array(_BLOCK_STARTS_S)) * rate_hz).astype(int)
    blocks = capture[:, starts[:, None] + np.arange(size)]
    taper = np.blackman(size)  # It keeps the users' signal out.
    offsets = capture[:, : round(_SILENCE_S * rate_hz)].mean(axis=1, keepdims=True)
    return np.asarray(blocks @ (taper / taper.sum()) - offsets)
