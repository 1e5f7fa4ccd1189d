"""Polling for known EPCs, and deciding which replies are really theirs.

An RN16 names no tag. A tag that misses commands stays selected, and can answer any later poll; one
that ignores masks answers them all. So an EPC is read only once it is verified: it has answered in
two bursts, and in one of them every poll before it was answered too, each by another tag.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from reader_ctl.errors import DeviceError, MissedCommands
from reader_ctl.gen2.discovery import QUEUED_BURSTS, Heard
from reader_ctl.gen2.polling import ALL_TAGS, Call, Poller, Script, ScriptTooLong
from reader_ctl.gen2.receiver import Reply
from reader_ctl_drivers.sdr.burst import Signature, Slot

Send = Callable[[Script], Callable[[], list[Slot]]]

UNPROVEN_ROUNDS = 4
"""In each dwell, until it is known whether tags miss Selects."""
_PROVING_TRIALS = 50
"""With no miss in so many, a rate of 10% is ruled out."""
_FORGIVING_TRIALS = 300
"""With no miss in so many, the rate is under 1% again."""
_LOST_SHARE = 1e-5
"""How often a tag may miss every one of its polls in a dwell."""
_MAX_PASSES = 20
"""Enough for `_LOST_SHARE` while tags hear half of their Selects."""
_UNDECODED_POLLS = 3
"""An answer that can't be decoded is given up after these."""
_SETUP_COPIES = 3
_MUCH_STRONGER = 3
"""In energy. One tag's detections differ by less."""
_CONTROLS = 8
_ANSWERED_SHARE = 0.75
"""Of those control polls. A tag that only missed a Select would answer next to none."""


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
            self.misses += 1
            self._trials_at_miss = self.trials

    def forget(self) -> None:
        self.trials = self.misses = 0
        self._trials_at_miss = -math.inf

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
        """While misses are seen, how many silent polls show that a tag is not there."""
        return math.ceil(math.log(_LOST_SHARE) / math.log(self.share))


@lru_cache(maxsize=16)
def calls(poller: Poller, epcs: tuple[str, ...], copies: int = 1) -> list[Call]:
    try:
        return poller.roll_call(epcs, copies)
    except ScriptTooLong:
        return poller.roll_call(epcs)


