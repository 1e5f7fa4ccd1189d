"""The docs' commands and code, run as they stand."""

import inspect
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import pytest
import typer

import reader_ctl
from reader_ctl.cli.app import COMMANDS, app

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


def script_of(page):
    """A page's shell and Python blocks, in order. Python blocks in a row are one program."""
    found = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)
    parts = [
        (kind, "".join(text for _, text in same)) for kind, same in groupby(found, itemgetter(0))
    ]
    return "".join(
        text if kind == "sh" else f"python - <<'END_OF_BLOCK'\n{text}END_OF_BLOCK\n"
        for kind, text in parts
    )


PROMISED = {
    "api.md": "tags_read",
    "guide-campaign.md": "0 of 240 dwells to go",
    "guide-dry-run.md": "kept its 10 dB SINR",
    "guide-testbed.md": "(emulated, completed)",
    "remote.md": "run.db (simulated)",
}
QUICK = ("api.md",)
PAGES = [page.name for page in sorted(ROOT.glob("docs/*.md")) if script_of(page)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.heavy)
        for name in PAGES
        if name != "drivers.md"  # Its blocks are files, which the next test installs.
    ],
)
def test_a_pages_snippets_run(libiio, tmp_path, page):
    output = run(tmp_path, "bash", "-euc", script_of(ROOT / "docs" / page), MPLBACKEND="agg")
    assert PROMISED.get(page, "") in output
    assert "Traceback" not in output


@pytest.mark.heavy
def test_the_notebook_runs(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/room.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 3
    table = next(data["text/plain"] for data in shown if "least SINR" in data.get("text/plain", ""))
    free_db, sounded_db = map(float, table.split()[-2:])
    assert free_db < 10 <= sounded_db


@pytest.mark.heavy
def test_the_guides_driver_installs_and_keeps_the_contract(tmp_path):
    for block in blocks("drivers.md", "(?:python|toml)"):
        (tmp_path / block.split()[1]).write_text(block)
    pip = "pip install --no-index --no-deps --no-build-isolation --target site ."
    run(tmp_path, sys.executable, "-m", *pip.split())
    (tmp_path / "toy_array.py").unlink()
    pytest_words = sys.executable, "-m", "pytest", "-p", "no:libiio", "test_toy.py"
    assert "1 passed" in run(tmp_path, *pytest_words, PYTHONPATH="site")


@pytest.mark.heavy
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
    tracked, untracked = output.split("untracked.db, ", 1)
    assert "kept its 10 dB SINR" in tracked
    assert "fell below its 10 dB SINR" in untracked
    assert "<img" in (tmp_path / "demo/report.html").read_text()


def test_help_imports_nothing_heavy(tmp_path):
    output = run(tmp_path, sys.executable, "-X", "importtime", "-m", "reader_ctl", "--help")
    assert "typer" in output
    assert re.search(r"^Measure:\n  sweep +Sweep", output, re.M)
    assert not re.search(r"\| +(numpy|pydantic|zmq|matplotlib)$", output, re.M)


def test_every_command_and_public_name_is_documented():
    """Both references are generated from these texts."""
    commands = typer.main.get_command(app).commands
    assert set(commands) == set(COMMANDS)
    options = [(name, p) for name, command in commands.items() for p in command.params]
    assert [f"{name} {p.name}" for name, p in options if not p.help] == []
    assert all(callable(getattr(reader_ctl, name)) for name in reader_ctl.__all__)
    functions = filter(inspect.isfunction, (getattr(reader_ctl, n) for n in reader_ctl.__all__))
    unexplained = [
        f"{function.__name__}({argument})"
        for function in functions
        for argument in inspect.signature(function).parameters
        if not re.search(rf"^ +{argument}: \S", function.__doc__ or "", re.M)
    ]
    assert unexplained == []


def test_ctrl_c_during_the_first_imports_prints_no_traceback(tmp_path):
    (tmp_path / "typer.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += "from reader_ctl.__main__ import main; main()"
    done = subprocess.run([sys.executable, "-c", start], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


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


@pytest.mark.heavy
def test_the_site_reads_and_searches_offline(tmp_path, browser):
    site = tmp_path / "site"
    config = ROOT / "mkdocs.yml"
    run(tmp_path, sys.executable, "-m", "mkdocs", "build", "--strict", "-f", config, "-d", site)
    pages = {page.name: page.read_text() for page in site.glob("*.html")}
    assert not any(
        re.search(r'(src|<link[^>]*href)="(https?:)?//', page) for page in pages.values()
    )
    assert "--track-users" in pages["commands.html"]
    assert "Replace an earlier table of places" in pages["api.html"]
    browser.get((site / "index.html").as_uri() + "?q=kriging")
    browser.implicitly_wait(60)
    found = browser.find_element("css selector", ".md-search-result__link")
    assert "locate.html" in found.get_attribute("href")
