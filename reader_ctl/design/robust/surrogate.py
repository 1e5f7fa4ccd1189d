"""A smooth stand-in for `served` less a price on `outage`, and its slopes.

Every margin is a ratio of sums of powers |channel @ beam|², so the objective's slope against each
of those powers is all that an optimiser needs.
"""

from dataclasses import dataclass

import numpy as np

from reader_ctl.design.samples import Margins, Samples, Singles
from reader_ctl.model.bound.constraints import hears_through_beam
from reader_ctl.model.link import Budget

_MAX_EXPONENT = 20  # Beyond this a product of two terms leaves single precision.


@dataclass(frozen=True, eq=False)
class Slopes:
    """The objective's derivatives against powers, divided by the sharpness, for N codewords.

    Attributes:
        sensing: (N, D, K) against the sensing power at each tag.
        comm: (N, D, K) against the summed communication power there.
        users: (1 + U, N, D, U) against each beam's power at each user.
        log_fed: (N,) against the logarithm of the power that feeds the sensing beam.
    """

    sensing: Singles
    comm: Singles
    users: Singles
    log_fed: Singles


def _odds(log_ratio: Singles, sharpness: float) -> Singles:
    return np.asarray(np.exp((sharpness * log_ratio).clip(-_MAX_EXPONENT, _MAX_EXPONENT)))


def slopes(samples: Samples, margins: Margins, sharpness: float, price: float) -> Slopes:
    """Differentiate the positions served, less `price` for each read that costs a user its SINR.

    A ratio x passes with odds x^sharpness, and only a position's best codeword counts, so a
    codeword gains nothing where another serves better. Reads that cost nothing earn nothing
    either: the optimiser has no reason to dilute the outage with repeated reads.
    """
    read_odds = _odds(np.log(margins.read), sharpness)
    user_odds = _odds(np.log(margins.users), sharpness)
    odds = np.minimum(read_odds, user_odds)
    best = odds.max(axis=0)
    gain = (odds == best) * (best / (1 + best) ** 2)
    unread, lost = 1 / (1 + read_odds), 1 / (1 + user_odds)
    cost = price * (read_odds * unread) * lost
    by_read = gain * (read_odds <= user_odds)
    by_users = gain - by_read + cost * (1 - lost)
    by_read -= cost * unread
    return _through_margins(samples, margins, by_read, by_users)


def _through_margins(
    samples: Samples, margins: Margins, by_read: Singles, by_users: Singles
) -> Slopes:
    """The chain rule, from slopes against the logarithms of the two margins."""
    scenario, budget = samples.scenario, Budget.of(samples.scenario)
    by_hear = by_read * (margins.hear_need > margins.wake_need)
    by_wake = by_read - by_hear
    by_clutter = by_hear * budget.reader_sinr / margins.hear_need
    if scenario.tag.model == "sinr":
        comm = -by_clutter - by_wake / margins.comm
    else:
        comm = -by_clutter - by_wake * (margins.wake_need > 1) * budget.tag_sir / margins.wake_need
    log_fed = np.zeros(len(by_read), np.float32)
    if hears_through_beam(scenario):
        by_return = by_clutter * margins.reader_noise
        by_read = by_read + by_return
        log_fed = -by_return.sum(axis=(1, 2))

    by_user = by_users * (margins.each_user == margins.users)
    by_disturbance = by_user / margins.disturbance
    by_incident = np.einsum("undk,udk->ndk", by_disturbance, samples.scatter)
    users = np.repeat(-np.einsum("undk->ndu", by_disturbance)[None], 1 + len(by_user), axis=0)
    for user, slope in enumerate(np.einsum("undk->und", by_user) / margins.signal):
        users[1 + user, :, :, user] = slope
    return Slopes(by_read / margins.sensing - by_incident, comm - by_incident, users, log_fed)


def gradient(samples: Samples, margins: Margins, slope: Slopes, by_feed: Singles) -> Singles:
    """(1 + U, N, M) against the conjugate weights; `by_feed` is that of the log fed power."""
    beams, codewords = margins.at_tags.shape[:2]
    pull = np.empty_like(margins.at_tags)
    np.multiply(margins.at_tags[0], slope.sensing, out=pull[0])
    np.multiply(margins.at_tags[1:], slope.comm, out=pull[1:])
    summed = sum(
        part.reshape(beams * codewords, -1) @ channel.reshape(len(channel), -1).conj().T
        for part, channel in ((pull, samples.tags), (margins.at_users * slope.users, samples.users))
    )
    total = np.reshape(summed, (beams, codewords, -1)).astype(complex)
    total[0] += slope.log_fed[:, None] * by_feed
    return total
