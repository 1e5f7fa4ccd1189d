"""Checking a rig without transmitting."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.forewarnings import plan_warnings
from reader_ctl.control.experiment.plan import Plan
from reader_ctl.control.experiment.preflight import admit_plan
from reader_ctl.control.experiment.sweep_beams import sweep_beams
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.interface import Rig
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.errors import ReaderCtlError

_LIBRARIES = (
    "reader-ctl",
    "numpy",
    "pyadi-iio",
    "pylibiio",
    "pylibad9361",
    "SoapySDR",
    "sllurp",
    "pyserial",
    "pyzmq",
)


@dataclass(frozen=True)
class Check:
    """`detail` is what was found or, if not `ok`, what is wrong."""

    name: str
    ok: bool
    detail: Any


def versions() -> dict[str, str]:
    found = {"python": python_version()}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[library] = version(library)
    return found


def examine_rig(source: str | Path, plan: Plan | None) -> Iterator[Check]:
    """Nothing is uploaded, so nothing can radiate. A faulty rig file raises."""
    rig = load_rig(source)
    yield Check("libraries", True, versions())
    if isinstance(rig, LocalRig) and (limits := rig.parts.limits):
        yield Check("limits", True, limits.model_dump(exclude_defaults=True))
    try:
        with opened(rig):
            faults = dict(_self_tests(rig)) if isinstance(rig, LocalRig) else {}
            for name, snapshot in rig.snapshot().items():
                yield Check(name, name not in faults, faults.get(name, snapshot))
            if plan:
                yield _check_plan(rig, plan)
    except ReaderCtlError as error:
        yield Check("devices", False, str(error))


def _self_tests(rig: LocalRig) -> Iterator[tuple[str, str]]:
    """Each device that fails, and why."""
    for name, device in rig.parts.devices.items():
        try:
            device.self_test()
        except ReaderCtlError as error:
            yield name, str(error)


def _check_plan(rig: Rig, plan: Plan) -> Check:
    try:
        conditions = plan.calibration.conditions if plan.calibration else {}
        context = Context(plan.scenario, plan.all_tags, plan.schedule.seed, conditions=conditions)
        info = rig.prepare(context)
        sweeps = plan.sweeps()
        detail: dict[str, Any] = {"duration_s": round(admit_plan(plan, sweeps, info), 1)}
        warnings = list(plan_warnings(plan, info))
        for index, (name, _) in enumerate(() if plan.calibration_tags else plan.codebooks):
            first = sweeps[0]._replace(codebook=index)
            if note := sweep_beams(plan, first, plan.calibration, info).note:
                warnings.append(f"{name}: {note}")
    except ReaderCtlError as error:
        return Check("plan", False, str(error))
    return Check("plan", True, detail | ({"warnings": warnings} if warnings else {}))
