import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from lab import simulator, steered, tags_at
from reader_ctl import InputError, load_reads, load_scenario, sweep
from reader_ctl.model.front_end import as_uploaded
from reader_ctl.model.link import Links
from reader_ctl.model.tags import scatter_tags, tag_points
from reader_ctl.runs.records import Read
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.sim.driver import Simulator


@pytest.mark.parametrize("preset", ["paper", "paper-hardware", "lab-915"])
def test_without_errors_exactly_the_predicted_pairs_are_read(tmp_path, preset):
    book = steered(load_scenario(preset).changed(errors={"phase_deg": 0, "gain_db": 0}), 24)
    aimed = tags_at(*((2, angle) for angle in (46.2, 73.0, 92.4)))
    tags = (*scatter_tags(book.scenario, 40, 1), *aimed)
    if preset == "paper":  # Its tags wake only in an exact null of the user's beam.
        book = steered(book.scenario, angles_deg=[46.2, 73.0, 92.4])
    sweep(book, tmp_path / "r.db", tags=tags, dwell_ms=400)
    reads = load_reads(tmp_path / "r.db")
    predicted = zip(*Links(book.scenario, book.beams, tag_points(tags)).read.nonzero(), strict=True)
    assert len(reads) > 20
    assert set(zip(reads.epc, reads.codeword, strict=True)) == {
        (tags[t].epc, n) for t, n in predicted
    }


def test_the_seed_decides_the_reads(tmp_path):
    book, rig = steered("paper-hardware"), simulator(tmp_path, fading_k_db=8, stray_tags=9)
    tables = []
    for name, seed in (("a", 3), ("b", 3), ("c", 4)):
        sweep(book, tmp_path / name, rig=rig, sweeps=2, seed=seed)
        tables.append(load_reads(tmp_path / name).drop(columns="time"))
    pd.testing.assert_frame_equal(tables[0], tables[1])
    assert not tables[0].equals(tables[2])


def test_a_dry_run_keeps_empty_dwells_and_the_rigs_time(tmp_path):
    done = sweep(steered("lab-915"), tmp_path / "r.db", tags=tags_at((900, 90)), dwell_ms=60_000)
    assert (done.reads, done.dwells, done.duration_s) == (0, 12, 720)
    run = load_run(tmp_path / "r.db")
    assert (run.status, run.origin) == ("completed", "simulated")
    assert [path.name for path in tmp_path.iterdir()] == ["r.db"]


def test_session_2_silences_a_tag_for_the_next_beams(tmp_path):
    rig = simulator(tmp_path, {"session": 2, "target": "single"})
    done = sweep(steered("paper-hardware"), tmp_path / "r.db", rig=rig, tags=tags_at((2, 80)))
    assert done.reads == 1


def test_existing_output_is_kept_unless_forced(cli):
    steered("lab-915").save("b.json")
    first = cli("sweep", "b.json", "-o", "r.db", "--json").json
    refused = cli("sweep", "b.json", "-o", "r.db")
    assert (refused.code, refused.out) == (2, "")
    assert "--force" in refused.err
    assert cli("sweep", "b.json", "-o", "r.db", "--force", "--record", "iq").code == 2
    assert len(load_reads("r.db")) == first["reads"]
    assert (
        cli("sweep", "b.json", "-o", "r.db", "--force", "--sweeps", 2, "--json").json["dwells"]
        == 24
    )


def test_export_has_the_promised_columns_and_keeps_text_as_text(cli):
    steered("lab-915").save("=1+1.json")
    reads = cli("sweep", "=1+1.json", "-o", "r.db", "--sweeps", 2, "--json").json["reads"]
    for name in ("r.csv", "r.parquet"):
        assert cli("export", "r.db", "-o", name).code == 0
    text, columnar = pd.read_csv("r.csv"), pd.read_parquet("r.parquet")
    promised = "time sweep codeword epc rssi_dbm phase_deg frequency_mhz power_dbm"
    assert " ".join(text.columns[:8]) == promised
    assert len(text) == len(columnar) == reads
    assert text.time.str.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z").all()
    assert (pd.to_datetime(text.time) == columnar.time).all()
    assert (set(text.sweep), set(text.frequency_mhz)) == ({0, 1}, {915})
    assert (text.codebook[0], columnar.codebook[0]) == ("'=1+1.json", "=1+1.json")
    assert cli("export", "r.db", "-o", "r.xlsx").code == 2


