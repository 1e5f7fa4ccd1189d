import json

import numpy as np
import pytest
import sigmf

from reader_ctl.runs import recordings
from reader_ctl.runs.recordings import Recording, load_recording, save_recording

FM0, MILLER = "gen2/fm0_exchange_2Msps.f32", "gen2/miller2_queries_400ksps.cf32"
EPC = "300833B2DDD9014000000004"


@pytest.fixture
def exchange(reference_data):
    return np.fromfile(reference_data / FM0, np.float32)


def test_a_real_fm0_exchange(cli, reference_data):
    result = cli("decode", reference_data / FM0, "--sample-rate", "2e6", "--json").json
    query, ack = result["commands"]
    assert result["epcs"] == [EPC]
    assert query["bits"] == "1000000000000000010000"
    timing = query["tari_us"], query["rtcal_us"], query["trcal_us"]
    assert timing == pytest.approx((24, 72, 200), abs=1)
    assert (query["reply"]["hex"], ack["fields"]["rn16"]) == ("6756", 0x6756)
    assert ack["reply"]["hex"] == f"3000{EPC}793F"
    assert ack["reply"]["blf_khz"] == pytest.approx(39.8, abs=0.1)


def test_real_miller_replies_that_the_reader_talks_over(cli, reference_data):
    result = cli("decode", reference_data / MILLER, "--sample-rate", "400000", "--json").json
    queries = [entry for entry in result["commands"] if entry["command"] == "Query"]
    assert [query["bits"] for query in queries] == ["1000001100000000010101"] * 18
    assert [query["reply"]["blf_khz"] for query in queries] == pytest.approx([40] * 18, abs=0.3)
    assert not any(query["reply"]["hex"] for query in queries)
    assert result["epcs"] == []


def test_a_damaged_reply_gives_no_epc(cli, exchange):
    exchange[9000:9400] = exchange[10_000:10_400]
    exchange.tofile("damaged.f32")
    assert cli("decode", "damaged.f32", "--sample-rate", "2e6", "--json").json["epcs"] == []


def test_a_recording_may_end_anywhere(cli, exchange):
    for end in (1, 700, 2400, 2900, 3200, 3500, 6560, 7300, 8000, 13_000):
        exchange[:end].tofile("cut.f32")
        assert cli("decode", "cut.f32", "--sample-rate", "2e6", "--json").json["epcs"] == []


def test_a_listener_with_its_own_crystal_decodes_too(cli, exchange):
    heard = exchange * np.exp(2j * np.pi * 9e3 / 2e6 * np.arange(len(exchange)))
    heard.astype(np.complex64).tofile("beside.cf32")
    assert cli("decode", "beside.cf32", "--sample-rate", "2e6", "--json").json["epcs"] == [EPC]


def test_sigmf_is_valid_and_decodes_as_a_pair_or_an_archive(cli, exchange, tmp_path):
    samples = np.outer([1j, -0.5], exchange)
    save_recording(tmp_path / "pair", Recording(samples, 2e6), 915e6, 1.7e9, "a test")
    file = sigmf.sigmffile.fromfile(tmp_path / "pair.sigmf-meta")
    file.validate()
    file.archive("whole.sigmf")
    assert load_recording(tmp_path / "pair.sigmf-meta").samples == pytest.approx(samples, abs=3e-5)
    for name in ("pair.sigmf-meta", "pair.sigmf-data", "whole.sigmf"):
        assert f"EPCs: {EPC}" in cli("decode", name).out


@pytest.mark.parametrize("level", [0, 1])
def test_silence_and_noise_hold_no_traffic(cli, level):
    (level * np.random.default_rng(0).standard_normal(400_000, np.float32)).tofile("noise.cf32")
    result = cli("decode", "noise.cf32", "--sample-rate", "2e6", "--json").json
    assert result == {"epcs": [], "commands": []}


@pytest.mark.parametrize(
    ("name", "content", "rate", "cause"),
    [
        ("a.cf32", bytes(800), None, "--sample-rate"),
        ("a.cf32", bytes(800), "2", "must be 100000"),
        ("a.cf32", bytes(800), "nan", "must be 100000"),
        ("a.cf32", b"", "2e6", "no samples"),
        ("a.f32", b"\xff" * 800, "2e6", "no sane numbers"),
        ("a.f32", bytes(8000), "2e6", "over the limit"),
        ("a.wav", bytes(800), "2e6", "name ends in"),
        ("a.sigmf", b"junk" * 100, None, "not valid SigMF"),
        ("a.sigmf-meta", b"{", None, "not valid JSON"),
        ("a.sigmf-meta", b"[]", None, "not valid SigMF"),
        ("a.sigmf-meta", json.dumps({"global": {}}).encode(), None, "are missing"),
        ("a.sigmf-data", bytes(800), None, "a.sigmf-meta: cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_recordings_are_refused(cli, tmp_path, monkeypatch, name, content, rate, cause):
    monkeypatch.setattr(recordings, "MAX_SAMPLES", 1000)
    (tmp_path / name).write_bytes(content)
    result = cli("decode", name, *(["--sample-rate", rate] if rate else []))
    assert result.code == 2
    assert cause in result.err
