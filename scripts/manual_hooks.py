"""MkDocs hooks: the README as the site's first page, and the references of commands and API."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import reader_ctl
from reader_ctl.cli.app import TASKS, app
from reader_ctl.control import devices

_ROOT = Path(__file__).parents[1]
_POINTER_TO_SITE = re.compile(r"The site's version of this page [^.]*\.")
_SHARED_OPTIONS = ("--json", "--force")
"""The page explains these once."""


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    readme = (_ROOT / "README.md").read_text("utf-8")
    readme = re.sub(r"\[([^]]*)\]\((?!docs/|http)[^)]*\)", r"\1", readme)
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


def on_page_markdown(markdown: str, **_: Any) -> str:
    generated = {"<!-- commands -->": _commands, "<!-- api -->": _api}
    for mark, lines in generated.items():
        if mark in markdown:
            markdown = _POINTER_TO_SITE.sub("", markdown).replace(mark, "\n".join(lines()))
    return markdown


def _api() -> Iterator[str]:
    yield "## Functions and errors\n"
    for name in sorted(reader_ctl.__all__, key=lambda name: (name[0].isupper(), name)):
        yield f"::: reader_ctl.{name}\n"
    yield "## Device interfaces\n\nThese come from `reader_ctl.control.devices`.\n"
    for name in sorted(set(devices.__all__) - set(reader_ctl.__all__)):
        yield f"::: reader_ctl.control.devices.{name}\n"


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for task, names in TASKS.items():
        yield f"## {task}\n"
        for name in names:
            command = group.commands[name]
            required = [_usage(parameter) for parameter in command.params if parameter.required]
            yield f"### {name}\n\n{command.help}\n"
            yield f"```text\n{' '.join(['reader-ctl', name, *required])}\n```\n"
            yield "| Argument | Default | Meaning |\n|---|---|---|"
            for parameter in command.params:
                if parameter.opts[0] not in _SHARED_OPTIONS:
                    cells = f"`{_usage(parameter)}`", _default(parameter), parameter.help or ""
                    yield "| " + " | ".join(cell.replace("|", "&#124;") for cell in cells) + " |"
            yield ""


def _usage(parameter: Any) -> str:
    value = str(parameter.metavar or parameter.name.upper())
    if parameter.param_type_name == "argument":
        return value
    flags = " / ".join([parameter.opts[0], *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {value}"


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if parameter.default is None or parameter.default is False:
        return ""
    return f"`{getattr(parameter.default, 'value', parameter.default)}`"
