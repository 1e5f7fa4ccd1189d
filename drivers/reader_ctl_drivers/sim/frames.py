"""The users' data frames, worked out from their SINR and not demodulated."""

import numpy as np

from reader_ctl.control.devices import Frames
from reader_ctl.model.frame import FRAME_S, Layout, frame_error_rate, modulation_for, symbol_snr
from reader_ctl.model.scenario import User
from reader_ctl.model.units import to_db
from reader_ctl_drivers.sim.room import UserLinks
from reader_ctl_drivers.sim.site import CLOCK_ROUNDING_S


def modelled_frames(
    links: UserLinks,
    users: dict[int, User],
    layout: Layout,
    duration_s: float,
    rng: np.random.Generator,
) -> dict[int, Frames]:
    """For these users, by index. Each whole frame of the dwell has the SINR of its own instant."""
    sent = int((duration_s + CLOCK_ROUNDING_S) / FRAME_S)
    if not sent:
        return {}
    middles_s = links.times_s[0] + (np.arange(sent) + 0.5) * FRAME_S
    instants, counts = np.unique(np.searchsorted(links.times_s, middles_s) - 1, return_counts=True)
    found = {}
    for index, user in users.items():
        modulation = modulation_for(user.sinr_db)
        pairs = np.column_stack([links.sinr[instants, index], links.users_share[instants, index]])
        snrs = np.array([symbol_snr(sinr, layout, share) for sinr, share in pairs.tolist()])
        error_rates = np.array([frame_error_rate(snr, modulation, layout) for snr in snrs.tolist()])
        received = int(rng.binomial(counts, 1 - error_rates).sum())
        is_found = snrs >= 1  # Under the noise, a receiver finds no preamble.
        evm_db = None
        if is_found.any():
            evm_db = float(to_db(np.average(1 / snrs[is_found], weights=counts[is_found])))
        found[index] = Frames(
            sent=sent,
            received=received,
            payload_bits=received * layout.payload_bits(modulation),
            modulation=modulation,
            evm_db=evm_db,
            cancellation_db=user.cancellation_db or None,
            modelled=True,
        )
    return found
