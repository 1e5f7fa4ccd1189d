"""`design` and `predict`, as a user runs them."""

import subprocess
import sys

import numpy as np
import pytest
import tomli_w

from reader_ctl import design_codebook, load_codebook, predict
from reader_ctl.design.baselines.zero_forcing import aim_channels, steered_beams
from reader_ctl.design.users import finished, sinr_margin_without_tags
from reader_ctl.errors import InputError
from reader_ctl.model.front_end import load


def written(scenario, path):
    path.write_text(tomli_w.dumps(scenario.model_dump(mode="json", exclude_none=True)))
    return path


@pytest.mark.heavy
def test_a_target_gives_the_same_robust_codebook_as_its_size(cli, lab_book):
    flags = "--sector-deg", 30, "--target-served", lab_book.diagnostics["served"] - 0.01
    result = cli("design", "lab-915", *flags, "-o", "book.json", "--json").json
    assert (result["method"], result["codewords"]) == ("robust", 4)
    np.testing.assert_array_equal(load_codebook("book.json").beams.comm, lab_book.beams.comm)
    again = cli("design", "lab-915", "-o", "book.json")
    assert again.code == 2
    assert "--force" in again.err


@pytest.mark.parametrize("method", ["zero-forcing", "point", "benders"])
def test_every_method_takes_a_number_of_codewords(lab, method):
    scenario = lab.changed(users=[], region={"min_angle_deg": 80, "max_angle_deg": 90})
    jobs = 1 if method == "benders" else -1
    book = design_codebook(scenario, method, codewords=3, jobs=jobs)
    assert (book.method, len(book)) == (method, 3)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--codewords 0", "--codewords is from 1 to 512"),
        ("--codewords 8 --sector-deg 5", "give one of them"),
        ("--sector-deg 0.01", "more than the 512"),
        ("--sector-deg nan", "--sector-deg is an angle"),
        ("--max-outage 5", "--max-outage is a share"),
        ("--max-outage 1e-9", "cannot be verified"),
        ("--target-served 90", "--target-served is a share"),
        ("--time-limit-s 3", "applies only to benders"),
        ("--dask tcp://127.0.0.1:1", "--dask applies only to benders"),
        ("--method benders --max-outage 0.01", "applies only to robust and zero-forcing"),
        ("--method zero-forcing --target-served 0.5", "applies only to robust"),
        ("--method benders --jobs 0", "--jobs is from 1"),
    ],
)
def test_useless_options_are_refused(cli, tmp_path, flags, words):
    result = cli("design", "lab-915", "-o", "book.json", *flags.split())
    assert result.code == 2
    assert words in result.err
    assert not (tmp_path / "book.json").exists()


def test_a_misspelt_method_is_corrected(lab):
    with pytest.raises(InputError, match="did you mean zero-forcing"):
        design_codebook(lab, "zero_forcing")


def test_only_benders_loads_cvxpy():
    code = "import sys, reader_ctl.design.methods; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("null_tag", [False, True])
def test_users_keep_their_sinr_even_under_a_beam_aimed_at_them(lab, null_tag):
    scenario = lab.changed(channel={"model": "plane"}, region={"min_angle_deg": 120})
    aims = aim_channels(scenario, 3, even_in_cosine=False)
    beams = finished(scenario, steered_beams(scenario, aims, 1e-12, null_tag=null_tag))
    assert sinr_margin_without_tags(scenario, beams).min() >= 1
    np.testing.assert_allclose(load(scenario.array, beams), 1)


def test_predict_gives_means_spread_curve_and_figure(cli, book_file, lab_book, tmp_path):
    result = cli("predict", book_file, "--json", "--figure", "curve.png").json
    assert result["served"] == pytest.approx(lab_book.diagnostics["served"], abs=0.005)
    assert result["served"] < result["read"] < result["bound"]
    served = result["spread"]["served"]
    assert served["p5"] < result["served"] < served["p95"]
    curve = result["phase_error_curve"]
    by_phase = dict(zip(curve["phase_deg"], curve["served"], strict=True))
    assert by_phase[2] == pytest.approx(result["served"], abs=0.01)
    assert by_phase[2] > by_phase[5] > by_phase[10] > by_phase[30]
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_predict_scores_what_would_be_uploaded(lab, lab_book, caplog):
    ideal = lab.changed(errors={"phase_deg": 0, "gain_db": 0})
    as_designed = predict(lab_book, ideal)
    assert not caplog.records
    assert predict(lab_book, ideal.changed(array={"power_dbm": 18})).read < as_designed.read - 0.2
    assert "6.00 dB over" in caplog.text
    coarse = predict(lab_book, ideal.changed(array={"analog": {"phase_bits": 2}}))
    assert coarse.outage > as_designed.outage + 0.2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"array": {"elements": 8}}, "elements is 8 in the scenario but 4"),
        ({"users": []}, "users is 0 in the scenario but 1"),
    ],
)
def test_predict_refuses_another_array(cli, lab, book_file, tmp_path, change, words):
    other = written(lab.changed(**change), tmp_path / "other.toml")
    result = cli("predict", book_file, "--scenario", other)
    assert result.code == 2
    assert "other.toml" in result.err
    assert words in result.err


def test_predict_refuses_an_unknown_kind_of_figure(cli, book_file):
    result = cli("predict", book_file, "--figure", "curve.doc")
    assert (result.code, ".png" in result.err) == (2, True)