def test_what_is_no_run_of_ours_is_refused(tmp_path):
    (tmp_path / "text.db").write_text("epc\n" * 100)
    with pytest.raises(InputError, match="not a readable run file"):
        load_reads(tmp_path / "text.db")
    sweep(steered("lab-915"), tmp_path / "r.db")
    with closing(sqlite3.connect(tmp_path / "r.db")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        load_reads(tmp_path / "r.db")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[front_end]\ndriver = "simm"', "did you mean sim?"),
        ('[front_end]\ndriver = "sim"\n[front_end.room]\nlos_db = 1', "did you mean loss_db?"),
        ('[front_end]\ndriver = "sim"\ntari_us = 40', "Gen2 allows 6.25 to 25"),
        ('[front_end]\ndriver = "external"\npower_dbm = 20', "not a FrontEnd"),
        (
            '[front_end]\ndriver = "sim"\n[reader]\ndriver = "external"\npower_dbm = 1',
            "cannot share",
        ),
    ],
)
def test_a_mistake_in_a_rig_file_is_named(cli, tmp_path, text, message):
    (tmp_path / "rig.toml").write_text(text)
    result = cli("doctor", "--rig", "rig.toml")
    assert result.code == 2
    assert "rig.toml: " in result.err
    assert message in result.err


def test_listed_tags_lie_at_the_regions_height_unless_they_say(tmp_path):
    book = steered(load_scenario("lab-915").changed(region={"z_m": -1.5}))
    (tmp_path / "t.csv").write_text("epc,x_m,y_m,z_m\nAAAA,2,0,\nBBBB,2,0,0\n")
    sweep(book, tmp_path / "r.db", tags=tmp_path / "t.csv")
    assert [tag.position_m[2] for tag in load_run(tmp_path / "r.db").tags] == [-1.5, 0]


def test_force_never_replaces_an_input(cli, tmp_path):
    steered("lab-915").save("b.json")
    (tmp_path / "t.csv").write_text(text := "epc,x_m,y_m,z_cm\nAAAA,2,0,150\n")
    assert cli("sweep", "b.json", "-o", "b.json", "--force").code == 2
    assert cli("calibrate", "lab-915", "--tags", "t.csv", "-o", "t.csv", "--force").code == 2
    assert (tmp_path / "t.csv").read_text() == text
    result = cli("sweep", "b.json", "--tags", "t.csv", "-o", "r.db")
    assert result.code == 0
    assert "z = z_cm in cm" in result.err


def test_a_drivers_numpy_numbers_are_stored_as_numbers(tmp_path, monkeypatch):
    def read(self, dwell):
        return [Read("AAAA", np.float64(1e9), np.int64(dwell.number), np.float32(-50.5), np.nan)]

    monkeypatch.setattr(Simulator, "read", read)
    monkeypatch.setattr(Simulator, "measure", lambda self, dwell: {0: np.float32(12.5)})
    sweep(steered("lab-915", 1), tmp_path / "r.db")
    run = load_run(tmp_path / "r.db")
    assert (run.reads.dwell[0], run.reads.rssi_dbm[0], run.user_sinr_db[0, 0]) == (0, -50.5, 12.5)


def test_a_simulated_board_reads_what_predict_scores(tmp_path, monkeypatch):
    array, errors = {"analog": {"phase_bits": 4}}, {"phase_deg": 0, "gain_db": 0}
    book = steered(load_scenario("lab-915").changed(array=array, errors=errors), 4)
    tags, rig = scatter_tags(book.scenario, 20, 0), simulator(tmp_path, rssi_noise_db=0)
    sweep(book, tmp_path / "r.db", rig=rig, tags=tags)
    reads, index = load_reads(tmp_path / "r.db"), {tag.epc: i for i, tag in enumerate(tags)}
    links = Links(book.scenario, as_uploaded(book.scenario.array, book.beams), tag_points(tags))
    predicted_dbm = (
        10 * np.log10(links.rssi_w[reads.epc.map(index), reads.codeword.astype(int)]) + 30
    )
    assert len(reads) > 10
    np.testing.assert_allclose(reads.rssi_dbm, predicted_dbm, atol=0.5)

    monkeypatch.setattr(Simulator, "nearest_power_dbm", lambda self, wanted_dbm: wanted_dbm + 3)
    with pytest.raises(InputError, match="more power than a codeword takes"):
        sweep(book, tmp_path / "over.db")
