"""Design, sweep and verify beam codebooks that read RFID tags while serving users.

The names in `__all__` and those of `reader_ctl.control.devices` are public. All else is internal.
"""

from importlib import import_module

from reader_ctl.errors import DeviceError, InputError, ReaderCtlError

TYPE_CHECKING = False  # Importing `typing` would delay the moment from which Ctrl-C is quiet.
if TYPE_CHECKING:
    from typing import Any

    from reader_ctl.analysis.location.locate import locate
    from reader_ctl.analysis.report.build import report
    from reader_ctl.codebooks.codebook import load_codebook
    from reader_ctl.codebooks.figures import plot_beams, plot_coverage
    from reader_ctl.codebooks.page import show
    from reader_ctl.codebooks.prediction import predict
    from reader_ctl.codebooks.weights import codebook_from_weights, export_weights
    from reader_ctl.control.experiment.calibrate import calibrate
    from reader_ctl.control.experiment.campaign import campaign, sweep
    from reader_ctl.control.experiment.characterise import characterise
    from reader_ctl.control.experiment.sounding import sound
    from reader_ctl.control.rig.contract import check_rig
    from reader_ctl.control.selftest.run import selftest
    from reader_ctl.control.study.run import study
    from reader_ctl.design.methods import design_codebook
    from reader_ctl.files.scenario import load_scenario, save_scenario
    from reader_ctl.runs.export import load_reads
    from reader_ctl.runs.survey import survey
    from reader_ctl.tracing.trace import trace

__all__ = [
    "DeviceError",
    "InputError",
    "ReaderCtlError",
    "calibrate",
    "campaign",
    "characterise",
    "check_rig",
    "codebook_from_weights",
    "design_codebook",
    "export_weights",
    "load_codebook",
    "load_reads",
    "load_scenario",
    "locate",
    "plot_beams",
    "plot_coverage",
    "predict",
    "report",
    "save_scenario",
    "selftest",
    "show",
    "sound",
    "study",
    "survey",
    "sweep",
    "trace",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "calibrate": "control.experiment.calibrate",
    "characterise": "control.experiment.characterise",
    "campaign": "control.experiment.campaign",
    "check_rig": "control.rig.contract",
    "codebook_from_weights": "codebooks.weights",
    "design_codebook": "design.methods",
    "export_weights": "codebooks.weights",
    "load_codebook": "codebooks.codebook",
    "load_reads": "runs.export",
    "load_scenario": "files.scenario",
    "locate": "analysis.location.locate",
    "plot_beams": "codebooks.figures",
    "plot_coverage": "codebooks.figures",
    "predict": "codebooks.prediction",
    "report": "analysis.report.build",
    "save_scenario": "files.scenario",
    "selftest": "control.selftest.run",
    "show": "codebooks.page",
    "sound": "control.experiment.sounding",
    "study": "control.study.run",
    "survey": "runs.survey",
    "sweep": "control.experiment.campaign",
    "trace": "tracing.trace",
}


def __getattr__(name: str) -> "Any":
    if name not in _HOMES:
        raise AttributeError(f"module 'reader_ctl' has no attribute {name!r}")
    from reader_ctl.model.arguments import checked

    function = checked(getattr(import_module(f"reader_ctl.{_HOMES[name]}"), name))
    function.__module__ = __name__  # Where pickle will look for it.
    return globals().setdefault(name, function)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
