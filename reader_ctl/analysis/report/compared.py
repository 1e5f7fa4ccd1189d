"""The paired differences in words."""

from collections.abc import Sequence
from typing import Any

QUANTITIES = {
    "tags_read": ("tags read", "{:+.0f}", "{:+.1f}"),
    "read_rate": ("read rate", "{:+.3f}", "{:+.3f}"),
    "rssi_db": ("RSSI, dB", "{:+.2f}", "{:+.2f}"),
    "kept_share": ("share of dwells that kept the users", "{:+.3f}", "{:+.3f}"),
}
"""Each one's name, and the formats of its difference and of its interval."""
STRATA = {
    "differences_by_frequency": ("frequency_mhz", "frequency", "MHz"),
    "differences_by_power_step": ("power_offset_db", "power step", "dB"),
}


def amount(key: str, found: dict[str, Any]) -> str:
    return QUANTITIES[key][1].format(found["difference"])


def interval(key: str, found: dict[str, Any]) -> str:
    return " to ".join(QUANTITIES[key][2].format(found[end]) for end in ("low", "high"))


def conclusion(differences: dict[str, Any]) -> str:
    real = [QUANTITIES[key][0].split(",")[0] for key in QUANTITIES if differences[key]["real"]]
    return f"differs in {', '.join(real)}" if real else "shows no difference beyond chance"


def comparison_text(titles: Sequence[str], parts: Sequence[dict[str, Any]]) -> str:
    if len(parts) < 2:
        return ""
    lines = [f"Against {titles[0]}, paired by tag, with 95% intervals:"]
    for title, part in zip(titles[1:], parts[1:], strict=True):
        lines.append(f"{title} {conclusion(part['differences'])}.")
        for key, (name, *_) in QUANTITIES.items():
            if (found := part["differences"][key])["difference"] is not None:
                mark = ", real" if found["real"] else ""
                lines.append(f"  {name}: {amount(key, found)} ({interval(key, found)}){mark}")
        for table, (_, name, _) in STRATA.items():
            if rows := part[table]:
                real = sum(any(row[key]["real"] for key in row.keys() & QUANTITIES) for row in rows)
                lines.append(f"  by {name}: a real difference at {real} of {len(rows)}")
    return "\n".join(lines)
