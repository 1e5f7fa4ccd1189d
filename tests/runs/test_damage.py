import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

RELEASED = Path(__file__).parents[1] / "files" / "format-1"
PAGE, READS = 4096, 3000


@pytest.fixture
def run(cli):
    """The released run, with reads that fill many pages and are numbered by their RSSI."""
    for file in RELEASED.iterdir():
        shutil.copyfile(file, file.name)
    with closing(sqlite3.connect("run.db")) as database, database:
        database.execute("DELETE FROM reads")
        database.executemany(
            "INSERT INTO reads VALUES ('300833B2DDD9014000000004', ?, 3, ?, NULL, 915, NULL)",
            [(1.7e9 + n, -n / 64) for n in range(READS)],
        )
    return Path("run.db")


def execute(run, sql):
    with closing(sqlite3.connect(run)) as database:
        database.executescript(sql)


def overwrite(run, start, count):
    with run.open("r+b") as file:
        file.seek(start, 2 * (start < 0))
        file.write(b"\xa5" * count)


def lose_the_root_of_the_reads(run):
    with closing(sqlite3.connect(run)) as database:
        ((root,),) = database.execute("SELECT rootpage FROM sqlite_master WHERE name = 'reads'")
    overwrite(run, (root - 1) * PAGE, PAGE)


@pytest.mark.parametrize(
    ("damage", "least"),
    [
        (lambda run: run.write_bytes(run.read_bytes()[: -5 * PAGE - 100]), 2500),
        (lambda run: overwrite(run, -20 * PAGE, PAGE), 2900),
        (lambda run: execute(run, "UPDATE codebooks SET document = '{\"for'"), READS),
        (lambda run: execute(run, "UPDATE dwells SET upload = 99 WHERE id = 2"), READS),
        (lambda run: execute(run, "UPDATE reads SET rssi_dbm = 'x' WHERE rowid = 7"), READS),
        (lambda run: execute(run, "DROP TABLE events"), READS),
        (lambda run: execute(run, "UPDATE reads SET epc = char(1) WHERE rowid = 7"), READS),
        (lambda run: run.write_bytes(run.read_bytes()[:-1]), READS),
        (lambda run: overwrite(run, 0, PAGE), READS),
        (lambda run: overwrite(run, 68, 4), READS),
        (lose_the_root_of_the_reads, READS),
    ],
)
def test_a_damaged_run_is_called_so_and_export_saves_the_rest(cli, run, damage, least):
    damage(run)
    before = run.read_bytes()
    for result in (cli("report", run), cli("export", run, "-o", "r.csv")):
        assert result.code == 2 and "damaged" in result.err
    saved = pd.read_csv("r.csv", parse_dates=["time"]).dropna(subset="rssi_dbm")
    assert least - 1 <= len(saved) <= READS and saved.time.is_unique
    assert (saved.time.map(pd.Timestamp.timestamp) - 1.7e9 == -64 * saved.rssi_dbm).all()
    assert set(saved.codeword) == {3} and set(saved.origin) == {"simulated"}
    assert run.read_bytes() == before


def test_nothing_is_added_to_a_damaged_run(cli, run):
    overwrite(run, -20 * PAGE, PAGE)
    before = run.read_bytes()
    Path("log.csv").write_text("time,epc\n1772620000.1,AAAA\n")
    for words in (
        ("campaign", "plan.toml", "-o", run, "--resume"),
        ("import", "log.csv", "--into", run),
    ):
        result = cli(*words)
        assert result.code == 2 and "damaged" in result.err
    assert run.read_bytes() == before


def test_a_run_with_only_its_first_page_gives_nothing(cli, run):
    run.write_bytes(run.read_bytes()[:PAGE])
    result = cli("export", run, "-o", "r.csv")
    assert result.code == 2 and "damaged" in result.err
    assert not Path("r.csv").exists()


def test_deleted_reads_stay_so_and_those_in_the_log_are_saved(cli, run):
    with closing(sqlite3.connect(run, isolation_level=None)) as database:
        database.executescript(
            "PRAGMA secure_delete = OFF; DELETE FROM reads WHERE rowid > 100;"
            "PRAGMA journal_mode = WAL; UPDATE reads SET rssi_dbm = -7; DROP TABLE events"
        )
        for ending in ("", "-wal"):
            shutil.copyfile(f"{run}{ending}", f"killed.db{ending}")
    assert cli("export", "killed.db", "-o", "r.csv").code == 2
    assert pd.read_csv("r.csv").rssi_dbm.tolist() == [-7] * 100
