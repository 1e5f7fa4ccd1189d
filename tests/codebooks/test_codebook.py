import numpy as np

from reader_ctl import load_scenario
from reader_ctl.codebooks.codebook import MAX_BYTES, MAX_CODEWORDS, Codebook
from reader_ctl.model.array import MAX_ELEMENTS
from reader_ctl.model.beams import Beams
from reader_ctl.model.channel_table import MAX_CHANNELS, MAX_POINTS
from reader_ctl.model.scenario import MAX_USERS


def test_the_largest_codebook_is_within_the_limit_for_reading(tmp_path):
    users = [{"range_m": 3, "angle_deg": 10 * u, "sinr_db": 0} for u in range(MAX_USERS)]
    scenario = load_scenario("lab-915").changed(array={"elements": MAX_ELEMENTS}, users=users)
    longest = np.full((1, MAX_USERS, MAX_ELEMENTS), -1.2345678901234567e-100 * (1 + 1j))
    Codebook(scenario, Beams(longest[:, 0], longest), "point").save(tmp_path / "one.json")
    codeword = max(map(len, (tmp_path / "one.json").read_bytes().splitlines()))
    channel_file = (8 * MAX_CHANNELS + 24 * MAX_POINTS) * 4 / 3
    assert MAX_CODEWORDS * codeword + channel_file < MAX_BYTES
