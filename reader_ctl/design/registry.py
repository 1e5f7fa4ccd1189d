"""The design methods by name. Nothing heavy is imported here, since `--help` reads it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """A function of a scenario that returns a codebook.

    Attributes:
        function: As `module:name`, within `reader_ctl.design`. It is imported on first use, and
            is given those of `codewords`, `sector_deg`, `seed` and `progress` that it takes.
        options: Its further options, which the other methods refuse. `tracked` and `drift_db`
            change the scenario that it is given, and the rest are its keyword arguments.
        most: The greatest number of codewords, if fewer than a codebook can hold.
        edges: 1 if it aims at the sectors' edges, of which there is one more.
        free_space: It can't work in a room, so it is given the scenario without one.
    """

    function: str
    options: tuple[str, ...] = ()
    most: int | None = None
    edges: int = 0
    free_space: bool = False


_SCORED = ("max_outage", "drift_db", "tracked")

METHODS = {
    "robust": Method("robust.codebook:design_robust", (*_SCORED, "target_served"), most=512),
    "zero-forcing": Method("baselines.zero_forcing:design_zero_forcing", _SCORED, most=512),
    "time-sharing": Method("baselines.time_sharing:design_time_sharing", _SCORED, most=512),
    "benders": Method(
        "paper.benders.codebook:design_benders", ("time_limit_s", "jobs"), free_space=True
    ),
    "point": Method("paper.point:design_point", edges=1, free_space=True),
    "dft": Method("baselines.dft:design_dft", _SCORED),
    "ports": Method("baselines.ports:design_ports"),
}
