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
    found = reads(tags(200), 0, 3, 200, q=q, target="A")
    assert sorted(tag for tag, _ in found) == list(range(200))
    assert found[-1][1] < 1.5


def test_a_read_takes_its_air_time():
    # Miller-4 at 250 kHz: 151 bits of EPC reply and 39 of RN16 at 16 µs, and an ACK of 0.8 ms.
    gaps_s = np.diff([at_s for _, at_s in reads(tags(30), 0, 0.5, 30)])
    assert gaps_s.min() == pytest.approx(4.2e-3, abs=0.15e-3)


def test_collisions_and_empty_slots_cost_time():
    found = reads(tags(100), 0, 3, 100, target="A")
    assert found[-1][1] > 1.15 * 100 * np.diff([at_s for _, at_s in found]).min()


def test_a_faster_link_reads_more():
    fast = Link(tari_s=6.25e-6, blf_hz=640e3, miller=1, pilot=False)
    assert len(reads(tags(20), 0, 0.2, 20, link=fast)) > 4 * len(reads(tags(20), 0, 0.2, 20))


@pytest.mark.parametrize(
    ("session", "later_s", "again"), [(0, 0.2, 5), (1, 0.2, 0), (1, 6, 5), (2, 1.5, 0), (3, 25, 5)]
)
def test_flags_persist_as_their_session_says(session, later_s, again):
    population, options = tags(5), {"session": session, "target": "A"}
    assert len(reads(population, 0, 0.1, 5, **options)) == 5
    assert len(reads(population, later_s, 0.1, 5, **options)) == again


def test_a_powered_tag_keeps_its_s2_flag_for_ever():
    population, options = tags(5), {"session": 2, "target": "A"}
    assert sum(len(reads(population, t, 0.1, 5, **options)) for t in range(60)) == 5


def test_a_dual_target_reader_reads_again_in_any_session():
    assert len(reads(tags(3), 0, 0.2, 3, session=2)) > 12


def test_target_b_reads_back_what_target_a_has_read():
    population = tags(6)
    assert not reads(population, 0, 0.1, 6, session=2, target="B")
    assert len(reads(population, 0.1, 0.1, 4, session=2, target="A")) == 4
    assert len(reads(population.copy(), 0.2, 0.1, 6, session=2, target="A")) == 2
    assert len(reads(population, 0.2, 0.1, 6, session=2, target="B")) == 4
    assert len(reads(population, 0.3, 0.1, 6, session=2, target="A")) == 6


def test_a_select_resets_only_the_tags_that_hear_it_and_takes_air_time():
    population, options = tags(5), {"session": 2, "target": "A"}
    plain = reads(population, 0, 0.1, 5, **options)
    assert not reads(population, 0.1, 0.002, 5, reset=range(5), **options)  # Cut short.
    assert {tag for tag, _ in reads(population, 0.2, 0.1, 5, reset=[1, 3], **options)} == {1, 3}
    masked = reads(tags(5), 0, 0.1, 5, mask_bits=32, **options)
    assert masked[0][1] - plain[0][1] == pytest.approx(Link().command_s(77) + Link().t4_s)
