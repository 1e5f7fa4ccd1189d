import shutil
import sqlite3
from datetime import UTC, datetime, timedelta, timezone

import pandas as pd
import pytest

from lab import simulator, steered, tags_at
from reader_ctl import load_reads, report, sweep
from reader_ctl.runs.run import load_run

TAGS = tags_at((2, 50), (3, 80), (2.5, 100))
WEST = timezone(timedelta(hours=-3))


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    run = tmp_path_factory.mktemp("swept") / "bare.db"
    sweep(steered("lab-915", 6), run, rig=simulator(run.parent), tags=TAGS, sweeps=2)
    reads = load_reads(run)
    database = sqlite3.connect(run)
    database.executescript("DELETE FROM reads")
    database.close()
    return run, reads


@pytest.fixture
def truth(cli, swept):
    """Reads of a sweep, beside `bare.db`: the same dwells with no read."""
    run, reads = swept
    shutil.copyfile(run, "bare.db")
    return reads.copy()


def write_log(reads, spell, late_s=0.0):
    moments = reads.time.dt.to_pydatetime() + timedelta(seconds=late_s)
    table = {"timestamp": [spell(moment) for moment in moments], "reader": "reader:5084"}
    table |= {"rssi": reads.rssi_dbm, "epc": [repr(epc.lower().encode()) for epc in reads.epc]}
    pd.DataFrame(table).sample(frac=1, random_state=0).to_csv("log.csv", index=False)


@pytest.mark.parametrize(
    ("spell", "words"),
    [
        (datetime.timestamp, ()),
        (lambda t: round(t.timestamp() * 1e6), ()),
        (lambda t: t.astimezone(WEST).isoformat(), ()),
        (lambda t: t.replace(tzinfo=None).isoformat(), ()),
        (lambda t: f"{t.astimezone(WEST):%d/%m/%Y %H:%M:%S.%f}", ("--timezone", "-03:00")),
        (lambda t: f"{t:%m/%d/%Y %I:%M:%S.%f %p}", ()),
        (lambda t: f"{t.astimezone(WEST):%H:%M:%S.%f}", ("--timezone", "-03:00")),
    ],
)
def test_reads_find_their_dwells_across_a_clock_offset(cli, truth, spell, words):
    write_log(truth, spell, late_s=14)
    done = cli("import", "log.csv", "--into", "bare.db", "--offset-s", -14, *words, "--json").json
    assert done == {"reads": len(truth), "epcs": 3, "placed": len(truth)}
    columns = ["sweep", "codeword", "epc", "rssi_dbm"]
    pd.testing.assert_frame_equal(load_reads("bare.db")[columns], truth[columns])


def test_a_log_is_not_imported_twice(cli, truth):
    write_log(truth, datetime.timestamp)
    assert cli("import", "log.csv", "--into", "bare.db").code == 0
    assert report("bare.db")["verdict"]["tags_read"] == 3
    assert "--force" in cli("import", "log.csv", "--into", "bare.db").err
    guarded = cli("import", "log.csv", "--into", "bare.db", "--force", "--guard-ms", 10, "--json")
    reads = load_reads("bare.db")
    assert 0 < guarded.json["placed"] == reads.placed.sum() < len(reads) == len(truth)
    assert reads.codeword[~reads.placed].isna().all()


def test_whole_seconds_are_too_coarse_to_place(cli, truth):
    write_log(truth, lambda t: t.isoformat(timespec="seconds"))
    result = cli("import", "log.csv", "--into", "bare.db", "--json")
    assert result.json["placed"] == 0
    assert "too coarse" in result.err


def test_a_date_that_could_be_either_is_refused(cli, truth):
    write_log(truth, lambda t: f"{datetime(2020, 2, 1, tzinfo=UTC):%d/%m/%Y} {t:%H:%M:%S.%f}")
    result = cli("import", "log.csv", "--into", "bare.db")
    assert result.code == 2
    assert "day first" in result.err
    assert load_reads("bare.db").empty


def test_itemtest_gives_99_reads_of_19_epcs(cli, reference_data, tmp_path):
    log = reference_data / "logs/itemtest.csv"
    sweep(steered("lab-915"), "r.db", tags=log, sweeps=20)
    first = cli("import", log, "--into", "r.db", "--json")
    assert first.json == {"reads": 99, "epcs": 19, "placed": 0}
    offset_s = float(first.err.split("--offset-s ")[1]) + 0.001
    assert (
        cli("import", log, "--into", "r.db", "--offset-s", offset_s, "--json").json["placed"] == 99
    )
    reads = load_run(tmp_path / "r.db").reads
    assert (len(reads), reads.rssi_dbm[1], reads.frequency_mhz[1]) == (99, -54.5, 918.75)
    assert report("r.db")["verdict"]["tags_read"] == 19


def test_a_log_that_has_grown_does_not_double_its_first_reads(cli, truth):
    write_log(truth[:20], datetime.timestamp, late_s=14)
    words = ("import", "log.csv", "--into", "bare.db", "--offset-s", -14)
    assert cli(*words).code == 0
    write_log(truth[5:], datetime.timestamp, late_s=14)
    assert "15 of its reads" in cli(*words).err
    assert cli(*words, "--force").code == 0
    assert load_reads("bare.db").epc.tolist() == truth.epc.tolist()


def test_one_port_is_taken_and_ports_are_never_merged_silently(cli, truth):
    ports = [1 + number % 2 for number in range(len(truth))]
    truth.assign(antenna=ports)[["time", "epc", "antenna"]].to_csv("log.csv", index=False)
    words = "import", "log.csv", "--into", "bare.db"
    assert "its ports are 1, 2" in cli(*words, "--antenna", 3).err
    assert "antenna ports 1, 2" in cli(*words).err
    assert cli(*words, "--antenna", 2, "--force", "--json").json["placed"] == ports.count(2)
    assert load_reads("bare.db").antenna.tolist() == [2] * ports.count(2)
