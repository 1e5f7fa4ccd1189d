"""The verdict in sentences, for the page and the terminal alike."""

from collections.abc import Sequence

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.inventory import SHARES_PERCENT
from reader_ctl.analysis.report.numbers import counted, percent, seconds
from reader_ctl.analysis.report.user_wording import tracking_sentence, user_advice, user_sentence
from reader_ctl.runs.rig_info import reader_settings

_MOST_PRINTED = 20
_NOTABLE_OFFSET_DB = 4
_LOW_READ_RATE = 0.8


def title(findings: Findings) -> str:
    tracked = "tracked " if findings.tracking and not findings.name.startswith("tracked") else ""
    return f"{findings.comparison.run.path.name}, {tracked}{findings.name}"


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
    if comparison.reads_once:
        lines.append(
            "A Gen2 session silenced each tag once it was read, so pairs have no read rate."
        )
    elif comparison.predicted.dwells and verdict["read_rate"] < _LOW_READ_RATE:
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


def inventory_sentence(findings: Findings) -> str:
    if not (found := findings.inventory):
        return ""
    half, most, nearly_all = (seconds(found[f"time_to_{share}_s"]) for share in SHARES_PERCENT)
    text = (
        f"Of the {counted(found['tags'], 'EPC')} found, half took {half}, 90% {most} and 99% "
        f"{nearly_all} from the first read."
    )
    return f"{text} It stopped: {found['stopped'].rstrip('.')}." if found["stopped"] else text


def measurement_notes(findings: Findings) -> list[str]:
    """Facts that are no fault, but that the figures can't be judged without."""
    run = findings.comparison.run
    fit = findings.diagnosis.fit
    lines = []
    if run.is_survey:
        ports = (
            f"port {row.antenna} has {row.reads:,}"
            + (f" ({row.listed_reads:,} of listed tags)" if run.tags else "")
            for row in findings.codewords.sort_values("antenna").itertuples()
        )
        epcs = counted(run.reads["epc"].nunique(), "EPC")
        step = " at this step" if len(findings.comparison.sent.offsets_db) > 1 else ""
        lines.append(f"{counted(len(run.reads), 'read')} of {epcs}:{step} {', '.join(ports)}.")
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
            "the better measure of path loss."
        )
    blamed = any(cause.kind == "common_loss" for cause in findings.diagnosis.causes)
    if rssi_fit and abs(rssi_fit.offset_db) >= _NOTABLE_OFFSET_DB and not blamed:
        lines.append(
            f"RSSI is {rssi_fit.offset_db:+.0f} dB from the prediction. That alone proves no loss "
            "or gain, as tags and rooms differ in how much they reflect."
        )
    if mode := reader_settings(findings.comparison.rig).get("rf_mode"):
        lines.append(f"The reader's RF mode was {mode}.")
    if findings.phase:
        lines.append(f"The reported phase {findings.phase['with_distance']} with distance.")
    if (own := findings.sensitivity) and abs(own["median_dbm"] - own["scenario_dbm"]) >= 1:
        lines.append(
            f"The reader measured its sensitivity at {own['median_dbm']:g} dBm, and the prediction "
            f"uses that in place of the scenario's {own['scenario_dbm']:g} dBm."
        )
    return lines


def simulation_note(found: Sequence[Findings]) -> str:
    origins = {f.comparison.run.origin for f in found if f.verdict["tags_expected"] or f.users}
    if not (origins := origins - {"hardware"}):
        return ""
    return (
        f"This is {' and '.join(sorted(origins))}. Where the room and the prediction share their "
        "physics, a match between them is only a self-consistency check."
    )


def verdict_text(findings: Findings, with_run: bool) -> str:
    """`with_run` adds what all of a run's codebooks share."""
    lines = [" ".join(tag_sentences(findings))]
    if findings.comparison.reads_once:
        lines.append(inventory_sentence(findings))
    lines += map(user_sentence, findings.users)
    lines.append(" ".join(user_advice(findings)))
    if findings.tracking and with_run:
        lines.append(tracking_sentence(findings.tracking))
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
