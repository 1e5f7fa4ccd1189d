"""The margin that tracking learns from the SINR that the users report."""

import numpy as np

from reader_ctl.model.units import Bools, Floats

_SPARE_DB = 1.0
"""A dwell that passes by less than this counts as a near miss."""
_MOST_STEP_DB = 4.0
"""One deep shortfall is more often a sudden move than a lasting need."""
_MOST_DB = 24.0
_FALL_DB = 0.25
"""In each dwell, once the margin has not been needed for a while."""


class LearnedMargin:
    """Each user's greatest recent need, in dB over what the forecast's own error calls for.

    A need is held for `hold_dwells`, which should span a sweep, as each codeword has its own.
    """

    def __init__(self, users: int, hold_dwells: int) -> None:
        self.db: Floats = np.zeros(users)
        self._hold_dwells = hold_dwells
        self._held_for = np.zeros(users, int)

    def learn(self, used_db: Floats, shortfall_db: Floats) -> None:
        """From a dwell with the margins `used_db`. A shortfall is NaN where it tells nothing."""
        needed_db = used_db + np.minimum(shortfall_db + _SPARE_DB, _MOST_STEP_DB)
        self._held_for += 1
        self._held_for[needed_db >= self.db - _FALL_DB] = 0
        fallen_db = np.where(self._held_for > self._hold_dwells, self.db - _FALL_DB, self.db)
        self.db = np.minimum(np.fmax(np.maximum(fallen_db, 0), needed_db), _MOST_DB)

    def reset(self, users: Bools) -> None:
        """What a user needed in its old place says nothing of the new one."""
        self.db = np.where(users, 0.0, self.db)
