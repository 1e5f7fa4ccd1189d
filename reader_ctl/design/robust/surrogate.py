"""Smoothed coverage with an outage penalty, and its derivatives.

Every margin is a ratio of sums of powers |channel @ beam|², so the objective's derivative against
each of those powers is all that an optimiser needs.
"""

from dataclasses import dataclass

import numpy as np

from reader_ctl.model.samples import Margins, Samples, Singles

_MAX_EXPONENT = 20  # Beyond this a product of two terms leaves single precision.


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of the objective against powers, divided by the sharpness, for N codewords.

    Attributes:
        sensing: (N, K, D) against the sensing power at each tag.
        comm: (N, K, D) against the summed communication power there.
        users: (1 + U, N, U, D) against each beam's power at each user.
        log_fed: (N,) against the logarithm of the power that feeds the sensing beam.
    """

    sensing: Singles
    comm: Singles
    users: Singles
    log_fed: Singles


def _odds(ratio: Singles, sharpness: float) -> Singles:
    exponent: Singles = np.log(ratio)
    exponent *= sharpness
    return np.asarray(np.exp(exponent.clip(-_MAX_EXPONENT, _MAX_EXPONENT, exponent), exponent))


def derivatives(
    samples: Samples, margins: Margins, sharpness: float, penalty: float
) -> Derivatives:
    """Differentiate the positions served, less `penalty` for each read that costs a user its SINR.

    A ratio x passes with odds x^sharpness, and only a position's best codeword counts, so a
    codeword gains nothing where another serves better. Reads that cost nothing earn nothing
    either: the optimiser has no reason to dilute the outage with repeated reads.
    """
    read_odds = _odds(margins.read, sharpness)
    user_odds = _odds(margins.users, sharpness)
    odds = np.minimum(read_odds, user_odds)
    best = odds.max(axis=0)
    gain = (odds == best) * (best / (1 + best) ** 2)
    unread = 1 / (1 + read_odds)
    lost = 1 / (1 + user_odds)
    cost = penalty * (read_odds * unread) * lost
    by_read = gain * (read_odds <= user_odds)
    by_users = gain - by_read + cost * (1 - lost)
    by_read -= cost * unread
    return _through_margins(samples, margins, by_read, by_users)


def _through_margins(
    samples: Samples, margins: Margins, by_read: Singles, by_users: Singles
) -> Derivatives:
    """The chain rule, from derivatives against the logarithms of the two margins."""
    by_threshold = by_read / margins.threshold
    binding = [
        (slope, by_threshold * (value == margins.threshold))
        for slope, value in margins.thresholds
        if slope
    ]
    log_fed = np.zeros(len(by_read), np.float32)
    if margins.through_beam:
        by_return = by_threshold * margins.return_term
        by_read = by_read + by_return
        log_fed = -by_return.sum(axis=(1, 2))

    count = len(margins.signal)
    by_user = by_users[None] if count == 1 else by_users * (margins.each_user == margins.users)
    by_disturbance = by_user / margins.disturbance
    comm = np.einsum("unkd,ukd->nkd", by_disturbance, -samples.backscatter)
    sensing = comm + by_read / margins.sensing
    for slope, by_line in binding:
        comm -= slope * by_line
    users = np.repeat(-by_disturbance.sum(axis=2).swapaxes(0, 1)[None], 1 + count, axis=0)
    user = np.arange(count)
    users[1 + user, :, user] = by_user.sum(axis=2) / margins.signal
    return Derivatives(sensing, comm, users, log_fed)


def gradient(samples: Samples, margins: Margins, by: Derivatives, by_feed: Singles) -> Singles:
    """(1 + U, N, M) against the conjugate weights; `by_feed` is that of the log fed power."""
    at_tags = np.empty_like(margins.at_tags)
    at_users = margins.at_users * by.users
    np.multiply(margins.at_tags[0], by.sensing, out=at_tags[0])
    np.multiply(margins.at_tags[1:], by.comm, out=at_tags[1:])
    total = _back(at_tags, samples.tags).astype(complex)
    total[:1] += _back(at_users[:1], samples.user_sensing) + by.log_fed[:, None] * by_feed
    total[1:] += _back(at_users[1:], samples.user_comm)
    return total


def _back(amplitudes: Singles, channels: Singles) -> Singles:
    """(B, N, M) from (B, N, ...) through the conjugates of channels (M, ...)."""
    beams, codewords = amplitudes.shape[:2]
    rows = channels.reshape(len(channels), -1).conj().T
    summed = amplitudes.reshape(beams * codewords, len(rows)) @ rows
    return np.asarray(summed.reshape(beams, codewords, len(channels)))
