"""No command loses data."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from reader_ctl import InputError, load_codebook, load_reads, report, sweep
from reader_ctl.files.inputs import guarding_inputs
from reader_ctl.files.kinds import kind_of
from reader_ctl.files.output import claim, replacing
from reader_ctl.files.profiles import PRESETS
from reader_ctl.runs.lock import writing
from reader_ctl.runs.writer import RunWriter

RELEASED = Path(__file__).with_name("format-1")

# Each writes its last word; `keys` adds the ending itself.
QUICK = [
    "design lab-915 --method dft -o out.json",
    "sweep book.json -o out.db",
    "campaign plan.toml -o out.db",
    "survey lab-915 log.csv --tags tags.csv -o out.db",
    "sound lab-915 --rig sim -o out.json",
    "export run.db -o out.csv",
    "export run.db -o out.parquet",
    "export book.json -o out.csv",
    "export book.json -o out.npz",
    "export book.json -o out.mat",
    "keys out.key",
]
SLOW = [
    "calibrate lab-915 --tags tags.csv --dwells 30 -o out.json",
    "report run.db -o out.html",
    "show book.json -o out.html",
    "predict book.json --figure out.png",
]
ENDLESS = [
    "emulate lab-915 --kind m100 --tags tags.csv --rig-out out.toml",
    "serve --listen 127.0.0.1:0 --rig-out out.toml",
    "trace lab-915 --scene scene.xml -o out.npz",
]


@pytest.fixture
def lab(cli):
    for file in RELEASED.iterdir():
        shutil.copyfile(file, file.name)
    Path("log.csv").write_text("epc,antenna\nAAAA,1\n")
    Path("notes.txt").write_text("Ours, and no copy.\n")
    Path("scene.xml").write_text("<scene/>")
    with closing(sqlite3.connect("other.db")) as database:
        database.execute("CREATE TABLE reads (epc)")

    def run(line, *more):
        return cli(*line.removesuffix(".key").split(), *more)

    return run


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("line", QUICK + SLOW + ENDLESS)
def test_force_replaces_no_file_of_another_kind(lab, line):
    others = ["notes.txt", "other.db", "log.csv"]
    others.append("book.json" if line.endswith(".db") else "run.db")
    for other in others:
        shutil.copyfile(other, line.split()[-1])
        before = snapshot()
        result = lab(line, "--force")
        assert result.code == 2 and "kept even with --force" in result.err
        assert snapshot() == before


@pytest.mark.parametrize(
    "line", [*QUICK, *(pytest.param(line, marks=pytest.mark.heavy) for line in SLOW)]
)
def test_force_replaces_a_commands_own_output(lab, line):
    output = Path(line.split()[-1])
    assert lab(line).code == 0
    first = output.stat().st_ino
    assert "add --force" in lab(line).err
    assert lab(line, "--force").code == 0
    assert output.stat().st_ino != first
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("export run.db -o out.csv", "export book.json -o out.csv"),
        ("sound lab-915 --rig sim -o out.json", "design lab-915 --method dft -o out.json"),
        pytest.param(
            "show book.json -o a.html", "report run.db -o a.html", marks=pytest.mark.heavy
        ),
    ],
)
def test_kinds_that_share_an_ending_are_told_apart(lab, first, second):
    assert lab(first).code == 0
    before = snapshot()
    assert lab(second, "--force").code == 2
    assert snapshot() == before


@pytest.mark.parametrize("ending", ["png", "svg", "pdf"])
def test_a_figure_is_known_in_each_format(tmp_path, ending):
    Figure(figsize=(1, 1)).savefig(tmp_path / f"f.{ending}")
    assert kind_of(tmp_path / f"f.{ending}") == "figure"


def test_a_run_in_use_is_kept_under_every_name(lab):
    Path("soft.db").symlink_to("run.db")
    os.link("run.db", "hard.db")
    Path("timed.csv").write_text("time,epc\n1772620000.1,AAAA\n")
    reads = len(load_reads("run.db"))
    with writing(Path("run.db")), closing(RunWriter(Path("run.db"))) as writer:
        writer.add_event("start", 0)
        for name in ("run.db", "soft.db", "hard.db", "run.db-wal", "run.db-shm", ".run.db.lock"):
            for line in ("sweep book.json -o", "design lab-915 --method dft -o"):
                assert lab(line, name, "--force").code == 2, (line, name)
        for name in ("soft.db", "hard.db"):
            assert "writ" in lab("import timed.csv --into", name).err
        writer.add_event("end", 1, status="completed")
    assert len(load_reads("run.db")) == reads and Path("hard.db").samefile("run.db")


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_kept_however_indirect(lab, link):
    Path("patch.csv").write_text("angle_deg,gain_db\n0,0\n90,-12\n")
    table = '[array]\npattern = "table"\npattern_table = "patch.csv"'
    Path("s.toml").write_text((PRESETS / "lab-915.toml").read_text().replace("[array]", table))
    for name in ("patch.csv", "book.json") if link else ():
        link(name, f"linked-{name}")
    prefix, before = "linked-" * bool(link), snapshot()
    result = lab(f"design s.toml --method dft --force -o {prefix}patch.csv")
    assert result.code == 2
    with guarding_inputs(), pytest.raises(InputError, match="this is the input"):
        load_codebook("book.json").save(f"{prefix}book.json", force=True)
    assert snapshot() == before


def test_the_python_api_keeps_the_same_rule(lab):
    book, before = load_codebook("book.json"), snapshot()
    for attempt in (
        lambda: book.save("run.db", force=True),
        lambda: book.save("calibration.json", force=True),
        lambda: sweep(book, "other.db", force=True),
        lambda: report(RELEASED / "run.db", "run.db", force=True),
    ):
        with pytest.raises(InputError, match="kept even with --force"):
            attempt()
    assert snapshot() == before
    book.save("book.json", force=True)  # Read long ago, and no input of this call.


def test_a_run_that_appears_during_the_work_is_kept(lab):
    claim(late := Path("late.json"), force=True, kind="codebook")
    with pytest.raises(InputError, match="this is a run"), replacing(late) as scratch:
        shutil.copyfile("book.json", scratch)
        shutil.copyfile("run.db", late)
    assert late.read_bytes() == Path("run.db").read_bytes()


def test_what_a_killed_command_leaves_is_removed_by_the_next(lab):
    Path(".another-programs.lock").touch()
    before = set(Path().iterdir())
    script = (
        "from pathlib import Path; from reader_ctl.files.output import replacing\n"
        "from reader_ctl.runs.lock import writing\n"
        "with writing(Path('run.db')), writing(Path('new.db')), replacing(Path('a.csv')) as s:\n"
        "    s.write_text('half'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        assert lab("export run.db -o out.csv").code == 0
        assert len(list(Path().glob(".*"))) == 4  # Ours are in use.
        process.kill()
    assert lab("export run.db -o out.csv --force").code == 0
    assert set(Path().iterdir()) == before | {Path("out.csv")}
