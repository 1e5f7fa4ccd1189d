"""Which requirement binds, found by easing each in turn and designing again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from reader_ctl.design.robust.search import search
from reader_ctl.design.users import most_alike, with_sinr_raised
from reader_ctl.model.scenario import Scenario

_EFFORT = 0.6
_MAX_CODEWORDS = 24
_EASINGS_DB = 10, 30
_REAL_GAIN = 0.01


@dataclass(frozen=True)
class _Request:
    scenario: Scenario
    codewords: int
    max_outage: float

    def served(self, seed: int) -> float:
        design = search(self.scenario, self.codewords, self.max_outage, seed, most_effort=_EFFORT)
        return design.serves_within(self.max_outage)


def what_binds(scenario: Scenario, codewords: int, max_outage: float, seed: int) -> str:
    """Sentences that name the binding requirement, and the changes that help most."""
    asked = _Request(scenario, min(codewords, _MAX_CODEWORDS), max_outage)
    before = asked.served(seed)
    served = {asked: before}
    for by_db in _EASINGS_DB:
        easings = list(_easings(asked, by_db))
        served |= {eased: eased.served(seed) for *_, eased in easings if eased not in served}
        ranked = sorted(((served[to], what, change) for what, change, to in easings), reverse=True)
        if helps := [entry for entry in ranked if entry[0] > before + _REAL_GAIN]:
            gains = "".join(f"\n  {share:.2f} with {change}" for share, _, change in helps[:4])
            return (
                f"What binds most is {helps[0][1]}. Within the outage limit, quick designs of "
                f"{asked.codewords} codewords serve {before:.2f} as things stand, and:{gains}"
            )
    changes = "; ".join(change for _, change, _ in easings)
    return f"No requirement binds alone, so ease several. None of these helps by itself: {changes}."


def _easings(asked: _Request, by_db: int) -> Iterator[tuple[str, str, _Request]]:
    """Each requirement, a change that eases it, and the request with that change."""
    scenario = asked.scenario
    array = scenario.array
    errors = scenario.errors
    tag = scenario.tag

    def changed(**sections: object) -> _Request:
        try:
            return replace(asked, scenario=scenario.changed(**sections))
        except ValueError:  # The value is already at the end of its range.
            return asked

    keys = ("power_dbm", "element_power_dbm", "max_eirp_dbm")
    raised = {key: dbm + by_db for key in keys if (dbm := getattr(array, key)) is not None}
    yield "transmit power", f"{' and '.join(raised)} {by_db} dB higher", changed(array=raised)
    sensitive = {"sensitivity_dbm": scenario.reader.sensitivity_dbm - by_db}
    change = f"the reader's sensitivity_dbm {by_db} dB lower"
    yield "the reader's sensitivity", change, changed(reader=sensitive)
    if asked.codewords < _MAX_CODEWORDS:
        more = replace(asked, codewords=2 * asked.codewords)
        yield "the number of codewords", f"--codewords {more.codewords}", more
    if array.analog is not None:
        yield "the analog board", "weights that are not quantised", changed(array={"analog": None})
    if not scenario.users:
        return
    if sounding := scenario.sounding:
        finer = [max(error_db - by_db, -200) for error_db in sounding.error_db]
        better = changed(sounding=sounding.model_dump() | {"error_db": finer})
        yield "the sounding's error", f"a sounding {by_db} dB more exact", better
    if errors.present:
        calibrated = {key: rms / 10 ** (by_db / 20) for key, rms in errors.model_dump().items()}
        change = "errors calibrated to {phase_deg:.2g}° and {gain_db:.2g} dB".format(**calibrated)
        yield "the element errors", change, changed(errors=calibrated)
    relaxed = with_sinr_raised(scenario, -by_db).users
    change = f"the users' sinr_db {by_db} dB lower"
    yield "the users' SINR", change, changed(users=[user.model_dump() for user in relaxed])
    if len(scenario.users) > 1:
        first, second = most_alike(scenario)
        fewer = [user.model_dump() for index, user in enumerate(scenario.users) if index != second]
        change = f"users[{second}] left out, whom the array confuses most with users[{first}]"
        yield "telling the users apart", change, changed(users=fewer)
    if tag.model == "sinr":
        change = 'tag model = "envelope"'
        tolerant = changed(tag={"model": "envelope"})
    else:
        change = f"the tags' min_sir_db {by_db} dB lower"
        tolerant = changed(tag={"min_sir_db": tag.min_sir_db - by_db})
    yield "how little of the users' signal a tag tolerates", change, tolerant
    if asked.max_outage < 0.1:
        yield "the outage limit", "--max-outage 0.1", replace(asked, max_outage=0.1)
