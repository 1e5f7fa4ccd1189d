import json

import numpy as np
import pytest
import sigmf
from scipy.io import savemat

from reader_ctl.runs import sample_files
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


@pytest.mark.parametrize("offset_hz", [9e3, -400e3])
def test_a_listener_with_its_own_crystal_decodes_too(cli, exchange, offset_hz):
    heard = exchange * np.exp(2j * np.pi * offset_hz / 2e6 * np.arange(len(exchange)))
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
        ("a", bytes(800), "2e6", "--format"),
        ("a.mat", b"junk" * 100, None, "not a MATLAB file"),
        ("a.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", None, "with -v7"),
        ("a.sigmf", b"junk" * 100, None, "not valid SigMF"),
        ("a.sigmf-meta", b"{", None, "not valid JSON"),
        ("a.sigmf-meta", b"[]", None, "not valid SigMF"),
        ("a.sigmf-meta", json.dumps({"global": {}}).encode(), None, "are missing"),
        ("a.sigmf-data", bytes(800), None, "a.sigmf-meta: cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_recordings_are_refused(cli, tmp_path, monkeypatch, name, content, rate, cause):
    monkeypatch.setattr(sample_files, "MAX_SAMPLES", 1000)
    (tmp_path / name).write_bytes(content)
    result = cli("decode", name, *(["--sample-rate", rate] if rate else []))
    assert result.code == 2
    assert cause in result.err


def epcs(cli, name, *words):
    return cli("decode", name, "--sample-rate", "2e6", "--json", *words).json["epcs"]


@pytest.mark.parametrize("start", [800, 2300, 3500, 4800])
def test_the_epc_is_found_with_the_query_cut_off(cli, exchange, start):
    exchange[start:].tofile("late.f32")
    result = cli("decode", "late.f32", "--sample-rate", "2e6", "--json").json
    assert [entry["command"] for entry in result["commands"]] == ["ACK"]
    assert result["epcs"] == [EPC]


@pytest.mark.parametrize(("start", "before", "after"), [(2700, 0, 1), (6500, 0, 1), (6500, 1, 0)])
def test_the_carrier_may_come_or_go_beside_a_late_recording(cli, exchange, start, before, after):
    carrier = np.repeat([0, np.median(exchange)], 3000 * before)
    np.r_[carrier, exchange[start:], np.zeros(3000 * after)].astype(np.float32).tofile("late.f32")
    assert epcs(cli, "late.f32") == [EPC]


def test_a_reply_is_found_without_its_command(cli, exchange):
    for start, reply in (
        (1500, "6756"),
        (2400, "6756"),
        (5200, f"3000{EPC}793F"),
        (6500, f"3000{EPC}793F"),
    ):
        exchange[start:].tofile("late.f32")
        result = cli("decode", "late.f32", "--sample-rate", "2e6", "--json").json
        assert (result["first_reply"]["hex"], result["epcs"]) == (reply, [EPC])


def test_the_miller_recording_gives_no_epc_wherever_it_starts(cli, reference_data):
    samples = np.fromfile(reference_data / MILLER, np.complex64)
    for start in range(300, 4000, 450):
        samples[start : start + 6000].tofile("late.cf32")
        assert cli("decode", "late.cf32", "--sample-rate", "4e5", "--json").json["epcs"] == []


def test_an_offset_hides_none_of_the_miller_queries(cli, reference_data):
    samples = np.fromfile(reference_data / MILLER, np.complex64)
    for offset in (-1, 5):
        (samples + offset * samples.mean()).tofile("x.cf32")
        result = cli("decode", "x.cf32", "--sample-rate", "4e5", "--json").json
        assert sum(c["command"] == "Query" and bool(c["reply"]) for c in result["commands"]) == 18


DISTORTIONS = {
    "inverted": lambda x: 2 - x,
    "negative": lambda x: -x,
    "AC-coupled": lambda x: x - x.mean(),
    "AC-coupled and inverted": lambda x: x.mean() - x,
    "half deep": lambda x: x + 0.9,
    "shallow": lambda x: x + 20,
    "across a stronger carrier": lambda x: 5 + 1j * x,
    "against a stronger carrier": lambda x: (x - 3) * np.exp(1j),
    "with the DC removed": lambda x: (x - x.mean()) * np.exp(2j),
    "shallow after silence": lambda x: np.concatenate([np.zeros(9000), x + 3]),
}


@pytest.mark.parametrize("start", [0, 4000])
@pytest.mark.parametrize("distort", DISTORTIONS.values(), ids=DISTORTIONS)
def test_dips_may_be_inverted_or_shallow(cli, exchange, distort, start):
    np.save("x.npy", distort(exchange[start:] / np.median(exchange)))
    assert epcs(cli, "x.npy") == [EPC]


@pytest.mark.parametrize(
    ("kind", "dtype", "rails"),
    [
        ("cf32", "<f4", 2),
        ("CS16", "<i2", 2),
        ("ci16_be", ">i2", 2),
        ("sc8", "i1", 2),
        ("cu8", "u1", 2),
        ("int16", "<i2", 1),
        ("u8", "u1", 1),
        ("f64", "<f8", 1),
    ],
)
def test_raw_samples_by_format_or_by_extension(cli, exchange, kind, dtype, rails):
    values = np.outer(exchange / exchange.max(), [0.95, -0.7][:rails]).ravel()
    if (dtype := np.dtype(dtype)).kind != "f":
        half = 2 ** (8 * dtype.itemsize - 1)
        values = np.rint(values * half + half * (dtype.kind == "u"))
    for name, words in (("source", ["--format", kind]), (f"source.{kind}", [])):
        values.astype(dtype).tofile(name)
        assert epcs(cli, name, *words) == [EPC]


def test_numpy_and_matlab_arrays_of_any_shape(cli, exchange):
    pairs = np.outer(exchange, [0.6, 0.8])
    for values in (
        exchange,
        exchange[:, None] * 1j,
        pairs,
        pairs.T,
        np.outer([1, 1j, -1], exchange),
    ):
        np.save("x.npy", values)
        assert epcs(cli, "x.npy") == [EPC]
    savemat("x.mat", {"iq": values, "Fs": 2e6, "note": "a test"})
    assert cli("decode", "x.mat", "--json").json["epcs"] == [EPC]
    np.save("x.npy", pairs.ravel())
    assert epcs(cli, "x.npy", "--format", "cf32") == [EPC]
    savemat("x.mat", {"iq": exchange, "t": np.arange(9)})
    assert "iq, t; name one with --variable" in cli("decode", "x.mat").err
    assert epcs(cli, "x.mat", "--variable", "iq") == [EPC]


def test_a_matlab_file_with_a_wrong_type_code_is_refused(cli, tmp_path):
    savemat("x.mat", {"iq": np.ones(50)})
    data = bytearray((tmp_path / "x.mat").read_bytes())
    data[-408] = 14
    (tmp_path / "x.mat").write_bytes(data)
    assert "not a MATLAB file of samples" in cli("decode", "x.mat", "--sample-rate", "2e6").err


def test_arrays_that_are_no_samples_are_refused(cli):
    for values, cause in (
        (np.array([{}], object), "not a NumPy array of numbers"),
        (np.array(["a", "b"]), "not numbers"),
        (np.zeros((3, 3, 3)), "3 × 3 × 3 is no recording"),
        (np.zeros(0), "no samples"),
    ):
        np.save("x.npy", values)
        assert cause in cli("decode", "x.npy", "--sample-rate", "2e6").err
    assert "the formats are cf32" in cli("decode", "x.npy", "--format", "wav").err
