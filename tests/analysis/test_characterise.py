import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lab import simulator, tags_at, write_toml
from reader_ctl import InputError, ReaderCtlError, design_codebook, load_scenario
from reader_ctl.analysis.characterisation.staircase import threshold
from reader_ctl.control.experiment.characterise import characterise
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.tags import as_tags, full_tags_csv
from reader_ctl.model.tags import FIGURES, Tag

LAB = load_scenario("lab-915").changed(reader={"min_sinr_db": 10})
TRUE = [(-21.3, 24.5, 0.07), (-14.6, 13.2, 0.28)]
TAGS = tuple(
    replace(tag, **dict(zip(FIGURES, figures, strict=True)))
    for tag, figures in zip(tags_at((3, 70), (1.2, 100)), TRUE, strict=True)
)


def assert_near(rows, tags, within_db, names=FIGURES):
    for row, tag in zip(rows, tags, strict=True):
        for name in names:
            found, true = row[name], getattr(tag, name)
            off_db = 10 * np.log10(found / true) if "efficiency" in name else found - true
            assert abs(off_db) < within_db, (name, row)


def test_the_command_writes_a_list_and_a_table_that_can_be_used(cli, tmp_path):
    Path("t.csv").write_text(full_tags_csv([Tag("ABCD", label="=lost"), *TAGS]))
    site = write_toml(tmp_path / "s.toml", **LAB.model_dump(mode="json", exclude_none=True))
    rig = simulator(tmp_path, {"session": 2, "target": "single"}, rssi_db_per_db=0.6)
    words = "characterise", site, "--rig", rig, "--tags", "t.csv", "-o", "o.csv"
    found = cli(*words, "--json").json
    assert (found["tags"][0]["sensitivity_dbm"], found["tags"][0]["note"]) == (
        None,
        "it has no place",
    )
    assert_near(found["tags"][1:], TAGS, 0.7)
    assert all(0 < row["sensitivity_error_db"] < 0.4 for row in found["tags"][1:])
    written = as_tags(Path("o.csv"))
    assert [tag.min_sir_db for tag in written] == [row["min_sir_db"] for row in found["tags"]]
    assert cli(*words).code == 2
    text = cli(*words, "--force").out
    assert "free space" in text
    table = tomllib.loads(text[text.index("[tag]") :])["tag"]
    assert LAB.changed(tag=table).tag.sensitivity_dbm == pytest.approx(-18, abs=0.5)


def test_a_loss_in_the_path_shifts_the_figures_as_the_assumptions_say(tmp_path):
    (row,) = characterise(LAB, TAGS[:1], rig=simulator(tmp_path, loss_db=2)).tags
    shifted = replace(TAGS[0], sensitivity_dbm=-19.3, backscatter_efficiency=0.07 / 10**0.4)
    assert_near([row], [shifted], 0.7)


@pytest.mark.parametrize(
    ("changes", "tag", "name", "note"),
    [
        ({"reader": {"sensitivity_dbm": -55}}, TAGS[0], "sensitivity_dbm", "reader's sensitivity"),
        ({}, replace(TAGS[0], min_sir_db=3), "min_sir_db", "reader's least SINR"),
        ({}, replace(TAGS[0], sensitivity_dbm=10), "sensitivity_dbm", "never read"),
    ],
)
@pytest.mark.heavy
def test_a_limit_of_the_bench_is_not_given_as_the_tags(changes, tag, name, note):
    row, _ = characterise(LAB.changed(**changes), [tag, TAGS[1]]).tags
    assert row[name] is None
    assert note in row["note"]


def test_what_cannot_be_measured_is_refused_or_said(tmp_path):
    with pytest.raises(InputError, match="0 tags have a place"):
        characterise(LAB, [Tag("ABCD")])
    with pytest.raises(InputError, match="no samples to record"):
        characterise(LAB, TAGS, record=tmp_path / "samples")
    with pytest.raises(ReaderCtlError, match="no listed tag answered"):
        characterise(LAB, TAGS[:1], rig=simulator(tmp_path, loss_db=60))
    alone = characterise(LAB.changed(users=[]), TAGS[:1])
    assert "min_sir_db" not in alone.tag
    assert "the scenario has no user" in alone.assumptions[-1]


def test_one_missed_read_does_not_lead_the_search_astray():
    levels_db, read = np.empty(0), np.empty(0, bool)
    for trial in range(16):
        level_db = threshold(levels_db, read, 0).db
        levels_db = np.append(levels_db, level_db)
        read = np.append(read, level_db > -6 and trial != 0)
    assert threshold(levels_db, read, 0).db == pytest.approx(-6, abs=0.5)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["fmcomms5", "llrp", "ports"])
def test_on_an_emulated_rig_the_lists_own_figures_are_not_used(tmp_path, libiio, kind):
    scenario, tags, book = LAB, TAGS, None
    if kind == "ports":
        scenario = LAB.changed(users=[], reader={"combiner": "transmit"})
        tags, book = TAGS[:1], design_codebook(scenario, "dft")
    emulator = load_plugin("emulator", "llrp" if book else kind)
    lying = [replace(tag, sensitivity_dbm=-5, min_sir_db=40) for tag in tags]
    with emulator(Emulation(scenario, tags, ports=book)) as tables:
        rig = write_toml(tmp_path / "rig.toml", emulated=True, **tables)
        with pytest.raises(InputError, match="--transmit"):
            characterise(scenario, lying, rig=rig, ports=book)
        found = characterise(scenario, lying, rig=rig, ports=book, transmit=True)
    assert_near(found.tags, tags, 1, FIGURES if kind == "fmcomms5" else FIGURES[:1])
