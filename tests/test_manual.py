"""The docs' commands and code, run as they stand."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import reader_ctl
from reader_ctl.cli.app import COMMANDS

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.M | re.S
    )


def run(folder, *command, **environment):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, **environment}
    with (folder / "output.log").open("w+") as log:
        options = {"cwd": folder, "env": environment, "stdout": log, "stderr": log}
        with subprocess.Popen(command, start_new_session=True, **options) as process:
            try:
                code = process.wait(240)
            finally:
                with suppress(ProcessLookupError):  # Whatever it left in the background.
                    os.killpg(process.pid, signal.SIGKILL)
    output = (folder / "output.log").read_text()
    assert code == 0, output
    return output


@pytest.mark.parametrize(
    ("page", "promised"),
    [
        ("guide-dry-run.md", "Likely cause: All tags are about"),
        ("guide-campaign.md", "0 of 240 dwells to go"),
        ("guide-testbed.md", "(emulated, completed)"),
        ("remote.md", "run.db (simulated)"),
    ],
)
def test_a_guide_runs(request, tmp_path, page, promised):
    if page == "guide-testbed.md":
        request.getfixturevalue("libiio")
    assert promised in run(tmp_path, "bash", "-euc", "".join(blocks(page, "sh")))


def test_the_api_example_runs(tmp_path):
    assert "tags_read" in run(tmp_path, sys.executable, "-c", blocks("api.md", "python")[0])


def test_the_guides_driver_installs_and_keeps_the_contract(tmp_path):
    for block in blocks("drivers.md", "(?:python|toml)"):
        (tmp_path / block.split()[1]).write_text(block)
    pip = "pip install --no-index --no-deps --no-build-isolation --target site ."
    run(tmp_path, sys.executable, "-m", *pip.split())
    (tmp_path / "toy_array.py").unlink()
    pytest_words = sys.executable, "-m", "pytest", "-p", "no:libiio", "test_toy.py"
    assert "1 passed" in run(tmp_path, *pytest_words, PYTHONPATH="site")


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    run(tmp_path, sys.executable, "-m", "build", "--no-isolation", "--wheel", "-o", "dist", ROOT)
    (wheel,) = (tmp_path / "dist").iterdir()
    run(tmp_path, sys.executable, "-m", "zipfile", "-e", wheel, "site")
    tops = {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()}
    assert tops == {"reader_ctl", "reader_ctl_drivers"}
    where = "from reader_ctl.files.profiles import *; print(*FIRMWARE_CONFIGS.rglob('*'))"
    shipped = run(tmp_path, sys.executable, "-c", where, PYTHONPATH="site")
    assert str(tmp_path / "site/reader_ctl/firmware_configs/regions/fcc-902.toml") in shipped
    output = run(tmp_path, sys.executable, "-m", "reader_ctl", "demo", PYTHONPATH="site")
    assert "of 60 listed" in output
    assert "Likely cause" not in output
    assert "<img" in (tmp_path / "demo/report.html").read_text()


def test_help_imports_nothing_heavy(tmp_path):
    output = run(tmp_path, sys.executable, "-X", "importtime", "-m", "reader_ctl", "--help")
    assert "typer" in output
    assert not re.search(r"\| +(numpy|pydantic|zmq|matplotlib)$", output, re.M)


def test_every_command_and_public_name_is_documented():
    commands, api = ((ROOT / "docs" / page).read_text() for page in ("commands.md", "api.md"))
    assert [name for name in COMMANDS if f"| `{name} " not in commands] == []
    assert [name for name in reader_ctl.__all__ if f"`{name}" not in api] == []
    assert all(callable(getattr(reader_ctl, name)) for name in reader_ctl.__all__)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
