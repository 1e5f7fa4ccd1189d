"""What a real front end allows: power per element, radiated power, and an analog board's states."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from reader_ctl.model.array import AnalogStates, AntennaArray
from reader_ctl.model.beams import Beams
from reader_ctl.model.geometry import element_axes, element_positions, polar_points, steering
from reader_ctl.model.units import Complexes, Floats, Ints, from_db, power, watts

_SPARE_HEADROOM = 1.13  # In amplitude: the strongest element may take about 1 dB more loss.


def radiated_w(beams: Beams, response: Complexes) -> Floats:
    """(N, D) EIRP of each codeword, over all its beams, along `steering` responses (D, M)."""
    sensing, comm = beams.sensing @ response.T, beams.comm @ response.T
    return np.asarray(power(sensing) + power(comm).sum(axis=1))


@lru_cache(maxsize=1)  # Designers ask for one array's many times, and it can take tens of MB.
def eirp_response(array: AntennaArray) -> Complexes:
    """(D, M) in directions so close that no lobe's peak is missed by more than 0.03 dB."""
    positions = element_positions(array) / array.wavelength_m
    x_span, y_span, z_span = np.ptp(positions, axis=0)
    across = int(np.clip(32 * np.hypot(x_span, y_span), 90, 720))
    turned = array.orientations_deg is not None
    if x_span > 0 or array.pattern_table is not None or turned:
        angles_deg = np.linspace(-180, 180, 4 * across + 1)
    else:  # What it sends behind is at most the mirror image of what it sends ahead.
        angles_deg = np.linspace(0, 180, 2 * across + 1)
    # A line along y radiates in cones, each of which crosses the horizontal plane.
    rows = 2 * int(np.clip(32 * np.hypot(x_span, z_span), 20, 90)) + 1
    level = not (x_span or z_span or turned)
    elevation = np.zeros(1) if level else np.linspace(-np.pi / 2, np.pi / 2, rows)
    rings = polar_points(np.cos(elevation)[:, None], angles_deg, np.sin(elevation)[:, None])
    directions = rings.reshape(-1, 3)
    if turned:  # A narrow pattern may peak between the rings.
        directions = np.vstack([directions, element_axes(array)[0]])
    return steering(array, directions)


def peak_element_gain(array: AntennaArray) -> float:
    """The linear gain of an element in its best direction."""
    below_db = max(gain_db for _, gain_db in array.pattern_table or [(0, 0)])
    return from_db(array.element_gain_dbi + below_db)


