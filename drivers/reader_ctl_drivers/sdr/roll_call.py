"""Polling for known EPCs, and deciding which replies are really theirs.

An RN16 names no tag. One that misses a Select stays selected, and answers the next poll as well;
one that ignores masks answers them all. So a reply counts for an EPC only if it can't have come
from whatever answered before it.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from reader_ctl.errors import DeviceError
from reader_ctl.gen2.commands import PC_ADDRESS, SL
from reader_ctl.gen2.discovery import Heard
from reader_ctl.gen2.noise import rails
from reader_ctl.gen2.polling import Call, Poller, Script, ScriptTooLong, matching
from reader_ctl.gen2.receiver import Reply
from reader_ctl_drivers.sdr.burst import Slot

Ask = Callable[[Script], list[Slot]]

_PROVING_TRIALS = 50
_FORGIVING_TRIALS = 300
UNPROVEN_ROUNDS = 3
_LOST_SHARE = 1e-5
"""How often a tag may miss every one of its polls in a dwell."""
_MAX_POLLS = 20
_LOOK_BACK = 3
_OUTSHINES = 3
_SAME_TAG = 0.2
_CONTROLS = 8
_ANSWERED_SHARE = 0.75


@dataclass
class MissedSelects:
    """The session's record. A trial is a tag that answered, and had to fall silent."""

    polls: int = 0
    trials: int = 0
    misses: int = 0
    _trials_at_miss: float = -math.inf

    def note(self, missed: bool) -> None:
        self.trials += 1
        if missed:
            self.misses, self._trials_at_miss = self.misses + 1, self.trials

    @property
    def seen(self) -> bool:
        """Whether a tag has missed one lately."""
        return self.trials - self._trials_at_miss < _FORGIVING_TRIALS

    @property
    def unproven(self) -> bool:
        """Whether there have been too few trials to tell."""
        return not self.seen and self.trials < _PROVING_TRIALS

    @property
    def share(self) -> float:
        """On the high side while trials are few."""
        return (self.misses + 1) / (self.trials + 2)

    @property
    def silences_needed(self) -> int:
        """How many silent polls show that a tag is not there."""
        if not self.seen:
            return UNPROVEN_ROUNDS
        return math.ceil(math.log(_LOST_SHARE) / math.log(self.share))


@lru_cache(maxsize=4)
def calls(poller: Poller, epcs: tuple[str, ...], guarded: bool) -> list[Call]:
    try:
        return poller.roll_call(epcs, guarded)
    except ScriptTooLong:
        # Alone in its script, a poll follows a control poll in any case.
        return [call for epc in epcs for call in poller.roll_call([epc])]


