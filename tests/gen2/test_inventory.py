from random import Random

import numpy as np
import pytest

from reader_ctl.gen2.inventory import Population
from reader_ctl.gen2.link import Link


def reads(population, start_s, duration_s, count, seed=0, link=Link(), **options):  # noqa: B008
    return population.inventory(link, start_s, duration_s, range(count), Random(seed), **options)


def tags(count):
    return Population([96] * count, Random(0))


@pytest.mark.parametrize("q", [0, 4, 12])
def test_q_adapts_until_every_tag_is_read_once(q):
    found = reads(tags(200), 0, 3, 200, q=q, dual_target=False)
    assert sorted(tag for tag, _ in found) == list(range(200))
    assert found[-1][1] < 1.5


def test_a_read_takes_its_air_time():
    # Miller-4 at 250 kHz: 151 bits of EPC reply and 39 of RN16 at 16 µs, and an ACK of 0.8 ms.
    gaps_s = np.diff([at_s for _, at_s in reads(tags(30), 0, 0.5, 30)])
    assert gaps_s.min() == pytest.approx(4.2e-3, abs=0.15e-3)


def test_collisions_and_empty_slots_cost_time():
    found = reads(tags(100), 0, 3, 100, dual_target=False)
    assert found[-1][1] > 1.15 * 100 * np.diff([at_s for _, at_s in found]).min()


def test_a_faster_link_reads_more():
    fast = Link(tari_s=6.25e-6, blf_hz=640e3, miller=1, pilot=False)
    assert len(reads(tags(20), 0, 0.2, 20, link=fast)) > 4 * len(reads(tags(20), 0, 0.2, 20))


@pytest.mark.parametrize(
    ("session", "later_s", "again"), [(0, 0.2, 5), (1, 0.2, 0), (1, 6, 5), (2, 1.5, 0), (3, 25, 5)]
)
def test_flags_persist_as_their_session_says(session, later_s, again):
    population, options = tags(5), {"session": session, "dual_target": False}
    assert len(reads(population, 0, 0.1, 5, **options)) == 5
    assert len(reads(population, later_s, 0.1, 5, **options)) == again


def test_a_powered_tag_keeps_its_s2_flag_for_ever():
    population, options = tags(5), {"session": 2, "dual_target": False}
    assert sum(len(reads(population, t, 0.1, 5, **options)) for t in range(60)) == 5


def test_a_dual_target_reader_reads_again_in_any_session():
    assert len(reads(tags(3), 0, 0.2, 3, session=2)) > 12
