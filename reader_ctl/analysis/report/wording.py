"""The verdict in sentences, for the page and the terminal alike."""

from collections.abc import Sequence
from typing import Any

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.users import basis

_MOST_PRINTED = 20
_NOTABLE_OFFSET_DB = 4
_REASONS = {
    "start": "the start",
    "sinr": "low SINR",
    "retune": "a new frequency",
    "reconnect": "a reconnection",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Never 100% or 0% unless it is so."""
    if share in (0, 1):
        return f"{share:.0%}"
    return f"{min(max(share, 0.001), 0.999):.1%}"


def tag_sentences(findings: Findings) -> list[str]:
    """The first is the headline."""
    verdict, comparison = findings.verdict, findings.comparison
    listed, read = verdict["tags_listed"], verdict["tags_read"]
    if not listed:
        return [
            f"{counted(verdict['unexpected_epcs'], 'EPC')} read.",
            "There is no tag list, so nothing was predicted for them.",
            *_power_step(findings, "Read rates and SINR count"),
        ]
    if comparison.tags.places.empty:
        lines = [
            f"{read:,} of {counted(listed, 'listed tag')} read.",
            "The list gives no places, so nothing was predicted for them.",
        ]
    else:
        epcs = findings.tags["epc"].nunique()
        noun, moved = ("tag", "") if epcs == listed else ("place", f" for {counted(epcs, 'tag')}")
        lines = [
            f"{counted(verdict['tags_expected'], noun)} expected and {read:,} read, "
            f"of {listed:,} listed{moved}.",
            _agreement(findings, noun),
        ]
    lines += _power_step(findings, "This counts")
    if comparison.predicted.dwells and verdict["read_rate"] < 0.8:
        lines.append(f"The read rate of the predicted pairs is {percent(verdict['read_rate'])}.")
    if verdict["unexpected_epcs"]:
        lines.append(f"Also read: {counted(verdict['unexpected_epcs'], 'EPC')} not on the list.")
    return lines


def _agreement(findings: Findings, noun: str) -> str:
    verdict = findings.verdict
    missed, extra, beyond = (
        len(verdict[key]) for key in ("missed", "read_unpredicted", "beyond_errors")
    )
    if not verdict["tags_expected"]:
        result = f"yet {extra:,} answered" if extra else "so this run does not test it"
        return f"The prediction puts every tag out of reach, {result}. Check the places and power."
    if not missed + extra:
        subject = "every tag that has a place" if noun == "tag" else "which places are read"

        return f"Measurement and prediction agree on {subject}."
    text = (
        f"Measurement and prediction disagree on {counted(missed + extra, noun)}: "
        f"{missed:,} missed, and {extra:,} read though not expected."
    )
    if findings.comparison.run.scenario.errors.present and missed + extra > beyond:
        text += f" The scenario's element errors can explain {missed + extra - beyond:,} of them."
    return text


def _power_step(findings: Findings, opening: str) -> list[str]:
    comparison = findings.comparison
    offsets_db, main_db = comparison.sent.offsets_db, comparison.sent.main_offset_db
    if offsets_db == [0]:
        return []
    power_dbm = comparison.sent.main_dwells["power_dbm"].max()
    text = f"{opening} the power step of {main_db:g} dB ({power_dbm:.1f} dBm)"
    if len(offsets_db) > 1:
        text += f", one of {len(offsets_db)} from {offsets_db[0]:g} to {offsets_db[-1]:g} dB"
    if others := findings.verdict["tags_read_at_other_steps"]:
        text += f"; other steps read {others:,} more"
    return [f"{text}."]


def user_sentence(user: dict[str, Any]) -> str:
    name, needed = f"User {user['user']}", f"{user['required_db']:g} dB"
    if not user["served"]:
        return f"{name} was not served: no communication beam was sent."
    if user["kept"] is None:
        return (
            f"{name} was not measured, as it has no probe. It needs {needed}; the predicted "
            f"least is {user['predicted_least_db']:.1f} dB."
        )
    least = f"The least was {user['least_db']:.1f} dB."
    if user["kept"]:
        return f"{name} kept its {needed} SINR in all {counted(user['dwells'], 'dwell')}. {least}"
    return (
        f"{name} fell below its {needed} SINR in {user['dwells_below']:,} of "
        f"{counted(user['dwells'], 'dwell')}, and kept it in {percent(user['kept_share'])}. {least}"
    )


def user_advice(findings: Findings) -> list[str]:
    """What the users' figures rest on, and what to do if they fell short."""
    served = [user for user in findings.users if user["served"]]
    if not served:
        return []
    short, source = any(user["kept"] is False for user in served), basis(findings.comparison)
    if source == "sounding":
        stale = (
            "A sounding goes stale when a user moves by centimetres: `sound` again, or sweep with "
            "`--track-users`."
        )
        return [stale] if short and not findings.tracking else []
    lines = []
    if source == "free_space":
        lines.append("With no sounding, the users' predicted figures hold only in free space.")
    if short:
        lines.append(
            "Reflections and coupling fill a user's null: measure its channel with `sound`, then "
            "`design --sounding`."
        )
    return lines


def tracking_sentence(tracking: dict[str, Any]) -> str:
    return (
        f"Tracking took {counted(len(tracking['events']), 'sounding')} and cost "
        f"{tracking['cost_s']:.2f} s, {percent(tracking['share_of_time'])} of the run."
    )


def event_reason(event: dict[str, Any]) -> str:
    text = _REASONS.get(event["reason"], str(event["reason"]))
    if event["reason"] == "sinr" and event["users"]:
        text += f" of user {', '.join(map(str, event['users']))}"
    for user in event["raised"] or ():
        text += f"; user {user} now has {event['margin_db'][user]:g} dB more power"
    return text


def measurement_notes(findings: Findings) -> list[str]:
    """Facts that are no fault, but that the figures can't be judged without."""
    run, fit, lines = findings.comparison.run, findings.diagnosis.fit, []
    if run.is_survey:
        ports = (
            f"port {row.antenna} has {row.reads:,}"
            + (f" ({row.listed_reads:,} of listed tags)" if run.tags else "")
            for row in findings.codewords.sort_values("antenna").itertuples()
        )
        epcs = counted(run.reads["epc"].nunique(), "EPC")
        lines.append(f"{counted(len(run.reads), 'read')} of {epcs}: {', '.join(ports)}.")
    if fit and not fit.is_off and (run.is_survey or fit.quantity == "turn_on_power"):
        change = "RSSI falls" if fit.quantity == "rssi" else "Turn-on power rises"
        lines.append(
            f"{change} by {fit.slope_db_per_decade:.1f} ± {fit.slope_error_db:.1f} dB a decade of "
            f"range, which fits the predicted {fit.predicted_db_per_decade:g}."
        )
    rssi_fit = findings.diagnosis.rssi_fit
    if rssi_fit and rssi_fit is not fit and rssi_fit.is_off:
        lines.append(
            f"RSSI falls by {rssi_fit.slope_db_per_decade:.1f} dB a decade, but turn-on power is "
            "the better witness of path loss."
        )
    blamed = any(cause.kind == "common_loss" for cause in findings.diagnosis.causes)
    if rssi_fit and abs(rssi_fit.offset_db) >= _NOTABLE_OFFSET_DB and not blamed:
        lines.append(
            f"RSSI is {rssi_fit.offset_db:+.0f} dB from the prediction. That alone proves no loss "
            "or gain, as tags and rooms differ in how much they reflect."
        )
    if findings.phase:
        lines.append(f"The reported phase {findings.phase['with_distance']} with distance.")
    if (own := findings.sensitivity) and abs(own["median_dbm"] - own["scenario_dbm"]) >= 1:
        lines.append(
            f"The reader measured its sensitivity at {own['median_dbm']:g} dBm, and the prediction "
            f"uses that in place of the scenario's {own['scenario_dbm']:g} dBm."
        )
    return lines


def plumbing_note(found: Sequence[Findings]) -> str:
    origins = {f.comparison.run.origin for f in found if f.verdict["tags_expected"] or f.users}
    if not (origins := origins - {"hardware"}):
        return ""
    return (
        f"This is {' and '.join(sorted(origins))}. Where the room and the prediction share their "
        "physics, a match between them is only a check of the plumbing."
    )


def verdict_text(findings: Findings) -> str:
    lines = [" ".join(tag_sentences(findings)), *map(user_sentence, findings.users)]
    lines += [" ".join(user_advice(findings))]
    if tracking := findings.tracking:
        events = [
            f"  at {e['time_s']:.2f} s, costing {e['cost_s'] or 0:.2f} s: {event_reason(e)}"
            for e in tracking["events"]
        ]
        lines += [tracking_sentence(tracking), *_first(events)]
    lines += measurement_notes(findings)
    lines += _first([f"Likely cause: {c.message} [{c.kind}]" for c in findings.diagnosis.causes])
    return "\n".join(filter(None, lines))


def _first(lines: list[str]) -> list[str]:
    if len(lines) <= _MOST_PRINTED:
        return lines
    return [
        *lines[:_MOST_PRINTED],
        f"  and {len(lines) - _MOST_PRINTED:,} more, in the page and the JSON",
    ]
