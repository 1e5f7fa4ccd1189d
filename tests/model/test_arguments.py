"""Wrong types in the Python API, where the function itself would not notice them."""

import numpy as np
import pytest

from reader_ctl import InputError, design_codebook, load_codebook, load_scenario, sweep, trace

BOOK = design_codebook("lab-915", "dft")


@pytest.mark.parametrize(
    ("wrong", "complaint"),
    [
        ({"run": None}, "run takes a path, not NoneType"),
        ({"rig": {"driver": "sim"}}, "rig takes a path, not dict"),
        ({"transmit": "no"}, "transmit takes True or False, not 'no'"),
        ({"force": np.ones(2)}, "force takes True or False"),
        ({"progress": True}, "progress takes a function"),
        ({"publish": 5556}, "publish takes text"),
    ],
)
def test_the_argument_is_named(tmp_path, wrong, complaint):
    with pytest.raises(InputError, match=f"sweep: {complaint}"):
        sweep(BOOK, **{"run": tmp_path / "run.db"} | wrong)
    assert not list(tmp_path.iterdir())


def test_only_a_true_switch_replaces_a_file(tmp_path):
    BOOK.save(path := tmp_path / "book.json")
    other = design_codebook("lab-915", "dft", codewords=2)
    with pytest.raises(InputError, match="force"):
        other.save(path, force="false")
    assert len(load_codebook(path)) == 4
    for truth in (1, np.True_):
        other.save(path, force=truth)
    assert len(load_codebook(path)) == 2


@pytest.mark.parametrize(
    "wrong", [{"tags": 3}, {"points": "many"}, {"moves": [(5, 0)]}, {"coupling_db": "weak"}]
)
def test_trace_checks_its_own(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        trace(load_scenario("lab-915"), "scene.xml", **wrong)
