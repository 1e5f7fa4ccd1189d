"""Running each device's test, and keeping what came of it however it ended."""

import json
import platform
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import numpy as np

from reader_ctl.control.devices import Context
from reader_ctl.control.rig.doctor import versions
from reader_ctl.control.rig.file import RigFile
from reader_ctl.control.rig.interface import Rig
from reader_ctl.control.rig.local import LocalRig
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.control.selftest.bench import Bench, BenchTested, Evidence, Fault, wire_log
from reader_ctl.control.selftest.bundle import MAX_SAMPLE_BYTES, Bundle, Manifest, Test
from reader_ctl.control.selftest.call_log import logging_calls, shortened
from reader_ctl.control.selftest.dwell_test import measure_dwells
from reader_ctl.control.selftest.redaction import Redactor
from reader_ctl.errors import InputError, ReaderCtlError

INTERRUPTED = "interrupted"
_WHOLE_RIG = "rig"


def measure(rig: Rig, file: RigFile, context: Context) -> Bundle:
    """Raises nothing: errors and Ctrl-C are among the bundle's failures."""
    stated = file.model_dump(mode="json", exclude_defaults=True)
    manifest = Manifest(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        origin=rig.origin,
        versions=versions() | {"platform": platform.platform()},
        rig_file=stated,
        scenario=context.scenario.model_dump(mode="json", exclude={"sounding"}),
    )
    evidence: dict[str, Evidence] = {}
    with logging_calls() as calls:
        try:
            with _noting_failure(manifest), opened(rig):
                manifest.origin = rig.origin  # A remote rig's is known only now.
                _test_devices(Bench(rig, context), manifest, evidence)
        except KeyboardInterrupt:
            message = "the test was interrupted, so it is incomplete"
            manifest.failures.append(Fault(INTERRUPTED, message))
    samples = _take_evidence(manifest, evidence)
    redactor = Redactor(stated)
    lines = [shortened(redactor.text(line)) for line in calls.lines()]
    redacted = Manifest.model_validate(redactor.value(plain_json(manifest.model_dump())))
    return Bundle(redacted, "\n".join(lines), samples)


def _test_devices(bench: Bench, manifest: Manifest, evidence: dict[str, Evidence]) -> None:
    rig = bench.rig
    manifest.devices = rig.snapshot()
    devices = rig.parts.devices if isinstance(rig, LocalRig) else {}
    for name, device in devices.items():
        with _noting_failure(manifest, name):
            device.self_test()
    if manifest.failures:
        return
    tested = {name: device for name, device in devices.items() if isinstance(device, BenchTested)}
    tests = {name: (_driver(manifest, name), tested[name].measure_bench) for name in tested}
    if not (isinstance(rig, LocalRig) and isinstance(rig.parts.reader, BenchTested)):
        tests[_WHOLE_RIG] = None, measure_dwells
        manifest.notes.append(_why_only_dwells(rig))
    for name, (driver, measure_bench) in tests.items():
        manifest.tests[name] = Test(driver=driver)
        evidence[name] = Evidence()
        wire_log.debug("testing %s", name)
        with _noting_failure(manifest, name):
            measure_bench(bench, evidence[name])
        rig.mute()
    if not manifest.failures:
        manifest.devices = rig.snapshot()


def _driver(manifest: Manifest, device: str) -> str | None:
    """The name by which the rig file chose it."""
    table, _, index = device.removesuffix("]").partition("[")
    stated = manifest.rig_file[table]
    return str((stated[int(index)] if index else stated)["driver"])


def _why_only_dwells(rig: Rig) -> str:
    if not isinstance(rig, LocalRig):
        return (
            "The rig is remote, so only the connection and a few dwells were tested. To test its "
            "devices, stop `serve` and run `selftest` on that host."
        )
    if rig.origin == "simulated":
        return "A simulator has no bench to measure, so only a few dwells were run."
    return "The reader's driver has no test of its own, so only a few dwells were run."


@contextmanager
def _noting_failure(manifest: Manifest, device: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        for line in traceback.format_exc().splitlines():
            wire_log.debug("%s", line)
        message = str(error)
        if not isinstance(error, ReaderCtlError | OSError):
            message = f"unexpected {type(error).__name__}: {error}"
        kind = "refused" if isinstance(error, InputError) else "device_error"
        manifest.failures.append(Fault(kind, f"{device}: {message}" if device else message))


def _take_evidence(manifest: Manifest, evidence: dict[str, Evidence]) -> dict[str, dict[str, Any]]:
    """Put the values into the manifest, and return the samples that there is room for."""
    samples: dict[str, dict[str, Any]] = {}
    room_bytes = MAX_SAMPLE_BYTES
    for device, found in evidence.items():
        kept = samples[device] = {}
        for name, array in found.samples.items():
            if array.nbytes > room_bytes or array.dtype.hasobject:
                manifest.notes.append(f"{device}: the samples {name} don't fit into a bundle.")
                continue
            kept[name] = array
            room_bytes -= array.nbytes
        manifest.tests[device].values = found.values
        manifest.tests[device].samples = list(kept)
    return samples


def plain_json(value: Any) -> Any:
    """In Python's own types, with None for what isn't finite."""

    def converted(other: Any) -> Any:
        return other.tolist() if isinstance(other, np.ndarray | np.generic) else str(other)

    return json.loads(json.dumps(value, default=converted), parse_constant=lambda name: None)
