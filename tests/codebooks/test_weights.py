import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from lab import steered
from reader_ctl import InputError, codebook_from_weights, export_weights, load_codebook
from reader_ctl.model.geometry import polar_points, steering

BOOK = steered("lab-915", 5)
LAB = BOOK.scenario


@pytest.mark.parametrize("ending", ["csv", "npz", "mat"])
@pytest.mark.parametrize("users", [0, 1, 2])
def test_weights_survive_the_round_trip(tmp_path, ending, users):
    listed = [{"range_m": 4, "angle_deg": 135 - 100 * i, "sinr_db": 5} for i in range(users)]
    book = steered(LAB.changed(users=listed), 3)
    assert export_weights(book, tmp_path / f"w.{ending}") == 3
    back = codebook_from_weights(book.scenario, tmp_path / f"w.{ending}").beams
    assert np.array_equal(back.sensing, book.beams.sensing)
    assert np.array_equal(back.comm, book.beams.comm)


def test_other_programs_see_the_shapes_and_the_convention(cli):
    BOOK.save("b.json")
    for name in ("w.csv", "w.npz", "w.mat"):
        assert "no conjugate" in cli("export", "b.json", "-o", name).out
    for arrays in (np.load("w.npz"), loadmat("w.mat")):
        assert (arrays["sensing"].shape, arrays["comm"].shape) == ((5, 4), (5, 1, 4))
        assert "no conjugate" in str(arrays["convention"])
    table = pd.read_csv("w.csv")
    polar = 10 ** (table.gain_db / 20) * np.exp(1j * np.radians(table.phase_deg))
    assert np.allclose(polar[table.beam == "sensing"], BOOK.beams.sensing.ravel(), atol=1e-5)

    np.savez("h.npz", sensing=BOOK.beams.sensing.conj(), comm=BOOK.beams.comm.conj())
    assert cli("design", "lab-915", "--weights", "h.npz", "--conjugate", "-o", "c.json").code == 0
    assert np.array_equal(load_codebook("c.json").beams.sensing, BOOK.beams.sensing)


def test_a_typed_table_steers_where_geometry_says(tmp_path, caplog):
    # Element 0 is nearest to 60°, so each next element must lead by a quarter turn.
    rows = "".join(f"1;{m + 1};0,0;{90 * m}\n" for m in range(4))
    (tmp_path / "w.csv").write_text("Codeword;Element;Gain (dB);Phase (deg)\n" + rows, "utf-16")
    beams = codebook_from_weights(LAB, tmp_path / "w.csv").beams
    assert (
        np.abs(steering(LAB.array, polar_points(1, range(181))) @ beams.sensing[0]).argmax() == 60
    )
    assert beams.total_power_w == pytest.approx(10**-0.6)
    assert "turned down" in caplog.text
    assert "no beam for user 0" in caplog.text


def test_a_lone_matrix_is_the_sensing_beams(tmp_path, caplog):
    savemat(tmp_path / "w.mat", {"W": BOOK.beams.sensing, "fc": 915e6})
    assert len(codebook_from_weights(LAB, tmp_path / "w.mat")) == 5
    assert "w was taken for sensing" in caplog.text


@pytest.mark.parametrize(
    ("sensing", "comm", "cause"),
    [
        (np.ones((4, 5)), None, "transpose it"),
        (np.ones((5, 4)), np.ones((5, 2, 4)), r"must be \(5, 1, 4\)"),
        (np.ones((4, 4)), np.ones((1, 4, 4)), r"must be \(4, 1, 4\)"),
        ([[1, np.nan, 1, 1]], None, r"sensing\[0, 1\] is not a finite"),
        ({"a": 1}, None, "not an array of numbers"),
        (np.zeros((2, 4)), None, "every weight is zero"),
        (np.ones((5000, 4)), None, "1 to 4,096"),
    ],
)
def test_wrong_arrays_are_refused(sensing, comm, cause):
    with pytest.raises(InputError, match=cause):
        codebook_from_weights(LAB, sensing, comm)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda t: t.drop(index=9), "no row gives codeword 1, beam sensing, element 1"),
        (lambda t: t.assign(gain_db=t.gain_db - 3), "row 2: real and imag disagree"),
        (lambda t: pd.concat([t, t.tail(1)]), "listed earlier"),
        (lambda t: t.drop(columns=["real", "phase_deg"]), "needs real and imag"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, edit, cause):
    export_weights(BOOK, path := tmp_path / "w.csv")
    edit(pd.read_csv(path)).to_csv(path, index=False)
    with pytest.raises(InputError, match=cause):
        codebook_from_weights(LAB, path)


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "w.npz", sensing=np.array([{"a": 1}]))
    with pytest.raises(InputError, match="cannot be read as arrays"):
        codebook_from_weights(LAB, tmp_path / "w.npz")
