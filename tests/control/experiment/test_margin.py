import numpy as np
import pytest

from reader_ctl.control.experiment.margin import LearnedMargin

HOLD = 10
CANCELLING = np.array([True])


def learn(margin, needs_db):
    for need_db in needs_db:
        margin.learn(margin.db, need_db - margin.db)
    return margin.db.tolist()


def test_a_lasting_surplus_goes_to_the_tags_less_a_reserve():
    assert learn(LearnedMargin(CANCELLING, HOLD), [-20, -14, -25]) == [0]
    assert learn(LearnedMargin(CANCELLING, HOLD), [-20, -14, -25, -18]) == [-8]
    assert learn(LearnedMargin(CANCELLING, HOLD), [-5] * HOLD) == [0]
    assert learn(LearnedMargin(~CANCELLING, HOLD), [-20] * HOLD) == [0]


@pytest.mark.parametrize("need_db", [-6, np.inf, np.nan])
def test_one_tight_lost_or_unmeasured_dwell_ends_the_relief_for_a_while(need_db):
    margin = LearnedMargin(CANCELLING, HOLD)
    assert learn(margin, [-20] * HOLD) == [-14]
    assert learn(margin, [need_db] + [-20] * (HOLD - 1))[0] >= 0
    assert learn(margin, [-20]) == [-14]
