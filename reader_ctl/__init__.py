"""Design, sweep and verify beam codebooks that read RFID tags while serving users.

The names in `__all__` and those of `reader_ctl.control.devices` are public. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reader_ctl.errors import DeviceError, InputError, ReaderCtlError

if TYPE_CHECKING:
    from reader_ctl.analysis.report.build import report
    from reader_ctl.codebooks.codebook import load_codebook
    from reader_ctl.codebooks.prediction import predict
    from reader_ctl.control.experiment.calibrate import calibrate
    from reader_ctl.control.experiment.campaign import campaign, sweep
    from reader_ctl.control.rig.contract import check_rig
    from reader_ctl.design.methods import design_codebook
    from reader_ctl.files.scenario import load_scenario
    from reader_ctl.runs.export import load_reads

__all__ = [
    "DeviceError",
    "InputError",
    "ReaderCtlError",
    "calibrate",
    "campaign",
    "check_rig",
    "design_codebook",
    "load_codebook",
    "load_reads",
    "load_scenario",
    "predict",
    "report",
    "sweep",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "calibrate": "control.experiment.calibrate",
    "campaign": "control.experiment.campaign",
    "check_rig": "control.rig.contract",
    "design_codebook": "design.methods",
    "load_codebook": "codebooks.codebook",
    "load_reads": "runs.export",
    "load_scenario": "files.scenario",
    "predict": "codebooks.prediction",
    "report": "analysis.report.build",
    "sweep": "control.experiment.campaign",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'reader_ctl' has no attribute {name!r}")
    return getattr(import_module(f"reader_ctl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