def peak_eirp_w(array: AntennaArray, beams: Beams) -> Floats:
    """(N,) in each codeword's strongest direction."""
    if array.orientations_deg and (np.count_nonzero(beams.element_power_w, axis=1) <= 1).all():
        return beams.total_power_w * peak_element_gain(array)  # Lone antennas make no lobes.
    response = eirp_response(array)
    blocks = np.array_split(response, 1 + len(response) * len(beams) // 500_000)
    return np.asarray(np.max([radiated_w(beams, block).max(axis=1) for block in blocks], axis=0))


def cap_channels(array: AntennaArray) -> tuple[Complexes, Complexes]:
    """The element cap and the EIRP cap, as channels (K, M) along which power must stay within 1.

    A cap that is not set has none.
    """
    elements = eirp = np.zeros((0, array.elements), complex)
    if array.element_power_dbm is not None:
        elements = np.eye(array.elements, dtype=complex) / watts(array.element_power_dbm) ** 0.5
    if array.max_eirp_dbm is not None:
        eirp = eirp_response(array) / watts(array.max_eirp_dbm) ** 0.5
    return elements, eirp


def loads_by_limit(array: AntennaArray, beams: Beams) -> dict[str, Floats]:
    """(N,) how much of each power limit each codeword uses, by the limit's key in the scenario."""
    used = {"power_dbm": beams.total_power_w / watts(array.power_dbm)}
    if (limit_dbm := array.element_power_dbm) is not None:
        used["element_power_dbm"] = beams.element_power_w.max(axis=1) / watts(limit_dbm)
    if (limit_dbm := array.max_eirp_dbm) is not None:
        used["max_eirp_dbm"] = peak_eirp_w(array, beams) / watts(limit_dbm)
    return used


def load(array: AntennaArray, beams: Beams) -> Floats:
    """(N,) how much of the tightest power limit each codeword uses: at most 1 is allowed."""
    return np.asarray(np.max(list(loads_by_limit(array, beams).values()), axis=0))


def at_full_power(array: AntennaArray, beams: Beams) -> Beams:
    """Each codeword scaled, up or down, to just inside its tightest limit."""
    return beams.scaled((1 - 1e-12) / np.maximum(load(array, beams), 1e-300))


def state_gains(states: AnalogStates) -> tuple[Complexes, Complexes]:
    """The complex gain of each phase state and of each attenuation state, by code."""
    codes = 2**states.phase_bits
    steps = int(states.max_attenuation_db / states.attenuation_step_db + 1e-9) + 1
    # A shifter delays: code k lags by k steps.
    phases = states.phase_states or [(0.0, -360 * k / codes) for k in range(codes)]
    losses = states.attenuation_states or [
        (-k * states.attenuation_step_db, 0.0) for k in range(steps)
    ]
    phase, loss = (np.array(table) for table in (phases, losses))
    return _gain(phase), _gain(loss)


@lru_cache(maxsize=8)
def best_state_gain(states: AnalogStates) -> float:
    """The power gain of a board's least lossy state."""
    return float(power(np.outer(*state_gains(states))).max())


def _gain(table: Floats) -> Complexes:
    return np.asarray(10 ** (table[:, 0] / 20) * np.exp(1j * np.radians(table[:, 1])))


@dataclass(frozen=True, eq=False)
class Quantised:
    """Sensing weights (N, M) as a board makes them: amplitude × phase state × attenuation state.

    `amplitude` (N,) is what enters each channel, in √W: the reader's drive after the splitter.
    """

    weights: Complexes
    phase_codes: Ints
    attenuation_codes: Ints
    amplitude: Floats

    @property
    def drive_w(self) -> Floats:
        """(N,) the power into an ideal splitter."""
        return np.asarray(self.weights.shape[1] * self.amplitude**2)


@lru_cache(maxsize=8)
def _state_tree(states: AnalogStates) -> Any:
    from scipy.spatial import KDTree

    gains = np.outer(*state_gains(states)).ravel()
    return KDTree(np.stack([gains.real, gains.imag], axis=-1))


def nearest_gains(states: AnalogStates, wanted: Complexes) -> Complexes:
    """For each wanted gain of one channel, the nearest that the board can make."""
    _, state = _state_tree(states).query(np.stack([wanted.real, wanted.imag], axis=-1))
    return np.asarray(np.outer(*state_gains(states)).ravel()[state])


def quantise(states: AnalogStates, sensing: Complexes) -> Quantised:
    """The nearest weights that the board can make. Weights it can make come back unchanged."""
    phase, loss = state_gains(states)
    strongest = sensing[np.arange(len(sensing)), np.abs(sensing).argmax(axis=1)]
    # The strongest element takes little attenuation, though not always none: where the
    # shifter's loss varies with its state, another element may need the headroom.
    headroom = np.abs(phase).min() / np.abs(phase).max() / _SPARE_HEADROOM
    first = loss[np.argsort(-np.abs(loss))]
    first = first[np.abs(first) >= headroom * np.abs(first[0])]
    turn = np.angle(strongest[:, None, None] / (first[:, None] * phase))
    amplitude = np.abs(strongest[:, None] / (first * phase[np.abs(turn).argmin(axis=2)]))
    wanted = sensing[:, None, :] / np.maximum(amplitude, 1e-150)[:, :, None]
    miss, state = _state_tree(states).query(np.stack([wanted.real, wanted.imag], axis=-1))
    error = np.linalg.norm(miss, axis=2) * amplitude / np.abs(strongest[:, None]).clip(1e-150)
    best = np.arange(len(sensing)), error.round(9).argmin(axis=1)  # Ties: least drive.
    phase_codes, loss_codes = np.divmod(state[best], len(loss))
    weights = amplitude[best][:, None] * phase[phase_codes] * loss[loss_codes]
    return Quantised(weights, phase_codes, loss_codes, amplitude[best])


def as_uploaded(array: AntennaArray, beams: Beams) -> Beams:
    """What `array` radiates when asked for `beams`: its board's nearest states, within its limits.

    Only the sensing beam crosses the board. A codeword over a limit is scaled down as a whole.
    """
    if array.analog is not None:
        made = quantise(array.analog, beams.sensing)
        beams = Beams(made.weights, beams.comm, made.drive_w)
    used = load(array, beams)
    return beams.scaled(np.where(used > 1, (1 - 1e-12) / np.maximum(used, 1), 1))
