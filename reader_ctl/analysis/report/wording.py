"""The verdict in sentences, for the page and the terminal alike."""

from typing import Any

from reader_ctl.analysis.findings import Findings


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def tag_sentences(findings: Findings) -> list[str]:
    verdict = findings.verdict
    if not verdict["tags_listed"]:
        return [
            f"{counted(verdict['unexpected_epcs'], 'EPC')} read.",
            "There is no tag list, so nothing was predicted for them.",
        ]
    if findings.comparison.places.empty:
        lines = [
            f"{verdict['tags_read']} of {counted(verdict['tags_listed'], 'listed tag')} read.",
            "The list gives no places, so nothing was predicted for them.",
        ]
    else:
        lines = [
            f"{counted(verdict['tags_expected'], 'tag')} expected and {verdict['tags_read']} read, "
            f"of {verdict['tags_listed']} listed.",
            _agreement(findings),
        ]
    if verdict["missed"] and (verdict["read_rate"] or 1) < 0.8:
        lines.append(
            f"Beams that read a tag did so in only {verdict['read_rate']:.0%} of their dwells, "
            "so longer dwells may find more."
        )
    if verdict["unexpected_epcs"]:
        lines.append(f"Also read: {counted(verdict['unexpected_epcs'], 'EPC')} not on the list.")
    return lines


def _agreement(findings: Findings) -> str:
    missed, extra, beyond = (
        len(findings.verdict[key]) for key in ("missed", "read_unpredicted", "beyond_errors")
    )
    if not missed + extra:
        return "Measurement and prediction agree on every tag that has a place."
    text = (
        f"Measurement and prediction disagree on {counted(missed + extra, 'tag')}: "
        f"{missed} missed, and {extra} read though not expected."
    )
    if findings.comparison.run.scenario.errors.present:
        text += f" The scenario's element errors can explain {missed + extra - beyond} of them."
    return text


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
        f"{counted(user['dwells'], 'dwell')}. {least}"
    )


def verdict_text(findings: Findings) -> str:
    lines = [" ".join(tag_sentences(findings)), *map(user_sentence, findings.users)]
    return "\n".join([*lines, *(f"Likely cause: {cause.message}" for cause in findings.causes)])
