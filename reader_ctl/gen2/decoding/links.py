"""The link that tags reply on: as a Query asks for it, or found from a reply if none was heard."""

from collections.abc import Iterator

import numpy as np
from scipy.fft import next_fast_len, rfft, rfftfreq
from scipy.ndimage import uniform_filter1d

from reader_ctl.gen2.backscatter import ReplyFormat
from reader_ctl.gen2.commands import Query
from reader_ctl.gen2.decoding.catalogue import NamedCommand
from reader_ctl.gen2.decoding.replies import LONGEST_DELAY_S, ReplyWindow, hear
from reader_ctl.gen2.link import frequency_tolerance
from reader_ctl.gen2.pie import Frame

_EXTRA_TOLERANCE = 0.02
_T1_SHARE = 0.25
_BLF_RANGE_HZ = (35e3, 700e3)
_OCTAVE_STEPS = 2
_LINE_OVER_MEDIAN = 4.5
_LINES = 3
_MEASURED_TOLERANCE = 0.03
_OTHER_TAGS_TOLERANCE = 0.2


def asked_for(query: Query, frame: Frame, rate_hz: float) -> ReplyFormat | None:
    if frame.trcal_s is None:
        return None
    blf_hz = _rounded(query.divide_ratio / frame.trcal_s)
    if not _BLF_RANGE_HZ[0] < blf_hz < _highest_hz(rate_hz):
        return None
    share = frequency_tolerance(query.divide_ratio, query.divide_ratio / blf_hz) + _EXTRA_TOLERANCE
    return _format(query.miller, query.pilot, blf_hz, share, frame.rtcal_s)


def guess(command: NamedCommand, rtcal_s: float, listening: ReplyWindow) -> ReplyFormat | None:
    """The link on which a whole reply is heard best, widened to suit other tags' clocks too."""
    found = []
    for blf_hz in _link_frequencies_hz(listening):
        for miller in (1, 2, 4, 8):
            for pilot in (False, True):
                form = _format(miller, pilot, blf_hz, _MEASURED_TOLERANCE, rtcal_s)
                if (heard := hear(command, listening, form)) and heard.is_whole:
                    # The right code explains the most of what was received.
                    energy = heard.reply.power * form.chip_count(len(heard.reply.bits)) / blf_hz
                    found.append((energy, form, heard))
        if any(heard.crc_ok for _, _, heard in found):
            break
    if not found:
        return None
    _, form, _ = max(found, key=lambda entry: entry[0])
    return _format(form.miller, form.pilot, form.blf_hz, _OTHER_TAGS_TOLERANCE, rtcal_s)


def _format(miller: int, pilot: bool, blf_hz: float, share: float, rtcal_s: float) -> ReplyFormat:
    t1_s = _rounded(max(rtcal_s, 10 / blf_hz))
    between_s = t1_s * (1 - _T1_SHARE), t1_s * (1 + _T1_SHARE)
    return ReplyFormat(miller, pilot, blf_hz, share, between_s)


def _rounded(value: float) -> float:
    """To a percent, so that the commands of one reader share a receiver."""
    return float(np.exp(round(np.log(value), 2)))


def _highest_hz(rate_hz: float) -> float:
    return min(_BLF_RANGE_HZ[1], rate_hz / 3.02)


def _link_frequencies_hz(listening: ReplyWindow) -> Iterator[float]:
    """In every code the tag switches only on a grid of half cycles, so its edges make a line."""
    rate_hz = listening.rate_hz
    samples = listening.samples[:, : int(1.5 * LONGEST_DELAY_S * rate_hz)]
    if samples.shape[1] < 64:
        return
    count = next_fast_len(2 * samples.shape[1])
    blfs_hz = rfftfreq(count, 1 / rate_hz) / 2
    lines = []
    low_hz = _BLF_RANGE_HZ[0]
    step = 2 ** (1 / _OCTAVE_STEPS)
    while low_hz < _highest_hz(rate_hz):
        lag = max(round(rate_hz / low_hz / step / 4), 1)
        smooth = uniform_filter1d(samples, lag)
        edges = (np.abs(smooth[:, lag:] - smooth[:, :-lag]) ** 2).sum(axis=0)
        band = (blfs_hz >= low_hz) & (blfs_hz < min(low_hz * step, _highest_hz(rate_hz)))
        spectrum = np.abs(rfft(edges - edges.mean(), count))[band] if len(edges) else edges
        if len(spectrum) and spectrum.max() > _LINE_OVER_MEDIAN * np.median(spectrum):
            lines.append((spectrum.max(), blfs_hz[band][spectrum.argmax()]))
        low_hz *= step
    for _, blf_hz in sorted(lines, reverse=True)[:_LINES]:
        yield _rounded(blf_hz)
