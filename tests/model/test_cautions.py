"""Scenarios and tag lists that are valid but unlikely to be meant, and the lists' own figures."""

import numpy as np
import pytest

from lab import BOX, write_toml
from reader_ctl import InputError, load_scenario, save_scenario
from reader_ctl.files.channels import load_channels
from reader_ctl.files.tags import as_tags, full_tags_csv
from reader_ctl.model.tags import Tag

LAB = load_scenario("lab-915")
SQUARE = [[1, -1], [1, 1], [3, 1], [3, -1]]


def loaded(tmp_path, **changes):
    tables = LAB.model_dump(mode="json", exclude_defaults=True)
    tables |= {name: tables[name] | keys for name, keys in changes.items()}
    return load_scenario(write_toml(tmp_path / "s.toml", **tables))


@pytest.mark.parametrize(
    ("changes", "caution"),
    [
        ({"array": {"pattern_exponent": 1}}, "array.pattern_exponent has no effect"),
        ({"array": {"pattern": "isotropic", "pattern_exponent": 3}}, "pattern_exponent has no"),
        ({"array": {"positions_m": [[0, y, 0] for y in range(4)], "rows": 2}}, "rows has no"),
        ({"array": {"polarisation": "rhcp"}}, "array.polarisation has no effect"),
        ({"tag": {"model": "sinr", "min_sir_db": 20}}, "tag.min_sir_db has no effect"),
        ({"channel": {"model": "room", "room": BOX | {"max_m": [5, 9, 2]}}}, "outside the room"),
    ],
)
def test_each_cause_gets_one_warning(tmp_path, caplog, changes, caution):
    loaded(tmp_path, **changes)
    (warning,) = caplog.messages
    assert caution in warning and "s.toml" in warning


@pytest.mark.parametrize("name", ["lab-915", "hall-915", "four-ports", "paper", "paper-hardware"])
def test_presets_load_quietly_and_so_do_their_copies(tmp_path, caplog, name):
    save_scenario(name, tmp_path / "s.toml")
    scenario = load_scenario(tmp_path / "s.toml")
    assert not caplog.records
    assert (scenario.reader.min_sinr_db is None) == name.startswith("paper")


def test_keys_at_their_defaults_are_not_written():
    paper = load_scenario("paper")
    stated = paper.changed(tag={"orientation": "Matched"}, users={0: {"cancellation_db": 0}})
    written = stated.model_dump_json()
    assert stated.file_format == 1
    for key in ("cancellation_db", "min_sinr_db", '"orientation"', "polarisation"):
        assert key not in written


def test_a_polygon_that_crosses_itself_is_refused(tmp_path):
    bow_tie = {"polygon_m": [SQUARE[n] for n in (0, 2, 1, 3)]}
    with pytest.raises(InputError, match=r"s\.toml: region\.polygon_m crosses itself.* 0 and 2"):
        loaded(tmp_path, region=bow_tie)
    with pytest.raises(InputError, match="crosses itself"):
        LAB.changed(region=bow_tie)
    loaded(tmp_path, region={"polygon_m": [*SQUARE, [2, 0], SQUARE[0]]})  # Concave, and closed.


def test_a_channel_file_of_a_newer_format_is_refused(tmp_path):
    arrays = {"frequency_mhz": 915, "tag_points_m": [[2, 0, 0]], "tag_channels": [[0.01]]}
    np.savez(tmp_path / "c.npz", format=2, **arrays)
    with pytest.raises(InputError, match="has format 2"):
        load_channels(tmp_path / "c.npz")


def listed(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return as_tags(tmp_path / "t.csv")


def test_a_list_with_figures_and_their_errors_reads_back_quietly(tmp_path, caplog):
    tags = (
        Tag("AAAA", (2, 0.5, 1), "a, b", -19.5, 12, 0.2, (0, -1, 0.5)),
        Tag("BBBB", (3, 0, 0), sensitivity_dbm=-17),
    )
    errors = {"sensitivity_error_db": [0.3, 0.4], "min_sir_error_db": [0.5, None]}
    assert listed(tmp_path, full_tags_csv(tags, errors)) == tags
    assert listed(tmp_path, "epc,log,x_m,y_m,z_m,radius_m\nAAAA,a.csv,2,0,1,0.4\n")[0].position_m
    assert not caplog.records


@pytest.mark.parametrize("axis", ["z", "Vertical", "0 0 1", "(0, 0, 1)", "0,0 0,0 1,0"])
def test_figures_read_as_people_write_them(tmp_path, axis):
    text = f"EPC;X;Y;Sensitivity (dBm);Min SIR [dB];Axis\nAAAA;2;0;-19,5;12;{axis}\n"
    assert listed(tmp_path, text) == (Tag("AAAA", (2, 0, 0), "", -19.5, 12, None, (0, 0, 1)),)


@pytest.mark.parametrize(
    ("column", "cell", "complaint"),
    [
        ("backscatter_efficiency", "16", "row 2: backscatter_efficiency is 16, outside 0 to 1"),
        ("sensitivity_dbm", "low", "row 2: .* not a number"),
        ("axis", "0 0 0", "row 2: an axis is"),
    ],
)
def test_a_wrong_figure_is_refused(tmp_path, column, cell, complaint):
    with pytest.raises(InputError, match=complaint):
        listed(tmp_path, f"epc,x_m,y_m,{column}\nAAAA,2,0,{cell}\n")


def test_an_axis_in_three_columns_is_not_taken_for_the_place(tmp_path, caplog):
    text = "epc,x_m,y_m,axis_x,axis_y,axis_z\nAAAA,2,0,0,-1,1\nBBBB,3,0,,,\n"
    assert listed(tmp_path, text) == (
        Tag("AAAA", (2, 0, 0), axis=(0, -1, 1)),
        Tag("BBBB", (3, 0, 0)),
    )
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    assert listed(tmp_path, "epc,axis_x,axis_y,axis_z\nAAAA,2,0,1\n") == (Tag("AAAA", (2, 0, 1)),)


def test_a_tag_with_two_sets_of_figures_or_no_direction_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 3: AAAA is listed earlier with other figures"):
        listed(tmp_path, "epc,x_m,y_m,min_sir_db\nAAAA,2,0,10\nAAAA,2,0,20\n")
    with pytest.raises(InputError, match="tag AAAA: an axis is"):
        Tag("AAAA", axis=(0, 0, 0))


def test_unused_columns_get_one_warning(tmp_path, caplog):
    listed(tmp_path, "epc,x_m,y_m,sensitivty_dbm,shelf,min_sir_db\nAAAA,2,0,-19,top,\n")
    (warning,) = caplog.messages
    assert "not used: sensitivty_dbm, shelf." in warning
