"""`selftest`, from a rig or from an earlier bundle."""

from pathlib import Path
from typing import Any

from reader_ctl.control.devices import Context
from reader_ctl.control.experiment.record_folder import record_folder
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.file import read_rig_file
from reader_ctl.control.rig.interface import require_permission
from reader_ctl.control.selftest.bundle import Bundle, load_bundle
from reader_ctl.control.selftest.judging import SelfTest, judge, summary
from reader_ctl.control.selftest.measuring import INTERRUPTED, measure, plain_json
from reader_ctl.files.inputs import guarding_inputs
from reader_ctl.files.output import claim
from reader_ctl.files.scenario import ScenarioLike, as_scenario


@guarding_inputs()
def selftest(
    scenario: ScenarioLike,
    output: str | Path,
    *,
    rig: str | Path = "sim",
    transmit: bool = False,
    force: bool = False,
    record: str | Path | None = None,
) -> SelfTest:
    """Measure the bench itself, and write a bundle. A device that fails is a fault, not an error.

    Args:
        scenario: Gives the frequency, the number of elements and the power.
        output: The zip file to write. It is written after Ctrl-C too.
        rig: A rig file, or "sim" for the simulator.
        transmit: Allow the rig to radiate.
        force: Replace an earlier bundle.
        record: A folder in which an SDR also saves its captures at their full rate, as SigMF.

    Returns:
        The faults, the measured figures and the proposed settings.
    """
    tested = as_scenario(scenario)
    loaded = load_rig(rig, transmit=transmit)
    require_permission(loaded.origin, transmit)
    claim(Path(output), force, kind="bundle")
    context = Context(tested, record_folder=record_folder(record, force))
    bundle = measure(loaded, read_rig_file(rig), context)
    result = _analysed(bundle, Path(output))
    if any(failure.kind == INTERRUPTED for failure in bundle.manifest.failures):
        raise KeyboardInterrupt
    return result


@guarding_inputs()
def analyse_bundle(bundle: Path, output: Path | None, force: bool) -> SelfTest:
    """Judge a bundle again, with no rig. `output` is a copy with the new result and page."""
    loaded = load_bundle(bundle)
    if output:
        claim(output, force, kind="bundle")
    return _analysed(loaded, output)


def _analysed(bundle: Bundle, output: Path | None) -> SelfTest:
    stated: dict[str, Any] = {}
    page = "<!doctype html><p>There is no page yet. `reader-ctl selftest --analyse` draws one."
    try:
        verdicts = judge(bundle)
        stated = plain_json(vars(summary(bundle, verdicts)))
        if output:
            from reader_ctl.control.selftest.page import render_page

            page = render_page(bundle.manifest, SelfTest(**stated), verdicts)
    finally:  # That takes seconds, in which Ctrl-C must not cost the evidence.
        if output:
            bundle.save(output, stated, page)
    return SelfTest(**stated)
