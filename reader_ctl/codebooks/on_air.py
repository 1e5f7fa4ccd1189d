"""What a codebook sends, as every prediction and map scores it."""

from dataclasses import replace

import numpy as np

from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.codebooks.tracked_beams import STILL_ERROR_DB, still_room_beams
from reader_ctl.model.beams import Beams, to_pairs
from reader_ctl.model.front_end import as_uploaded
from reader_ctl.model.propagation import user_channels
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.sounding import Sounding

TRACKED_NOTE = (
    "This codebook is scored with the beams that --track-users makes of it while nothing moves. "
    "Motion costs coverage; sweep it in a simulated room to see how much."
)
_NEXT_TO_NOTHING = 1e-12  # √W


def on_air(codebook: Codebook, scenario: Scenario | None = None) -> tuple[Scenario, Beams]:
    """The scenario to score in, the codebook's own by default, and the beams as uploaded there.

    Tracking measures the users' channels, so for a tracked codebook those count as sounded.
    """
    scenario = scenario or codebook.scenario
    if not (codebook.tracked and scenario.users):
        return scenario, as_uploaded(scenario.array, codebook.beams)
    if scenario.sounding is None:
        measured = {
            "frequency_mhz": scenario.array.frequency_mhz,
            "channels": to_pairs(user_channels(scenario)),
            "error_db": [STILL_ERROR_DB] * len(scenario.users),
        }
        scenario = scenario.with_sounding(Sounding.model_validate(measured))
    beams = still_room_beams(codebook, scenario)
    if codebook.method == "time-sharing":
        return scenario, beams
    # A user that tracking gives up is in outage. With no beam it would seem to wait its turn.
    comm = np.where(beams.scheduled[:, :, None], beams.comm, _NEXT_TO_NOTHING)
    return scenario, replace(beams, comm=comm)
