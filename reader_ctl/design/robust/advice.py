"""Which requirement binds, found by easing each in turn and designing again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from reader_ctl.design.robust.search import search
from reader_ctl.model.scenario import Scenario

_EFFORT = 0.25
_MAX_CODEWORDS = 24
_EASING_DB = 10
_REAL_GAIN = 0.01


@dataclass(frozen=True)
class _Request:
    scenario: Scenario
    codewords: int
    max_outage: float

    def served(self, seed: int) -> float:
        design = search(self.scenario, self.codewords, self.max_outage, seed, effort=_EFFORT)
        return design.serves_within(self.max_outage)


def what_binds(scenario: Scenario, codewords: int, max_outage: float, seed: int) -> str:
    """Sentences that name the binding requirement, and the changes that help most."""
    asked = _Request(scenario, min(codewords, _MAX_CODEWORDS), max_outage)
    before = asked.served(seed)
    tried = [(eased.served(seed), what, change) for what, change, eased in _easings(asked)]
    helps = sorted((entry for entry in tried if entry[0] > before + _REAL_GAIN), reverse=True)
    if not helps:
        changes = "; ".join(change for _, _, change in tried)
        return f"No one requirement binds alone, so ease several. Tried one at a time: {changes}."
    gains = "".join(f"\n  {served:.2f} with {change}" for served, _, change in helps[:4])
    return (
        f"What binds most is {helps[0][1]}. Quick designs of {asked.codewords} codewords serve "
        f"{before:.2f} as things stand, and:{gains}"
    )


def _easings(asked: _Request) -> Iterator[tuple[str, str, _Request]]:
    """Each requirement, a change that eases it, and the request with that change."""
    scenario = asked.scenario
    array, errors, tag = scenario.array, scenario.errors, scenario.tag

    def changed(**sections: object) -> _Request:
        try:
            return replace(asked, scenario=scenario.changed(**sections))
        except ValueError:  # The value is already at the end of its range.
            return asked

    keys = ("power_dbm", "element_power_dbm", "max_eirp_dbm")
    raised = {key: dbm + _EASING_DB for key in keys if (dbm := getattr(array, key)) is not None}
    yield "transmit power", f"{' and '.join(raised)} {_EASING_DB} dB higher", changed(array=raised)
    keener = {"sensitivity_dbm": scenario.reader.sensitivity_dbm - _EASING_DB}
    change = f"the reader's sensitivity_dbm {_EASING_DB} dB lower"
    yield "the reader's sensitivity", change, changed(reader=keener)
    if asked.codewords < _MAX_CODEWORDS:
        more = replace(asked, codewords=2 * asked.codewords)
        yield "the number of codewords", f"--codewords {more.codewords}", more
    if array.analog is not None:
        yield "the analog board", "weights that are not quantised", changed(array={"analog": None})
    if not scenario.users:
        return
    if errors.present:
        calibrated = {"phase_deg": errors.phase_deg / 4, "gain_db": errors.gain_db / 4}
        change = "errors calibrated to {phase_deg:g}° and {gain_db:g} dB".format(**calibrated)
        yield "the element errors", change, changed(errors=calibrated)
    modest = [u.model_copy(update={"sinr_db": u.sinr_db - _EASING_DB}) for u in scenario.users]
    change = f"the users' sinr_db {_EASING_DB} dB lower"
    yield "the users' SINR", change, changed(users=[user.model_dump() for user in modest])
    if tag.model == "sinr":
        change, tolerant = 'tag model = "envelope"', changed(tag={"model": "envelope"})
    else:
        change = f"the tags' min_sir_db {_EASING_DB} dB lower"
        tolerant = changed(tag={"min_sir_db": tag.min_sir_db - _EASING_DB})
    yield "how little of the users' signal a tag tolerates", change, tolerant
    if asked.max_outage < 0.1:
        yield "the outage limit", "--max-outage 0.1", replace(asked, max_outage=0.1)
