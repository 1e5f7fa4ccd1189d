from dataclasses import dataclass, replace
from functools import partial
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from reader_ctl.gen2.bits import bits_to_hex
from reader_ctl.gen2.commands import CHOOSE, SEL_SL, SL, Ack, Query, QueryRep, Select
from reader_ctl.gen2.discovery import Heard, Search
from reader_ctl.gen2.link import Link
from reader_ctl.gen2.pie import Frame, rising_edges_s
from reader_ctl.gen2.polling import Poller
from reader_ctl.gen2.tag import Quirks, TagChip

LINK = Link.quickest(12.5e-6, 250e3, 4)
POLLER = Poller(LINK, 0.12)
QUERY = Query(LINK.divide_ratio, LINK.miller, LINK.pilot)
EPC = "111122223333444455556666"


def frame(command, start_s):
    trcal_s = LINK.trcal_s if isinstance(command, Query) else None
    end_s = start_s + rising_edges_s(LINK, command)[-1]
    return Frame(start_s, end_s, command.bits, LINK.tari_s, LINK.rtcal_s, trcal_s)


def powered(epc=EPC, clock_error=0.0):
    tag = TagChip(epc, Random(0), clock_error)
    tag.power(True, -1)
    return tag


@dataclass
class Answer:
    """The first tag to answer is the strongest, and hides all but the next from a decoder."""

    tags: list[int]

    @property
    def heard(self):
        return Heard.STRONG if self.tags else Heard.NOTHING

    @property
    def decoded(self):
        return self.tags[0] if self.tags and self.tags[0] + 1 not in self.tags else None

    def has_signature_of(self, other):
        return self.decoded is not None and self.decoded == other.decoded


class Shelf:
    """Tags with the slowest lawful clocks, which hear each script on its own schedule."""

    def __init__(self, epcs, poller=POLLER):
        self.tags, self.poller, self.now_s = [powered(epc, -1) for epc in epcs], poller, 0.0

    def ask(self, script):
        assert self.poller.script_s(script) <= self.poller.max_script_s
        answers = []
        for command in script:
            heard = frame(command, self.now_s)
            replies = [tag.hear(heard) for tag in self.tags]
            self.now_s += self.poller.slot_s(command)
            if isinstance(command, Query):
                answers.append(Answer([n for n, reply in enumerate(replies) if reply]))
        return answers


def test_a_tag_gives_its_epc_for_a_timely_ack_and_then_keeps_quiet():
    tag = powered()
    rn16 = tag.hear(frame(QUERY, 0))
    assert rn16.start_s == pytest.approx(frame(QUERY, 0).end_s + LINK.t1_s)
    reply = tag.hear(frame(Ack(int(rn16.bits, 2)), rn16.end_s + 20e-6))
    assert bits_to_hex(reply.bits) == f"3000{EPC}1835"
    assert tag.hear(frame(QUERY, 0.01)) is None
    assert tag.hear(frame(replace(QUERY, target_b=True), 0.02))


@pytest.mark.parametrize(("late_s", "wrong"), [(100e-6, 0), (20e-6, 1)])
def test_a_late_or_wrong_ack_gets_nothing(late_s, wrong):
    tag = powered()
    rn16 = tag.hear(frame(QUERY, 0))
    assert tag.hear(frame(Ack(int(rn16.bits, 2) ^ wrong), rn16.end_s + late_s)) is None


def test_a_tag_answers_in_one_slot_of_a_round():
    tag = powered()
    commands = [replace(QUERY, q=3), *[QueryRep()] * 7]
    assert sum(bool(tag.hear(frame(c, n * 0.002))) for n, c in enumerate(commands)) == 1


def test_a_tag_needs_time_to_wake_and_forgets_sl_after_a_while():
    tag, chosen = powered(), replace(QUERY, sel=SEL_SL)
    tag.hear(frame(Select(SL, CHOOSE, 32, "0001"), 0))
    tag.power(False, 0.01)
    assert tag.hear(frame(chosen, 0.02)) is None
    tag.power(True, 0.1)
    assert tag.hear(frame(chosen, 0.101)) is None
    assert tag.hear(frame(chosen, 0.103))
    tag.power(False, 0.2)
    tag.power(True, 10)
    assert tag.hear(frame(chosen, 11)) is None


def answered(shelf, listed):
    return [
        epc
        for call in shelf.poller.roll_call(listed)
        for epc, answer in zip((None, *call.epcs), shelf.ask(call.script), strict=True)
        if answer.heard
    ]


