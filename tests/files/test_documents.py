import json
import shutil

import numpy as np
import pytest

from lab import steered
from reader_ctl import InputError, load_codebook, load_scenario
from reader_ctl.files.profiles import PRESETS

TEXT = (PRESETS / "lab-915.toml").read_text()


@pytest.mark.parametrize(
    ("name", "min_sinr_db"), [("paper", None), ("paper-hardware", None), ("lab-915", 10)]
)
def test_presets_equal_the_reference_scenarios(reference_data, name, min_sinr_db):
    reference = load_scenario(reference_data.parent / f"scenarios/{name}.toml")
    assert load_scenario(name) == reference.changed(reader={"min_sinr_db": min_sinr_db})


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        ("# 2° off\n" + TEXT).encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.upper().encode(),
        TEXT.replace("0.16", "0,16").encode(),
    ],
)
def test_an_ordinary_scenario_file_reads_like_a_clean_one(tmp_path, saved):
    (tmp_path / "s.toml").write_bytes(saved)
    assert load_scenario(tmp_path / "s.toml") == load_scenario("lab-915")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "frequency_mhz",
            "frequncy_mhz",
            r"array.frequncy_mhz: unknown key; did you mean frequency_mhz\?",
        ),
        ("sinr_db = 10", "sinr = 10", r"users\[0\].sinr: unknown key; did you mean sinr_db\?"),
        ("[errors]", "[error]", r"did you mean errors\?"),
        ("[[users]]", "[users]", r"head each one \[\[users\]\]"),
        ("elements = 4", "elements = 4000", "array.elements: .* 64"),
        ("elements = 4", "elements = true", "expected a number"),
        ("power_dbm = 24", "power_dbm = nan", "array.power_dbm: .* finite"),
        ("frequency_mhz = 915", "frequency_mhz = 2,400", "line 6.*2,400"),
        ("max_range_m = 8", "max_range_m = 0.5", "region: min_range_m must be below"),
        ("user_keepout_m = 0.5", "user_keepout_m = 50", "region: .* almost none"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=f"s.toml: .*{message}"):
        load_scenario(tmp_path / "s.toml")


def test_a_pattern_file_is_read_into_the_scenario(tmp_path):
    (tmp_path / "patch.csv").write_text("Angle (deg);Gain (dB)\n0;0\n45;-3,5\n90;-12\n")
    table = '[array]\npattern = "table"\npattern_table = "patch.csv"'
    (tmp_path / "s.toml").write_text(TEXT.replace("[array]", table))
    assert load_scenario(tmp_path / "s.toml").array.pattern_table[1] == (45, -3.5)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "s.toml").open("wb") as file:
        file.truncate(2_000_000)
    with pytest.raises(InputError, match="limit of 1 MB"):
        load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize("users", [[], [{"range_m": 3, "angle_deg": 20, "sinr_db": 3}]])
def test_a_codebook_survives_its_file(tmp_path, users):
    book = steered(load_scenario("lab-915").changed(users=users))
    book.save(tmp_path / "b.json")
    again = load_codebook(tmp_path / "b.json")
    assert again.scenario == book.scenario
    np.testing.assert_array_equal(again.beams.sensing, book.beams.sensing)
    np.testing.assert_array_equal(again.beams.comm, book.beams.comm)
    with pytest.raises(InputError, match="--force"):
        book.save(tmp_path / "b.json")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(format=99), "format 99.*upgrade"),
        (lambda d: d.update(kind="calibration"), "not a codebook"),
        (lambda d: d["codewords"][2]["sensing"].pop(), r"codewords\[2\].sensing: expected 4 pairs"),
        (lambda d: d["codewords"][1].update(comm=[]), r"codewords\[1\].comm"),
        (lambda d: d["codewords"][0]["sensing"].__setitem__(0, [float("nan"), 0]), "finite"),
    ],
)
def test_a_damaged_codebook_is_refused(tmp_path, damage, message):
    document = steered("lab-915").to_document()
    damage(document)
    (tmp_path / "b.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        load_codebook(tmp_path / "b.json")


def test_files_of_format_1_still_open(cli, request):
    """These were written once, by the first release, and must never be regenerated."""
    shutil.copytree(request.path.with_name("format-1"), ".", dirs_exist_ok=True)
    report = cli("report", "run.db", "--json").json
    assert (report["run"]["dwells"], report["verdict"]["tags_read"]) == (16, 5)
    assert cli("export", "run.db", "-o", "r.csv", "--json").json["reads"] == report["run"]["reads"]
    assert cli("campaign", "plan.toml", "-o", "run.db", "--resume", "--json").json["dwells"] == 16
    swept = cli("sweep", "book.json", "--calibration", "calibration.json", "-o", "b.db", "--json")
    assert swept.json["dwells"] == 4
