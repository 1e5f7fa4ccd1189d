import subprocess
import sys

import pytest

from lab import steered
from reader_ctl import load_reads, sweep
from reader_ctl.analysis.diagnosis.crowding import foresee_crowding
from reader_ctl.model.link import Links
from reader_ctl.model.tags import scatter_tags, tag_points

BOOK = steered("lab-915", 4)


@pytest.mark.parametrize("count", [60, 150, pytest.param(1000, marks=pytest.mark.heavy)])
def test_the_named_dwell_reads_every_awake_tag_and_half_of_it_does_not(tmp_path, count):
    scenario = BOOK.scenario.changed(errors={"phase_deg": 0, "gain_db": 0})
    book, tags = steered(scenario, 4), scatter_tags(scenario, count, 1)
    awake = Links(scenario, book.beams, tag_points(tags)).read

    def pairs_read(dwell_ms):
        sweep(book, tmp_path / "r.db", tags=tags, dwell_ms=dwell_ms, force=True)
        return len(load_reads(tmp_path / "r.db").drop_duplicates(["epc", "codeword"]))

    crowding = foresee_crowding(scenario, book.beams, tags, 0.05)
    assert crowding.tags == awake.sum(axis=0).max()
    assert pairs_read(50) / awake.sum() == pytest.approx(crowding.read_share, abs=0.06)
    assert pairs_read(crowding.dwell_ms) == awake.sum() > pairs_read(crowding.dwell_ms / 2)
    assert foresee_crowding(scenario, book.beams, tags, crowding.dwell_ms / 1000) is None


def test_a_few_tags_and_a_polling_reader_are_not_crowded():
    few, many = (scatter_tags(BOOK.scenario, count, 1) for count in (12, 100))
    assert foresee_crowding(BOOK.scenario, BOOK.beams, (), 0.001) is None
    assert foresee_crowding(BOOK.scenario, BOOK.beams, few, 0.05) is None
    assert foresee_crowding(BOOK.scenario, BOOK.beams, many, 0.05, shortest_dwell_s=0.21) is None


def test_foreseeing_needs_no_pandas():
    code = "import sys, reader_ctl.analysis.diagnosis.crowding; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
