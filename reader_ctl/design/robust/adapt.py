"""Adapting a codebook to a new sounding, from where it is."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
from threadpoolctl import threadpool_limits

from reader_ctl.codebooks.codebook import Codebook, with_sounding
from reader_ctl.design.robust.ascent import Ascent, Stage
from reader_ctl.design.robust.codebook import most_codewords
from reader_ctl.design.robust.multipath import with_multipath
from reader_ctl.design.robust.search import Design
from reader_ctl.design.robust.start import starting_beams
from reader_ctl.design.scoring import DEFAULT_MAX_OUTAGE, SOUNDED_MAX_OUTAGE, design_rng
from reader_ctl.design.users import check_users
from reader_ctl.errors import DesignError, InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.metrics import region_positions
from reader_ctl.model.samples import Samples, stacked, unstacked
from reader_ctl.model.scenario import Scenario, unsounded
from reader_ctl.model.sounding import Sounding

_RECOVER = Stage(100, sharpness=(3, 14), step_size=(0.4, 0.015), penalty_gain=0.005)
_KEEP_NULLS = replace(_RECOVER, step_size=(0.05, 0.015))
_RETUNE_USERS = Stage(30, sharpness=(5, 14), step_size=(0.1, 0.02))
_POSITIONS = 6000


def adapt(
    codebook: Codebook, sounding: Sounding, *, margin_db: Sequence[float] = (), seed: int = 0
) -> Codebook:
    """The same codewords, in the same order, for the users' channels of this sounding.

    Each sensing beam is projected off the users and then takes a short run of the robust
    optimiser. User u gets `margin_db[u]` more SINR than the scenario asks for.

    Raises:
        DesignError: The users can't be served on these channels, or the codebook is too large.
    """
    scenario = with_sounding(codebook.scenario, sounding)
    if len(codebook) > (most := most_codewords(scenario)):
        raise DesignError(f"at most {most} codewords can be adapted for this array and its users")
    aimed_for = _with_margins(scenario, margin_db)
    check_users(aimed_for)
    max_outage, rng = _max_outage(codebook), design_rng(seed)
    # Without the sounding, the scenario and the tables of its room stay the same from call to call.
    positions = region_positions(unsounded(scenario), _POSITIONS, rng)
    positions = with_multipath(positions.within(aimed_for), rng)
    samples = Samples.draw(positions, 256, 16, rng)

    def best(*candidates: Beams) -> Beams:
        designs = (Design.checked(samples, beams) for beams in candidates)
        return max(designs, key=lambda design: design.score.served - design.score.lost_reads).beams

    with threadpool_limits(1):
        start, stage = starting_beams(aimed_for, codebook.beams.sensing.conj()), _RECOVER
        if scenario.tag.model == "sinr":
            # The users' beams hold deep nulls on such tags, which take long to find again.
            start, stage = best(start, replace(start, comm=codebook.beams.comm)), _KEEP_NULLS
        ascent = Ascent(stacked(start), positions, max_outage, rng)
        ascent.run(stage)
        if ascent.round_sensing():
            ascent.run(_RETUNE_USERS)
        beams = best(unstacked(ascent.weights), start)
    diagnostics = {"max_outage": max_outage, "seed": seed, "margin_db": [*map(float, margin_db)]}
    return Codebook(scenario, beams, codebook.method, diagnostics | {"adapted": True})


def _with_margins(scenario: Scenario, margin_db: Sequence[float]) -> Scenario:
    if len(margin_db) not in (0, len(scenario.users)) or not np.isfinite(margin_db).all():
        raise InputError(f"margin_db takes one number for each of {len(scenario.users)} user(s)")
    users = [
        user.model_copy(update={"sinr_db": user.sinr_db + float(margin)})
        for user, margin in zip(scenario.users, margin_db, strict=False)
    ]
    return scenario.model_copy(update={"users": tuple(users) or scenario.users})


def _max_outage(codebook: Codebook) -> float:
    """The limit that the codebook was made for, unless that was only the default for free space."""
    limit = codebook.diagnostics.get("max_outage")
    is_default = limit == DEFAULT_MAX_OUTAGE and codebook.scenario.sounding is None
    if is_default or not isinstance(limit, Real) or not 0 < float(limit) <= 1:
        return SOUNDED_MAX_OUTAGE
    return float(limit)
