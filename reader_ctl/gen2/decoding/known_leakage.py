"""Taking the users' signal out of one of our own recordings, which says what was sent."""

import math

import numpy as np
from scipy.signal import correlate

from reader_ctl.gen2.leakage import TAP_REACH, least_squares, model_terms
from reader_ctl.gen2.waveform import NdArray

_BLOCK_S = 8e-3
"""Longer than a poll, so that little of a reply is fitted. The leakage holds for as long."""
_MAX_DROPPED_S = 3e-3


def without_users(capture: NdArray, sent: NdArray, rate_hz: float) -> NdArray:
    """The capture as if only the carrier and its commands had been sent.

    Args:
        capture: (M, count) from a little before the burst until a little after it.
        sent: Each element's samples and, as a last row, the commands' envelope.
        rate_hz: Of both.
    """
    elements = sent[:-1]
    envelope = sent[-1].real
    padded = np.pad(elements, ((0, 0), (TAP_REACH, TAP_REACH)), "edge")
    level = (np.abs(elements) ** 2).mean(axis=1, keepdims=True)
    spare = capture.shape[1] - len(envelope)
    cleaned = np.zeros((len(capture), len(envelope) + spare // 2), np.complex64)
    blocks = math.ceil(len(envelope) / (_BLOCK_S * rate_hz))
    for block in np.array_split(np.arange(len(envelope)), blocks):
        start = int(block[0])
        stop = int(block[-1]) + 1
        earliest = max(start - round(_MAX_DROPPED_S * rate_hz), 0)
        first = earliest + _lag(capture[:, earliest : stop + spare], elements[:, start:stop])
        heard = capture[:, first : first + len(block)]
        terms = model_terms(padded[:, start : stop + 2 * TAP_REACH], level).astype(complex)
        terms = np.vstack([terms, np.ones(len(block))])
        model = least_squares(terms @ terms.conj().T, heard @ terms.conj().T) @ terms
        carrier = model.mean(axis=1, keepdims=True) / envelope[start:stop].mean()
        cleaned[:, spare // 2 + block] = heard - model + carrier * envelope[start:stop]
    return cleaned


def _lag(heard: NdArray, sent: NdArray) -> int:
    """Where the leakage of the sensing beam begins."""
    own, expected = (x.mean(axis=1).conj() @ x for x in (heard, sent))
    return int(np.abs(correlate(own, expected - expected.mean(), "valid", "fft")).argmax())
