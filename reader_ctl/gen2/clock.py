"""Following a tag's clock through its reply."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from reader_ctl.gen2.backscatter import DRIFT, LineCode
from reader_ctl.gen2.waveform import NdArray

_KNOT_CHIPS = 32
_WANDER = (0.0005, 0.003)
"""Bounds on the expected change of the chip length from one knot to the next, as a share."""
_LEAST_JITTER_CHIPS = 0.03


def recover_chips(
    signal: NdArray, code: LineCode, bits: int, start: float, chip: float
) -> tuple[NdArray, NdArray]:
    """The chips' edges, in samples, and the integral of a real `signal` over each chip.

    `start` and `chip`, the chip's length, are first guesses. The edges lie on a stiff polyline,
    which is fitted to the transitions seen so far and then trusted a little further.
    """
    known = code.known_chips
    cell = code.cell
    count = code.chip_count(bits)
    basis, stiffness = _polyline(count)
    instants = np.arange(len(signal) + 1.0)
    offset = signal[int(start) : int(start + len(known) * chip)].mean()
    area = np.concatenate([[0], np.cumsum(signal - offset, dtype=float)])

    knots = np.zeros(basis.shape[1])
    knots[:2] = start, chip
    chips = np.concatenate([known, np.zeros(count - len(known))])
    last = len(known) + (count - len(known)) // len(cell) * len(cell)
    # The whole reply is fitted twice: the second time a narrower gate lets in less noise.
    passes = [(horizon, 0.5) for horizon in _horizons(len(known), last, len(cell))]
    for horizon, gate in [*passes, (last, 0.25)]:
        edges = basis[: horizon + 1] @ knots
        at_edges = np.interp(edges, instants, area)
        soft = at_edges[1:] - at_edges[:-1]
        seen = chips[:horizon]
        signs = np.sign(soft[len(known) :].reshape(-1, len(cell)) @ cell)
        seen[len(known) :] = (signs[:, None] * cell).ravel()
        heard = min(horizon, (len(signal) - start) / chip)  # A reply may be cut short.
        amplitude = max(soft @ seen / heard, 1e-30)
        jitter = np.sqrt(max(soft @ soft / heard / amplitude**2 - 1, 0) * gate / 2)

        turns = np.flatnonzero(seen[1:] != seen[:-1]) + 1
        at = edges[turns]
        half = gate * chip
        # Around a transition that comes late, the level before it outweighs the one after.
        across = np.interp(at + half, instants, area) - np.interp(at - half, instants, area)
        measured = at + seen[turns - 1] * across * (chip / (2 * amplitude))
        rows = basis[turns]
        prior = stiffness * max(jitter, _LEAST_JITTER_CHIPS) ** 2
        knots = np.linalg.solve(rows.T @ rows + prior, rows.T @ measured)

    reach = len(cell) // 2
    edges = basis @ knots
    margin = chip * np.arange(1, reach + 1)
    edges = np.concatenate([edges[0] - margin[::-1], edges, edges[-1] + margin])
    soft = np.diff(np.interp(edges, instants, area))
    # A subcarrier one chip late is the same subcarrier inverted, so the preamble alone leaves
    # such a slip in doubt. The data's phase inversions settle it.
    slips = (-1.0) ** np.arange(-reach, reach + 1)[:, None] * sliding_window_view(soft, count)
    cells = slips[:, len(known) : last].reshape(len(slips), -1, len(cell)) @ cell
    best = int((slips[:, : len(known)] @ known + np.abs(cells).sum(axis=1)).argmax())
    return edges[best : best + count + 1], slips[best]


@lru_cache(maxsize=64)
def _horizons(first: int, last: int, cell: int) -> tuple[int, ...]:
    horizons = [first]
    while (reached := horizons[-1]) < last:
        horizons.append(min(reached + min(reached // 3, _KNOT_CHIPS) // cell * cell, last))
    return tuple(horizons)


@lru_cache(maxsize=64)
def _polyline(count: int) -> tuple[NdArray, NdArray]:
    """Edges as a start, a chip length and its change at each knot; and the changes' penalty."""
    index = np.arange(count + 1.0)
    ramps = np.maximum(index[:, None] - np.arange(0, count, _KNOT_CHIPS), 0)
    wander = np.clip(DRIFT / 2 / ramps.shape[1], *_WANDER)
    penalty = [0, 0] + [wander**-2] * (ramps.shape[1] - 1)
    return np.column_stack([np.ones(count + 1), ramps]), np.diag(penalty)
