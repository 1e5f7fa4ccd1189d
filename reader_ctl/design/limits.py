"""What the users need whatever the tags do, and which requirement binds when it can't be had."""

import numpy as np

from reader_ctl.errors import DesignError
from reader_ctl.model.beams import Beams
from reader_ctl.model.channel import user_channels
from reader_ctl.model.front_end import at_full_power, load
from reader_ctl.model.link import Budget, user_powers
from reader_ctl.model.metrics import coverage
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, power, to_db


def quiet_margin(scenario: Scenario, beams: Beams) -> Floats:
    """(N,) the worst user's SINR over its requirement, with no tag and no errors."""
    signal_w, clutter_w = user_powers(scenario, beams)
    ratio = signal_w / (clutter_w * Budget.of(scenario).user_sinr)
    return np.asarray(ratio.min(axis=1, initial=np.inf))


def users_alone(scenario: Scenario) -> Complexes | None:
    """(U, M) beams of least total power that give each user its SINR, or None if none can."""
    budget = Budget.of(scenario)
    rows = user_channels(scenario) / np.sqrt(budget.user_noise_w)[:, None]
    sinr, uplink = budget.user_sinr * 1.001, np.zeros(len(rows))
    for _ in range(500):  # The dual uplink's powers rise to their fixed point.
        covariance = np.eye(rows.shape[1]) + (rows.conj().T * uplink) @ rows
        beams = np.linalg.solve(covariance, rows.conj().T).T
        gain = (rows * beams).sum(axis=1).real
        uplink = (sinr * (1 / gain - uplink)).clip(0, 1e3 * budget.power_w)
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    gains = power(rows @ beams.T)
    coupling = np.where(np.eye(len(rows), dtype=bool), gains / sinr[:, None], -gains)
    powers_w = np.linalg.lstsq(coupling, np.ones(len(rows)))[0]
    if (powers_w <= 0).any() or not np.allclose(coupling @ powers_w, 1, atol=1e-4):
        return None
    return np.asarray(beams * np.sqrt(powers_w)[:, None])


def check_users(scenario: Scenario) -> None:
    """Raise DesignError if the users cannot be served even with the sensing beam off."""
    if not scenario.users:
        return
    comm = users_alone(scenario)
    if comm is None:
        raise DesignError("the array cannot tell the users apart")
    if (used := load(scenario.array, Beams(0 * comm[:1], comm[None]))[0]) > 1:
        raise DesignError(f"the users alone need {to_db(used):.1f} dB more power")


def keep_users(scenario: Scenario, beams: Beams) -> Beams:
    """Mend each codeword under which a user lacks its SINR with no tag about.

    Its users' beams are raised against its sensing beam; failing that, they are replaced.
    """
    sensing, comm = beams.sensing.copy(), beams.comm.copy()
    short = quiet_margin(scenario, beams) < 1
    if not short.any():
        return beams
    level = np.ones(len(beams))
    for source in (beams.comm, np.broadcast_to(users_alone(scenario), comm.shape)):
        for boost in np.geomspace(1.02, 1e6, 200):
            rows = np.flatnonzero(short)
            mended = at_full_power(scenario.array, Beams(sensing[rows], source[rows] * boost))
            good = quiet_margin(scenario, mended) >= 1
            level[rows[good]] = power(mended.sensing[good]).sum(1) / power(sensing[rows[good]]).sum(
                1
            )
            comm[rows[good]] = mended.comm[good]
            short[rows[good]] = False
            if not short.any():
                made = beams.scaled(level)
                return Beams(made.sensing, comm, made.drive_w)
    raise DesignError("the users need all of the power")


def outage_advice(scenario: Scenario, beams: Beams, max_outage: float) -> str:
    return f"Outage is {coverage(scenario, beams, positions=40_000).outage:.3f}."
