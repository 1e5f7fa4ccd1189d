"""The `reader-ctl` program: its commands, its exit codes and how errors are shown."""

import atexit
import gc
import logging
import os
import sys
from importlib import import_module
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from reader_ctl.control.rig.shutdown import stoppable
from reader_ctl.errors import InputError, ReaderCtlError
from reader_ctl.files.inputs import guarding_inputs

TASKS = {
    "Start": ("demo", "init"),
    "Design beams": ("trace", "design", "predict", "show", "reach", "study"),
    "Set up a rig": ("selftest", "doctor", "level", "calibrate", "sound", "emulate"),
    "Measure": ("sweep", "campaign", "watch", "characterise"),
    "Use other programs' data": ("survey", "import", "decode"),
    "Get results": ("report", "locate", "export"),
    "Run a rig on another host": ("serve", "keys"),
}
COMMANDS = tuple(chain.from_iterable(TASKS.values()))
_INTERRUPTED = 130


class _ByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for task, names in TASKS.items():
            summaries = (self.commands[name].get_short_help_str(limit=120) for name in names)
            with formatter.section(task):
                formatter.write_dl(
                    list(zip((n.ljust(width) for n in names), summaries, strict=True))
                )


app = typer.Typer(
    cls=_ByTask,
    add_completion=True,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in COMMANDS:
    _module = "reader_ctl.cli." + ("import_log" if _name == "import" else _name)
    app.command(_name)(import_module(_module).command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"reader-ctl {version('reader-ctl')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks.")] = False,
) -> None:
    """Design beams that read RFID tags while serving users, sweep them, and check the result."""


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, because a progress bar swaps it.
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


_HANDLER = _Warnings()


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 for bad input, 1 for a failed run and 130 when interrupted."""
    if arguments is None:  # The process is ours.
        arguments = sys.argv[1:]
        # Threads only wait for each other on our small matrices, and starting them takes time.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Importing and ending would spend a tenth of a short command in a search for garbage.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    debug = "--debug" in arguments  # Accepted anywhere, as it is mostly added to a failed line.
    for package in ("reader_ctl", "reader_ctl_drivers"):
        logging.getLogger(package).addHandler(_HANDLER)
        logging.getLogger(package).setLevel(logging.DEBUG if debug else logging.INFO)
    try:
        with guarding_inputs(), stoppable():
            app([word for word in arguments if word != "--debug"], prog_name="reader-ctl")
    except KeyboardInterrupt:  # Typer catches it only once a command runs.
        sys.exit(_INTERRUPTED)
    except Exception as error:
        if debug:
            raise
        message = str(error)
        if not isinstance(error, ReaderCtlError | OSError):
            message = f"unexpected {type(error).__name__}: {error} (--debug shows where)"
        print(f"error: {message}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