class RollCall:
    """The rounds of one dwell.

    While tags hear their Selects, a reply is told from the one before by how it falls on the
    elements, which costs no air time. Where that leaves doubt, and throughout once a Select has
    been missed, each poll follows a control poll that must be silent, and silent ones are repeated.

    Attributes:
        replies: Each that counts, after its EPC and its time.
        awake: Every EPC that answered, however faintly.
    """

    def __init__(self, poller: Poller, ask: Ask, missed: MissedSelects) -> None:
        self._poller, self._ask, self._missed = poller, ask, missed
        self._guarded, self._rounds = missed.seen, 0
        self._asked: dict[str, None] = {}
        self._forget()

    def _forget(self) -> None:
        self.replies: list[tuple[str, float, Reply]] = []
        self.awake: set[str] = set()
        self._latest: dict[str, Slot] = {}
        self._unread: Counter[str] = Counter()
        self._strong: set[str] = set()

    @property
    def wants_more(self) -> bool:
        """Until it is known whether tags miss Selects, one silent poll shows little."""
        return self._missed.unproven and self._rounds < UNPROVEN_ROUNDS

    @property
    def cut_short(self) -> bool:
        """Whether a silent tag may only have missed its Select, had the dwell to end now."""
        return self.wants_more and bool(self._unread.keys() - self.awake)

    @property
    def garbled(self) -> set[str]:
        """EPCs that were answered strongly, and never by one decodable reply."""
        return self._strong - self._latest.keys()

    def round(self, epcs: Sequence[str]) -> None:
        self._rounds += 1
        # Ripple repeats with the loop, and so would a miss that it causes.
        self._call(epcs[::-1] if self._missed.unproven and self._rounds == 2 else epcs)

    def confirm(self, epc: str) -> bool:
        self._call([epc])
        return epc in self.awake

    def checked(self, script: Script) -> list[Slot]:
        """The slots of any other script, which is sent after a control poll."""
        slots = self._ask((*self._poller.poll(None), *script))
        if slots[0].heard == Heard.STRONG:
            self._check_controls()
        return slots[1:]

    def _call(self, epcs: Collection[str]) -> None:
        self._asked |= dict.fromkeys(epcs)
        if not self._guarded:
            self._call_quickly(epcs)
            if not self._missed.seen:
                return
            self._forget()
            self._guarded, epcs = True, self._asked
        self._call_guarded(epcs)

    def _call_quickly(self, epcs: Collection[str]) -> None:
        doubted: dict[str, Slot] = {}
        for epc, slot in self._polls(epcs, guarded=False):
            confirmed = epc in self._latest and _same_tag(slot, self._latest[epc])
            if not slot.heard:
                self._unread[epc] += 1
            elif confirmed or (_is_new(slot) and (slot.reply or slot.heard == Heard.FAINT)):
                self._accept(epc, slot)
            else:
                doubted[epc] = slot
                continue
            if slot.before and slot.before.heard == Heard.STRONG:
                self._missed.note(missed=False)
        if self._missed.unproven and self._strong & self._unread.keys():
            self._missed.note(missed=True)
        if doubted and not self._missed.seen:
            self._call_guarded(doubted)
            for epc, slot in doubted.items():
                if slot.heard == Heard.STRONG and slot.reply:
                    again = self._latest.get(epc)
                    self._missed.note(missed=not (again and _same_tag(slot, again)))

    def _call_guarded(self, epcs: Collection[str]) -> None:
        for _ in range(_MAX_POLLS):
            for epc, slot in self._polls(epcs, guarded=True):
                control = slot.before
                if slot.heard and (control is None or not _outshines(slot, control)):
                    continue
                if slot.heard:
                    self._accept(epc, slot)
                if not slot.reply:
                    self._unread[epc] += 1
            needed = self._missed.silences_needed
            unsettled = [e for e in epcs if e not in self._latest and self._unread[e] < needed]
            if not unsettled:
                return
            # Only tags that answer show how often Selects are missed.
            epcs = list(unsettled if self._missed.trials >= _PROVING_TRIALS else epcs)[::-1]
        cause = (
            f"tags miss {self._missed.share:.0%} of Selects. Look for another reader or "
            "interference, give the users less power, or choose a longer tari_us"
            if self._missed.seen
            else "the control polls before them were answered, or lost with dropped samples"
        )
        raise DeviceError(f"{_MAX_POLLS} polls could not tell if {unsettled[0]} is there: {cause}")

    def _accept(self, epc: str, slot: Slot) -> None:
        self.awake.add(epc)
        if slot.heard == Heard.STRONG:
            self._strong.add(epc)
        if reply := slot.reply:
            self._latest[epc] = slot
            power = slot.detection.noise.signal_power(reply.amplitudes, slot.window.shape[1])
            scale = slot.drift * math.sqrt(power / max(reply.power, 1e-300))
            as_received = replace(reply, amplitudes=reply.amplitudes * scale)
            self.replies.append((epc, slot.time_s, as_received))

    def _polls(self, epcs: Collection[str], guarded: bool) -> Iterator[tuple[str, Slot]]:
        for call in calls(self._poller, tuple(epcs), guarded):
            slots = self._ask(call.script)
            self._missed.polls += sum(map(bool, call.epcs))
            if all(slot.heard for slot in slots):
                self._check_controls()
            for epc, slot in zip(call.epcs, slots, strict=True):
                if epc:
                    yield epc, slot
                elif slot.before and slot.before.heard == Heard.STRONG:
                    self._missed.note(missed=slot.heard == Heard.STRONG)

    def _check_controls(self) -> None:
        """Fail if something answers whatever is asked, and didn't merely miss a Select."""
        control = self._poller.poll(None)
        polls = [control[:-1] + control] * _CONTROLS
        answers = self._ask(self._poller.fill(matching(SL, PC_ADDRESS, ""), polls)[0])
        if sum(bool(slot.heard) for slot in answers) < _ANSWERED_SHARE * len(answers):
            return
        if any(slot.reply for slot in answers):
            raise DeviceError(
                "a tag answers control polls that match no tag, so it ignores Select masks, as "
                "some research tags do, and would be logged under every EPC. Take it out of the "
                "room, or use a reader that singulates"
            )
        raise DeviceError(
            "control polls that match no tag are answered, by nothing that can be decoded: several "
            "tags that ignore Select masks, or interference. Take such tags out of the room, and "
            "look for another reader"
        )


def _is_new(slot: Slot) -> bool:
    """Whether it can't be any of the last tags to answer since a silent slot."""
    earlier = slot.before
    for _ in range(_LOOK_BACK):
        if earlier is None or not earlier.heard:
            break
        if _may_be(slot, earlier):
            return False
        earlier = earlier.before
    return slot.before is not None


def _may_be(slot: Slot, earlier: Slot) -> bool:
    """Whether an answer may come from a tag that gave an earlier one."""
    if slot.reply and earlier.reply:
        return _same_tag(slot, earlier)
    return not _outshines(slot, earlier)


def _outshines(slot: Slot, earlier: Slot) -> bool:
    return not earlier.heard or slot.detection.strength > _OUTSHINES * earlier.detection.strength


def _same_tag(slot: Slot, other: Slot) -> bool:
    """Whether two replies fall on the elements alike, within their noise and up to a sign."""
    if not (slot.reply and other.reply):
        return False
    turn = np.exp(1j * np.angle(np.vdot(other.carrier, slot.carrier)))
    amplitudes = np.column_stack([slot.reply.amplitudes, other.reply.amplitudes * turn])
    one, two = (slot.detection.noise.whitener @ rails(amplitudes)).T
    noise = math.sqrt(len(one) / slot.window.shape[1])
    apart = min(np.linalg.norm(one - two), np.linalg.norm(one + two))
    return bool(apart < _SAME_TAG * np.linalg.norm(one) + 2 * noise)
