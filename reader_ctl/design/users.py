"""What the users need whatever the tags do, and which requirement binds when it can't be had."""

from dataclasses import replace

import numpy as np

from reader_ctl.errors import DesignError
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import as_uploaded, at_full_power, load, loads_by_limit
from reader_ctl.model.link import Budget, user_powers
from reader_ctl.model.propagation import user_channels, user_paths
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, Floats, power, to_db


def sinr_margin_without_tags(scenario: Scenario, beams: Beams) -> Floats:
    """(N,) the worst user's SINR over its requirement, with no tag and no errors."""
    signal_w, interference_w = user_powers(scenario, beams)
    ratio = signal_w / (interference_w * Budget.of(scenario).user_sinr)
    return np.asarray(ratio.min(axis=1, initial=np.inf))


def with_sinr_raised(scenario: Scenario, by_db: float) -> Scenario:
    """With each user's `sinr_db` changed by so much."""
    users = (user.model_copy(update={"sinr_db": user.sinr_db + by_db}) for user in scenario.users)
    return scenario.model_copy(update={"users": tuple(users)})


def users_alone(scenario: Scenario) -> Complexes | None:
    """(U, M) beams of least total power that give each user its SINR, or None if none can."""
    budget = Budget.of(scenario)
    rows = user_channels(scenario) / np.sqrt(budget.user_noise_w)[:, None]
    sinr = budget.user_sinr * 1.001
    uplink = np.zeros(len(rows))
    most = 1e12 / power(rows).sum(axis=1)  # Where no fixed point exists, the noise still counts.
    for _ in range(500):  # The dual uplink's powers rise to their fixed point.
        covariance = np.eye(rows.shape[1]) + (rows.conj().T * uplink) @ rows
        beams = np.linalg.solve(covariance, rows.conj().T).T
        gain = (rows * beams).sum(axis=1).real
        uplink = (sinr * (1 / gain - uplink)).clip(0, most)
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
        raise DesignError(_too_alike(scenario))
    beams = Beams(0 * comm[:1], comm[None])
    if load(scenario.array, beams)[0] < 1:
        return
    loads = loads_by_limit(scenario.array, beams)
    short = [f"{to_db(used[0]):.1f} dB more {key}" for key, used in loads.items() if used[0] >= 1]
    costliest = power(comm).sum(axis=1).argmax()
    raise DesignError(
        f"the users' SINR binds: even with the sensing beam off, they need {' and '.join(short)}. "
        f"Raise that limit, or lower the sinr_db of users[{costliest}], who takes the most, "
        "or move that user nearer"
    )


def most_alike(scenario: Scenario) -> tuple[int, int]:
    """The two users that the array finds hardest to tell apart."""
    rows = user_channels(scenario)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return divmod(int(np.triu(power(rows @ rows.conj().T), 1).argmax()), len(rows))


def _too_alike(scenario: Scenario) -> str:
    first, second = most_alike(scenario)
    return (
        f"the users' SINR binds: at no power can {scenario.array.elements} elements keep "
        f"the users' beams far enough apart. users[{first}] and users[{second}] look most "
        "alike to the array: part them in angle, lower their sinr_db, or add elements"
    )


def keep_users(scenario: Scenario, beams: Beams) -> Beams:
    """At full power, with each user's SINR kept under every codeword while no tag is about.

    A codeword that falls short has its users' beams raised against its sensing beam, or replaced
    where that can't do. Sensing beams are only scaled, so a board's states stay valid.
    """
    beams = at_full_power(scenario.array, beams)
    short = sinr_margin_without_tags(scenario, beams) < 1
    if not short.any():
        return beams
    sensing_level = np.ones(len(beams))
    comm = beams.comm.copy()
    for source in (beams.comm, users_alone(scenario)):
        if source is not None:
            offered = Beams(beams.sensing, np.broadcast_to(source, comm.shape))
            level, comm_level = _share_out(scenario, offered)
            mended = short & (level > 0)
            sensing_level[mended] = level[mended]
            comm[mended] = offered.comm[mended] * np.sqrt(comm_level[mended, None, None])
            short &= ~mended
    if short.any():
        raise DesignError("the users' SINR binds: they need all of the power. Lower their sinr_db")
    return at_full_power(scenario.array, replace(beams.scaled(sensing_level), comm=comm))


def _share_out(scenario: Scenario, beams: Beams) -> tuple[Floats, Floats]:
    """(N,) power factors for sensing and for the users that just keep them; 0 where none do."""
    budget = Budget.of(scenario)
    array = scenario.array
    comm = replace(beams, sensing=0 * beams.sensing)
    sensing = replace(beams, comm=0 * beams.comm)
    # The load of a sum is at most the sum of the loads, which makes this linear.
    comm_load = load(array, comm)
    sensing_load = load(array, sensing).clip(1e-100)
    signal_w, interference_w = user_powers(scenario, comm)
    leak_w = budget.user_residual * power(beams.sensing @ user_paths(scenario).sensing.T)
    leak_w /= sensing_load[:, None]
    spare_w = signal_w / budget.user_sinr - (interference_w - budget.user_noise_w)
    gained_w = (spare_w + leak_w * comm_load[:, None]).clip(1e-100)
    comm_level = (1 + 1e-6) * ((leak_w + budget.user_noise_w) / gained_w).max(axis=1)
    return (1 - comm_level * comm_load).clip(0) / sensing_load, comm_level


def finished(scenario: Scenario, beams: Beams) -> Beams:
    """Ready to leave a designer: on the board's states, at full power, and keeping the users."""
    return keep_users(scenario, as_uploaded(scenario.array, beams))
