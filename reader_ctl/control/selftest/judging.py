"""From a bundle to its faults. The same code serves at the bench and at a maintainer's desk."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.selftest.bench import Fault, Verdict
from reader_ctl.control.selftest.bundle import Bundle
from reader_ctl.control.selftest.dwell_test import judge_dwells


@dataclass(frozen=True)
class SelfTest:
    """What `selftest` found. Figures and settings are by the device's table in the rig file.

    Attributes:
        ok: No fault was found.
        origin: hardware, emulated or simulated.
        faults: Each has `kind` and `message`, and perhaps `element` and `device`.
        settings: Proposed for the rig file.
        notes: What is no fault, or could not be tested.
    """

    ok: bool
    origin: str
    faults: list[dict[str, Any]]
    figures: dict[str, dict[str, Any]]
    settings: dict[str, dict[str, Any]]
    notes: list[str]

    def settings_as_toml(self) -> str:
        """The proposed settings, as lines for a rig file."""
        lines = []
        for table, keys in self.settings.items():
            lines.append(f"[{table}]")
            lines += [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        return "\n".join(lines)


def figure_lines(value: Any) -> list[str]:
    """A figure for people to read. A matrix takes a line for each row."""
    if isinstance(value, list) and value and isinstance(value[0], list):
        return ["".join(f"{_shown(item):>9}" for item in row) for row in value]
    return [_shown(value)]


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_shown(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list):
        return ", ".join(map(_shown, value)) or "none"
    return "-" if value is None else str(value)


def judge(bundle: Bundle) -> dict[str, Verdict]:
    """By device."""
    return {device: _verdict(bundle, device) for device in bundle.manifest.tests}


def _verdict(bundle: Bundle, device: str) -> Verdict:
    driver = bundle.manifest.tests[device].driver
    try:
        judge_bench = load_plugin("driver", driver).judge_bench if driver else judge_dwells
        return judge_bench(bundle.evidence(device))
    except Exception as error:  # The bundle must be written all the same.
        if bundle.manifest.failures:
            return Verdict(notes=[f"{device}: too little was measured to judge it."])
        message = f"the measurements could not be analysed: {type(error).__name__}: {error}"
        return Verdict(faults=[Fault("not_analysed", message)])


def summary(bundle: Bundle, verdicts: dict[str, Verdict]) -> SelfTest:
    manifest = bundle.manifest
    faults = [
        _stated(fault) | {"device": device}
        for device, verdict in verdicts.items()
        for fault in verdict.faults
    ]
    faults += map(_stated, manifest.failures)
    return SelfTest(
        ok=not faults,
        origin=manifest.origin,
        faults=faults,
        figures={device: dict(v.figures) for device, v in verdicts.items() if v.figures},
        settings={device: dict(v.settings) for device, v in verdicts.items() if v.settings},
        notes=[*manifest.notes, *(note for v in verdicts.values() for note in v.notes)],
    )


def _stated(fault: Fault) -> dict[str, Any]:
    return {key: value for key, value in asdict(fault).items() if value is not None}
