"""What the report says of the users and of tracking."""

from typing import Any

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.report.numbers import counted, percent, seconds
from reader_ctl.analysis.user_prediction import basis

_REASONS = {
    "start": "the start",
    "sinr": "low SINR",
    "retune": "a new frequency",
    "reconnect": "a reconnection",
}
_NOTABLE_CANCELLATION_DB = 1.0
_NEARLY_ALWAYS = 0.98

User = dict[str, Any]


def user_sentence(user: User) -> str:
    name = f"User {user['user']}"
    if not user["served"]:
        return f"{name} was not served: no communication beam was sent."
    parts = (_link(name, user), _turns(user), _given_up(user), _margin(user), _data(user))
    return " ".join(filter(None, (*parts, _cancellation(user))))


def _link(name: str, user: User) -> str:
    needed = f"{user['required_db']:g} dB"
    if user["kept"] is None:
        text = f"{name} was not measured, as it has no probe. It needs {needed}"
        predicted_db = user["predicted_least_db"]
        predicted = (
            "" if predicted_db is None else f"; the predicted least is {predicted_db:.1f} dB"
        )
        return f"{text}{predicted}."
    least = "" if user["least_db"] is None else f" The least was {user['least_db']:.1f} dB."
    if user["kept"]:
        return f"{name} kept its {needed} SINR in all {counted(user['dwells'], 'dwell')}.{least}"
    return (
        f"{name} fell below its {needed} SINR in {user['dwells_below']:,} of "
        f"{counted(user['dwells'], 'dwell')}, and kept it in {percent(user['kept_share'])}.{least}"
    )


def _turns(user: User) -> str:
    if user["scheduled_share"] == 1:
        return ""
    rate = "" if user["user_rate"] is None else f", for {user['user_rate']:.2f} bit/s/Hz in all"
    return (
        f"With time sharing, its turns were {percent(user['scheduled_share'])} of the time{rate}."
    )


def _given_up(user: User) -> str:
    if not (spells := user["given_up"]):
        return ""
    when = f"from {seconds(spells[0]['start_s'])} to {seconds(spells[0]['end_s'])}"
    if len(spells) > 1:
        when = f"for {seconds(user['given_up_s'])} in all, first {when}"
    return f"It could not be reached and was given up {when}; the tags had its power meanwhile."


def _margin(user: User) -> str:
    if user["median_margin_db"] is None:
        return ""
    return (
        f"Tracking's margin had a median of {user['median_margin_db']:.1f} dB, and reached "
        f"{user['most_margin_db']:.1f} dB."
    )


def _data(user: User) -> str:
    if not user["frames_sent"]:
        return ""
    if user["evm_db"] is None and not user["frames_received"]:
        return f"Its probe heard none of the {counted(user['frames_sent'], 'frame')}."
    opening = "Modelled from its SINR, it" if user["frames_modelled"] else "It"
    evm = "" if user["evm_db"] is None else f", at an EVM of {user['evm_db']:.1f} dB"
    text = f"{opening} received {user['frames_received']:,} of {user['frames_sent']:,} "
    text += f"{user['modulation'].upper()} frames{evm}"
    if user["given_up"]:
        text += ", and was sent none while it was given up"
    text += f". Its goodput was {user['goodput_kbps']:,.1f} kbit/s over the wall clock"
    if user["on_air_share"] < _NEARLY_ALWAYS:
        text += (
            f", and {user['goodput_on_air_kbps']:,.0f} in the {percent(user['on_air_share'])} of "
            "it that carried its frames"
        )
    return f"{text}."


def _cancellation(user: User) -> str:
    achieved_db, assumed_db = user["cancellation_db"], user["scenario_cancellation_db"]
    if achieved_db is None and assumed_db and user["frames_sent"] and not user["kept"]:
        return f"Its probe reported no cancellation, where the scenario assumes {assumed_db:g} dB."
    if achieved_db is None or not (achieved_db or assumed_db):
        return ""
    verb = "is modelled to cancel" if user["frames_modelled"] else "cancelled"
    text = f"Its receiver {verb} {achieved_db:.1f} dB of the sensing signal"
    if achieved_db > assumed_db - _NOTABLE_CANCELLATION_DB:
        return f"{text}; the scenario assumes {assumed_db:g} dB."
    return (
        f"{text}, less than the scenario's {assumed_db:g} dB. Lower `cancellation_db` and design "
        "again."
    )


def user_advice(findings: Findings) -> list[str]:
    """What the users' figures rest on, and what to do if they fell short."""
    served = [user for user in findings.users if user["served"]]
    if not served:
        return []
    comparison = findings.comparison
    source = basis(findings.comparison)
    lines = []
    if source == "free_space":
        lines.append("With no sounding, the users' predicted figures hold only in free space.")
    if all(user["kept"] is not False for user in served):
        return lines
    remedy = ""
    if source == "sounding" and not findings.tracking:
        remedy = "`sound` again, or sweep with `--track-users`."
        reason = "A sounding goes stale when a user moves by centimetres"
    elif not findings.tracking:
        remedy = "measure its channel with `sound`, then `design --sounding`."
        reason = "Reflections and coupling fill a user's null"
    if comparison.is_sdr or comparison.rig.get("separate_comm"):
        lines.append(
            "On an SDR, LO leakage, a dead channel, phases that jump or a stalled host can cost a "
            "user its SINR: run `selftest` first."
        )
        return [*lines, f"If it passes, {remedy}"] if remedy else lines
    return [*lines, f"{reason}: {remedy}"] if remedy else lines


def tracking_sentence(tracking: dict[str, Any]) -> str:
    if not tracking["soundings"]:
        return "Tracking followed the users' pilots, and never stopped the sweep."
    reasons = ", ".join(
        f"{count:,} for {_REASONS.get(reason, reason)}"
        for reason, count in tracking["reasons"].items()
    )
    return (
        f"Tracking took {counted(tracking['soundings'], 'sounding')} and cost "
        f"{tracking['cost_s']:.2f} s, {percent(tracking['share_of_time'])} of the run: {reasons}."
    )
