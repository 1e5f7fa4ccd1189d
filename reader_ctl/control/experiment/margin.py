"""The margin that tracking learns from the SINR that the users report."""

from collections import deque

import numpy as np

from reader_ctl.model.units import Bools, Floats

_SPARE_DB = 1.0
"""A dwell that passes by less than this counts as a near miss."""
_MOST_STEP_DB = 4.0
"""One deep shortfall is more often a sudden move than a lasting need."""
_MOST_DB = 24.0
_FALL_DB = 0.25
"""In each dwell, once the margin has not been needed for a while."""
_KEPT_SURPLUS_DB = 6.0
"""Left to the worst recent dwell, since a few dwells don't show the worst that can come."""
_MOST_RELIEF_DB = 20.0
_FEWEST_FOR_RELIEF = 4


class LearnedMargin:
    """Each user's greatest recent need, in dB over what the forecast's own error calls for.

    A need is held for `hold_dwells`, which should span a sweep, as each codeword has its own.

    Args:
        cancelling: (U,) whose receivers may cancel far more than the scenario assumes. Their margin
            is negative while every recent dwell had far more than it needed. Other users' surplus
            is luck, and giving it up loses dwells for little coverage.
    """

    def __init__(self, cancelling: Bools, hold_dwells: int) -> None:
        self._raised_db: Floats = np.zeros(len(cancelling))
        self._hold_dwells = hold_dwells
        self._held_for = np.zeros(len(cancelling), int)
        self._cancelling = cancelling
        self._needs_db: deque[Floats] = deque(maxlen=hold_dwells)

    @property
    def db(self) -> Floats:
        if not self._cancelling.any() or len(self._needs_db) < _FEWEST_FOR_RELIEF:
            return self._raised_db
        # A dwell that tells nothing, as when the user was given up, allows no relief.
        greatest_db = np.nan_to_num(np.max(self._needs_db, axis=0))
        relief_db: Floats = np.clip(-greatest_db - _KEPT_SURPLUS_DB, 0, _MOST_RELIEF_DB)
        return self._raised_db - np.where(self._cancelling, relief_db, 0)

    def learn(self, used_db: Floats, shortfall_db: Floats) -> None:
        """From a dwell with the margins `used_db`. A shortfall is NaN where it tells nothing."""
        self._needs_db.append(used_db + shortfall_db)
        raised_db = self._raised_db
        needed_db = used_db + np.minimum(shortfall_db + _SPARE_DB, _MOST_STEP_DB)
        self._held_for += 1
        self._held_for[needed_db >= raised_db - _FALL_DB] = 0
        fallen_db = np.where(self._held_for > self._hold_dwells, raised_db - _FALL_DB, raised_db)
        self._raised_db = np.minimum(np.fmax(np.maximum(fallen_db, 0), needed_db), _MOST_DB)

    def reset(self, users: Bools) -> None:
        """What a user needed in its old place says nothing of the new one."""
        self._raised_db = np.where(users, 0.0, self._raised_db)
        self._needs_db.clear()