class RollCall:
    """The polls of one dwell. Its results hold after `settle`.

    `remembered` has the spatial signatures that earlier dwells verified under the same beams, and
    is kept up to date. A reply that has its EPC's signature, and no other's, needs no second poll.

    Attributes:
        replies: Each that counts, after its EPC and its time.
        awake: Every EPC that is verified, or answered its last poll however faintly.
        strong: The EPCs that one tag has answered repeatedly, and well above the noise.
        silences: The polls that each EPC has left unanswered since its last answer.
    """

    def __init__(
        self, poller: Poller, send: Send, missed: MissedSelects, remembered: dict[str, Signature]
    ) -> None:
        self._poller = poller
        self._send = send
        self._missed = missed
        self._signatures = remembered
        self._rounds = 0
        self._queued: deque[tuple[Call, Callable[[], list[Slot]]]] = deque()
        self._asked: dict[str, None] = {}
        self._verified: set[str] = set()
        self._doubted: dict[str, list[Slot]] = {}
        self._unread: Counter[str] = Counter()
        self._silent_before: Counter[str] = Counter()
        self._collisions: Counter[str] = Counter()
        self.replies: list[tuple[str, float, Reply]] = []
        self.awake: set[str] = set()
        self.strong: set[str] = set()
        self.silences: Counter[str] = Counter()

    @property
    def wants_more(self) -> bool:
        """Until it is known whether tags miss Selects, one silent poll shows little."""
        return self._missed.unproven and self._rounds < UNPROVEN_ROUNDS

    @property
    def cut_short(self) -> bool:
        """Whether a silent tag may only have missed its Select, had the dwell to end now."""
        return self.wants_more and bool(self._asked.keys() - self.awake)

    @property
    def garbled(self) -> set[str]:
        """EPCs that were answered strongly again and again, and never by one decodable reply."""
        return {e for e, n in self._collisions.items() if n >= _UNDECODED_POLLS} - self._verified

    def round(self, epcs: Sequence[str], repeats_setup: bool = False) -> None:
        """Queue a poll for each. Their answers may still be to come when it returns.

        A tag that misses a burst's set-up is silent in all of it, so that may be sent repeatedly.
        """
        if self._doubted:
            self._verify(alone=False)
        self._rounds += 1
        # Ripple repeats from burst to burst, and so would a miss that it causes.
        self._poll(
            epcs[::-1] if self._missed.unproven and self._rounds == 2 else epcs, repeats_setup
        )

    def confirm(self, epcs: Sequence[str]) -> set[str]:
        """Those of them that answer."""
        self._poll(epcs)
        self.settle()
        return self.awake.intersection(epcs)

    def settle(self) -> None:
        """Poll until each EPC that was asked for is verified, or is known to be silent."""
        self._collect(leave=0)
        for attempt in range(_MAX_PASSES):
            unsettled = self._unsettled()
            if not (self._doubted or unsettled):
                return
            if unsettled:
                # Only tags that answer show how often Selects are missed.
                few_trials = self._missed.trials < _PROVING_TRIALS
                self._poll(list(self._asked if few_trials else unsettled)[:: (-1) ** attempt])
            self._verify(alone=attempt > 0)
        if not (left := [*self._unsettled(), *self._doubted]):
            return
        cause = (
            f"tags miss {self._missed.share:.0%} of Selects. Look for another reader or "
            "interference, give the users less power, or choose a longer tari_us"
            if self._missed.seen
            else "the control polls before them were answered, or lost with dropped samples"
        )
        kind = MissedCommands if self._missed.seen else DeviceError
        self._missed.forget()  # Whoever tries again may do so under other beams.
        raise kind(f"{_MAX_PASSES} polls could not tell if {left[0]} is there: {cause}")

    def send_checked(self, script: Script) -> Callable[[], list[Slot]]:
        """Queue any other script, after a control poll."""
        collect = self._send((*self._poller.poll(None), *script))

        def slots() -> list[Slot]:
            control, *rest = collect()
            if control.heard == Heard.STRONG:
                self._check_controls()
            return rest

        return slots

    def _unsettled(self) -> list[str]:
        """The silent EPCs that may only have missed their Selects."""
        if not self._missed.seen:
            return []
        silent = (e for e in self._asked if e not in self._verified and e not in self._doubted)
        return [epc for epc in silent if self._unread[epc] < self._missed.silences_needed]

    def _verify(self, alone: bool) -> None:
        """Poll the doubted EPCs again: each in a burst of its own, or in groups that can pass."""
        self._collect(leave=0)
        latest = {epc: slots[-1] for epc, slots in self._doubted.items()}
        for group in [[epc] for epc in latest] if alone else _distinct_groups(latest):
            self._poll(group)
        self._collect(leave=0)

    def _poll(self, epcs: Collection[str], repeats_setup: bool = False) -> None:
        self._asked |= dict.fromkeys(epcs)
        copies = _SETUP_COPIES if repeats_setup or self._missed.seen else 1
        for call in calls(self._poller, tuple(epcs), copies):
            self._collect(leave=QUEUED_BURSTS - 1)
            self._queued.append((call, self._send(call.script)))

    def _collect(self, leave: int) -> None:
        while len(self._queued) > leave:
            call, collect = self._queued.popleft()
            control, *slots = collect()
            self._missed.polls += len(slots)
            if control.heard == Heard.STRONG or all(slot.heard for slot in (control, *slots)):
                self._check_controls()
            for epc, slot in zip(call.epcs, slots, strict=True):
                self._note_trial(slot)
                if slot.reply:
                    self._answered(epc, slot)
                else:
                    self._not_read(epc, slot)

    def _note_trial(self, slot: Slot) -> None:
        """A repeated signature counts as a miss only once its EPC has been polled again."""
        before = slot.earlier[-1]
        if before and before.heard == Heard.STRONG and not slot.has_signature_of(before):
            self._missed.note(missed=False)

    def _answered(self, epc: str, slot: Slot) -> None:
        self.awake.add(epc)
        silences = self.silences.pop(epc, 0)
        earlier = self._doubted.get(epc, [])
        is_same = any(slot.has_signature_of(other) for other in earlier)
        if is_same and slot.heard == Heard.STRONG:
            self.strong.add(epc)
        is_proven = bool(earlier) and _has_no_rival(slot)
        is_proven |= any(slot.has_signature_of(other) and _has_no_rival(other) for other in earlier)
        if not (is_proven or self._is_familiar(epc, slot)):
            self._doubted.setdefault(epc, []).append(slot)
            self._silent_before[epc] += silences
            return
        silences += self._silent_before.pop(epc, 0)
        # Once tags are known to hear well, one that was silent has more likely been shadowed.
        if slot.heard == Heard.STRONG and (self._missed.unproven or self._missed.seen):
            for _ in range(silences):
                self._missed.note(missed=True)
        for doubted in self._doubted.pop(epc, ()):
            if doubted.has_signature_of(slot):
                self._count(epc, doubted)
            else:
                self._refute(doubted)
        self._count(epc, slot)
        self._verified.add(epc)
        if slot.heard == Heard.STRONG:
            self.strong.add(epc)
        assert slot.signature
        self._signatures[epc] = slot.signature

    def _is_familiar(self, epc: str, slot: Slot) -> bool:
        if epc not in self._signatures:
            return False
        if epc in self._verified:
            return bool(slot.matches([self._signatures[epc]])[0])
        alike: list[bool] = slot.matches(list(self._signatures.values())).tolist()
        return alike == [other == epc for other in self._signatures]

    def _not_read(self, epc: str, slot: Slot) -> None:
        self._unread[epc] += 1
        if slot.heard:
            self.awake.add(epc)
            self.silences.pop(epc, None)
            if slot.heard == Heard.STRONG:
                self._collisions[epc] += 1
                if epc not in self._verified:
                    self._doubted.setdefault(epc, []).append(slot)
            if self._unread[epc] >= _UNDECODED_POLLS:
                self._doubted.pop(epc, None)
            return
        self.silences[epc] += 1
        if epc not in self._verified:
            self.awake.discard(epc)
        for doubted in self._doubted.pop(epc, ()):
            self._refute(doubted)

    def _refute(self, slot: Slot) -> None:
        """The reply was not its EPC's. If it repeats the one before, that tag missed a Select."""
        if slot.heard == Heard.STRONG and slot.has_signature_of(slot.earlier[-1]):
            self._missed.note(missed=True)

    def _count(self, epc: str, slot: Slot) -> None:
        reply = slot.reply
        assert reply
        power = slot.detection.noise.signal_power(reply.amplitudes, slot.window.shape[1])
        scale = slot.drift * math.sqrt(power / max(reply.power, 1e-300))
        self.replies.append((epc, slot.time_s, replace(reply, amplitudes=reply.amplitudes * scale)))

    def _check_controls(self) -> None:
        """Fail if something answers whatever is asked, and didn't merely miss a Select."""
        control = self._poller.poll(None)
        polls = [control[:-1] + control] * _CONTROLS
        answers = self._send(self._poller.fill(ALL_TAGS, polls)[0])()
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


def _has_no_rival(slot: Slot) -> bool:
    """Whether no tag that this burst selected earlier can have sent the reply.

    Such a tag would have left its own poll unanswered, or would have answered twice.
    """
    control, *polls = slot.earlier
    if control is None:
        return False
    if control.heard and slot.detection.strength < _MUCH_STRONGER * control.detection.strength:
        return False
    signatures: list[Signature] = []
    for poll in (*polls, slot):
        if poll is None or poll.signature is None or poll.matches(signatures).any():
            return False
        signatures.append(poll.signature)
    return True


def _distinct_groups(latest: dict[str, Slot]) -> list[list[str]]:
    """EPCs whose spatial signatures differ, with those likeliest to answer first."""
    groups: list[dict[str, Signature]] = []
    undecoded = []
    for epc, slot in sorted(latest.items(), key=lambda item: -item[1].detection.strength):
        if slot.signature is None:
            undecoded.append([epc])
            continue
        group = next((g for g in groups if not slot.matches(list(g.values())).any()), None)
        if group is None:
            groups.append(group := {})
        group[epc] = slot.signature
    return [*map(list, groups), *undecoded]
