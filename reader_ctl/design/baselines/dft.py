"""The DFT codebook, which a Butler matrix forms."""

import logging
from dataclasses import replace

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.design.baselines.sensing_only import sensing_only
from reader_ctl.design.baselines.zero_forcing import user_beams
from reader_ctl.design.scoring import (
    default_max_outage,
    design_rng,
    held_out,
    score,
    warn_if_unsafe,
)
from reader_ctl.design.users import check_users, finished, with_sinr_raised
from reader_ctl.errors import DesignError, InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes

_MOST_MARGIN_DB = 16.0
_BISECTIONS = 6  # To a quarter of a dB.
_FAINT = 1e-18  # Users' beams start at this power, from which each is raised to its SINR.


def design_dft(
    scenario: Scenario,
    *,
    codewords: int | None = None,
    max_outage: float | None = None,
    seed: int = 0,
) -> Codebook:
    """Equal amplitudes and evenly spaced phase steps, in order of angle within each row of beams.

    There is one beam per element by default, and those are orthogonal. They hold no nulls, so the
    users' beams must outweigh their sidelobes. If no power can, the codebook only reads tags.
    """
    array = scenario.array
    across, left_over = divmod(codewords or array.elements, array.rows)
    if left_over:
        raise InputError(
            f"--codewords is a multiple of the array's {array.rows} rows for dft, not {codewords}"
        )
    sensing = np.kron(_dft(array.rows, array.rows), _dft(across, array.elements // array.rows))
    if not scenario.users:
        return sensing_only(scenario, sensing.astype(complex), "dft")
    max_outage = max_outage or default_max_outage(scenario)
    try:
        beams = _serving_users(scenario, sensing.astype(complex), max_outage, seed)
    except DesignError as error:
        logging.getLogger(__name__).warning("%s", error)
        alone = sensing_only(scenario, sensing.astype(complex), "dft")
        return replace(alone, diagnostics={"infeasible": str(error)})
    return Codebook(scenario, beams, "dft", {"max_outage": max_outage, "seed": seed})


def _serving_users(scenario: Scenario, sensing: Complexes, max_outage: float, seed: int) -> Beams:
    """At the least safe SINR margin, with or without a null along each sensing beam."""
    check_users(scenario)
    samples = held_out(scenario, max_outage, design_rng(seed))
    scored = []
    for aims in (None, sensing.conj()):
        comm = user_beams(scenario, _FAINT, aims)
        faint = Beams(sensing, np.broadcast_to(comm, (len(sensing), *comm.shape[-2:])))
        low_db = 0.0
        high_db = _MOST_MARGIN_DB
        for _ in range(_BISECTIONS):
            margin_db = (low_db + high_db) / 2
            try:
                beams = finished(with_sinr_raised(scenario, margin_db), faint)
            except DesignError:
                high_db = margin_db
                continue
            result = score(samples, beams)
            scored.append((result, beams))
            if result.outage_at_most > max_outage:
                low_db = margin_db
            else:
                high_db = margin_db
    if not scored:
        raise DesignError("the users' SINR binds: they need all of the power. Lower their sinr_db")
    result, best = max(scored, key=lambda entry: entry[0].rank(max_outage))
    warn_if_unsafe("dft", result, max_outage)
    return best


def _dft(beams: int, elements: int) -> Complexes:
    """(beams, elements), symmetric about broadside: four beams step by ±45° and ±135°."""
    steps = 2 * np.pi * ((beams - 1) / 2 - np.arange(beams)) / beams
    return np.asarray(np.exp(1j * np.outer(steps, np.arange(elements))))
