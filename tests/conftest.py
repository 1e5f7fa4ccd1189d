import json
import os
import shutil
from ctypes.util import find_library
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from reader_ctl.cli.app import main

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


_NO_DATA = "READER_CTL_REFERENCE_DATA is not set"


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("READER_CTL_REFERENCE_DATA")
    if not folder:
        pytest.skip(_NO_DATA)
    return Path(folder)


@pytest.fixture(scope="session")
def libiio():
    if find_library("iio") is None:
        pytest.skip("libiio is missing: sudo apt-get install libiio0")


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser")
    quiet = "quic background-networking component-update sync gpu"
    for flag in ("headless", "no-first-run", *(f"disable-{name}" for name in quiet.split())):
        options.add_argument(f"--{flag}")
    options.add_argument("--window-size=1300,1400")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Result(stop.value.code or 0, *capsys.readouterr())

    return run


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="Also run the tests marked heavy.")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("heavy")])
        items[:] = [item for item in items if not item.get_closest_marker("heavy")]


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    skipped = reporter.stats.get("skipped", ()) if reporter else ()
    if os.environ.get("CI") and any(_NO_DATA not in str(test.longrepr) for test in skipped):
        reporter.write_line("\nIn CI a test may be skipped only for want of its data.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