def test_a_roll_call_tells_an_epc_from_a_longer_one_and_from_its_neighbour():
    present = [EPC, "AB" * 62]
    listed = [*present, EPC[:16], EPC[:-1] + "7", "AB" * 61 + "AA"]
    assert answered(Shelf([*present, ""]), listed) == present


@pytest.mark.parametrize("epc", [EPC, "AB" * 62])
def test_a_tag_that_compares_only_whole_words_answers_its_own_poll_and_no_other(epc):
    shelf = Shelf([epc])
    shelf.tags[0].quirks = Quirks(whole_words=True)
    assert answered(shelf, ["0" + epc[1:], epc, epc[:-1] + "0"]) == [epc]


def test_a_tag_that_resets_during_a_poll_keeps_silent():
    shelf = Shelf([EPC])
    *selects, query = POLLER.roll_call(["F" * 24])[0].script
    shelf.ask(selects)
    shelf.tags[0].power(False, shelf.now_s - 0.01)
    shelf.tags[0].power(True, shelf.now_s - 0.005)
    assert shelf.ask([query, replace(query, target_b=False)]) == [Answer([]), Answer([0])]


def test_a_long_roll_call_is_split_and_an_impossible_one_refused():
    epcs = [f"{n:024X}" for n in range(100)]
    calls = POLLER.roll_call(epcs)
    assert len(calls) > 1
    assert [epc for call in calls for epc in call.epcs] == epcs
    with pytest.raises(ValueError, match="one poll takes"):
        Poller(LINK, 0.002).roll_call(epcs)


def walk(shelf, known=(), ask=None, **options):
    """The EPCs that repeated searches find, and the last search."""
    found = []

    def send(script):
        answers = (ask or shelf.ask)(script)
        return lambda: answers

    while True:
        confirm = partial(answered, shelf)
        search = Search(shelf.poller, send, confirm, [*known, *found], **options)
        search.run()
        found += search.found
        if not search.found:
            return sorted(found), search


@given(
    st.sets(
        st.sampled_from([4, 8]).flatmap(lambda n: st.text("08F", min_size=n, max_size=n)),
        max_size=5,
    )
)
def test_the_walk_finds_exactly_the_tags_present(epcs):
    found, done = walk(Shelf(epcs))
    assert (found, done.dead_ends) == (sorted(epcs), [])


@pytest.mark.parametrize("max_script_s", [0.12, 0.02])
def test_the_walk_finds_the_one_new_tag_among_serial_numbers(max_script_s):
    epcs = [f"E280{n:020X}" for n in range(8)]
    assert walk(Shelf(epcs, Poller(LINK, max_script_s)), epcs[:-1])[0] == epcs[-1:]


def test_the_walk_finds_the_longest_epc_and_spends_little_on_known_ones():
    epcs = ["5A" * 62, EPC]
    assert walk(Shelf(epcs))[0] == sorted(epcs)
    found, done = walk(shelf := Shelf([EPC]), [EPC])
    assert (found, done.dead_ends) == ([], [])
    assert shelf.now_s < 0.05


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_false_answers_make_no_epc_and_no_endless_walk(share):
    shelf, rng = Shelf([EPC[:8]]), Random(1)

    def noisy(script):
        return [Answer([9]) if rng.random() < share else answer for answer in shelf.ask(script)]

    assert set(walk(shelf, ask=noisy)[0]) <= {EPC[:8]}
    assert shelf.now_s < 30


def test_a_lone_tag_takes_one_query_a_bit():
    quick, slow = Shelf([EPC]), Shelf([EPC])
    assert walk(quick)[0] == walk(slow, shortcuts=False)[0] == [EPC]
    assert quick.now_s < 0.8 * slow.now_s


def test_a_search_under_a_prefix_wakes_no_other_tag():
    shelf, woken = Shelf(["E2801111", "30001111", "E281", "E2A01111"]), set()

    def ask(script):
        answers = shelf.ask(script)
        woken.update(*(answer.tags for answer in answers))
        return answers

    assert walk(shelf, ask=ask, epc_prefix="E28")[0] == ["E2801111", "E281"]
    assert woken == {0, 2}


def test_a_whole_word_tag_is_noticed_by_a_search_and_hides_no_other():
    shelf = Shelf([EPC[:8], "ABCD1234"])
    shelf.tags[0].quirks = Quirks(whole_words=True)
    found, search = walk(shelf)
    assert found == ["ABCD1234"]
    assert search.missed_a_new_tag
