from dataclasses import replace

import numpy as np
import pytest

from reader_ctl.control.devices import Beams
from reader_ctl.errors import DeviceError
from reader_ctl.model.tags import Tag
from reader_ctl.model.units import to_db
from reader_ctl.runs.recordings import load_recording
from sdr_bench import Bench

TAGS = [Tag(f"{n * 0x9E3779B97F4A7C15F39C:024X}", (3, 0.1 * n, 0)) for n in range(1, 5)]
BOX = {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"}


def with_users(lab, count):
    angles = np.linspace(40, 140, count).tolist()
    return lab.changed(users=[{"range_m": 4, "angle_deg": a, "sinr_db": 10} for a in angles])


def random_beams(rng, codewords, users):
    weights = np.exp(2j * np.pi * rng.random((codewords, 1 + users, 4))) * 0.2 / (1 + users)
    return Beams(weights[:, 0], weights[:, 1:])


def error_db(measured, true):
    """After the one phase that the amplitudes share."""
    measured, true = np.array(measured), np.array(true)
    aligned = measured * np.exp(1j * np.angle(np.vdot(measured, true)))
    return to_db(float(np.linalg.norm(aligned - true) / np.linalg.norm(true)) ** 2)


@pytest.mark.parametrize(
    ("users", "link"),
    [(1, {}), (3, {}), (8, {}), (2, {"miller": 1, "blf_khz": 40, "tari_us": 25})],
)
def test_both_amplitudes_arrive_in_watts_with_one_phase(lab, users, link):
    bench = Bench(with_users(lab, users), seed=users)
    array, probes = bench.array(**link), [bench.probe(user) for user in {0, users - 1}]
    made = array.upload(random_beams(bench.rng, 3, users), 915e6)
    channels = bench.room.paths(915e6).users
    for codeword in range(3):
        array.select(codeword)
        for probe in probes:
            ((user, reception),) = probe.receive(bench.dwell(codeword)).items()
            weights = np.array([made.sensing[codeword], made.comm[codeword, user]])
            assert error_db(reception, weights @ channels[user]) < -40


def test_a_separate_readers_carrier_is_measured_at_its_own_frequency(lab):
    for seed in range(4):
        bench, carrier = Bench(lab, seed=seed), np.array([0.1, 0.02j, 0, -0.05]) * 2**-seed
        bench.air.other_sensing = lambda at_s, carrier=carrier: carrier
        array, comm = bench.array(), random_beams(bench.rng, 1, 1).comm
        array.upload(Beams(np.zeros((1, 4), complex), comm), 915e6)
        array.select(0)
        true = np.array([carrier, comm[0, 0]]) @ bench.room.paths(915e6).users[0]
        probe = bench.probe()
        assert np.abs(probe.receive(bench.dwell())[0]) == pytest.approx(abs(true), rel=0.01)
        sinr_db = to_db(abs(true[1] / true[0]) ** 2)
        assert probe.measure(bench.dwell())[0] == pytest.approx(sinr_db, abs=0.3)


@pytest.fixture
def lit(lab):
    return lit_bench(lab)


def lit_bench(lab, **room):
    bench = Bench(lab, room=room)
    array = bench.array()
    made = array.upload(random_beams(bench.rng, 1, 1), 915e6)
    array.select(0)
    return bench, np.array([made.sensing[0], made.comm[0, 0]]) @ bench.room.paths(915e6).users[0]


@pytest.mark.parametrize(("loss_db", "captures"), [(-25, 2), (0, 1), (40, 2)])
def test_the_probe_finds_its_gain_and_keeps_it(lab, loss_db, captures):
    bench, true = lit_bench(lab, loss_db=loss_db)
    probe = bench.probe(full_scale_dbm=30)
    for taken in (captures, captures + 1):
        assert error_db(probe.receive(bench.dwell())[0], true) < -40
        assert probe.radio.captures == taken


def test_a_probe_whose_host_falls_behind_skips_frames_and_says_so(lit, caplog, monkeypatch):
    bench, _ = lit
    probe = bench.probe()
    monkeypatch.setattr("reader_ctl_drivers.sdr.dwell_capture._MOST_BACKLOG_S", 0.06)
    probe.begin(dwell := bench.dwell())
    bench.clock.sleep(0.2)
    probe.end(dwell, frames_sent=100)
    assert probe.measure(dwell)
    frames = probe.frames(dwell)[0]
    assert 20 < frames.received == frames.sent < 50
    assert "missed some frames" in caplog.text


def test_a_probes_samples_are_recorded(lit, tmp_path):
    bench, _ = lit
    bench.context = replace(bench.context, record_folder=tmp_path)
    bench.probe().measure(bench.dwell())
    (file,) = (tmp_path / "probe0").glob("*.sigmf-data")
    spectrum = np.abs(np.fft.fft(load_recording(file).samples[0]))
    assert spectrum.argmax() / len(spectrum) * 2e6 == pytest.approx(400e3, abs=45e3)


def test_a_probe_that_clips_at_its_least_gain_says_so(lit):
    with pytest.raises(DeviceError, match="attenuator"):
        lit[0].probe(full_scale_dbm=-40).measure(lit[0].dwell())


def test_lost_samples_do_not_falsify_a_measurement(lit):
    bench, true = lit
    probe = bench.probe()
    for dropped in (200, 1, 77, 400, 1024) * 3:
        probe.radio.drops = [dropped]
        assert error_db(probe.receive(bench.dwell())[0], true) < -35, dropped


def served(lab, sensing_db, seed=0, room=None, bench_options=None, **user):
    """A bench whose user gets the sensing beam this far above its own, while tags are read."""
    scenario = lab.changed(users=[lab.users[0].model_dump() | user])
    bench = Bench(scenario, TAGS, seed, room, **bench_options or {})
    channel = bench.room.paths(915e6).users[0]
    toward = channel.conj() / np.vdot(channel, channel)
    sensing = np.full(4, 0.24 + 0j)
    own = 0.02 * np.linalg.norm(channel) * np.exp(2j * np.pi * bench.rng.random())
    sensing += (abs(own) * 10 ** (sensing_db / 20) - channel @ sensing) * toward
    array = bench.array()
    array.upload(Beams(sensing[None], (own * toward)[None, None]), 915e6)
    return bench, array, bench.probe()


@pytest.mark.parametrize(
    ("sinr_db", "modulation", "bits"), [(10, "qpsk", 552), (20, "16-qam", 1152)]
)
def test_frames_arrive_at_the_target_while_tags_are_read(lab, sinr_db, modulation, bits):
    bench, array, probe = served(lab, -sinr_db, sinr_db=sinr_db)
    began_s = bench.clock.now_s()
    reads, (heard,) = bench.serve(array, [probe])
    assert {read.epc for read in reads} == {tag.epc for tag in TAGS}
    frames = heard.frames
    assert frames.received == frames.sent > 0.7 * (bench.clock.now_s() - began_s) / 2e-3
    assert (frames.modulation, frames.payload_bits) == (modulation, bits * frames.sent)
    assert frames.evm_db < -sinr_db - 7
    assert frames.cancellation_db is None
    assert len(frames.symbols) == 64
    assert np.mean(np.abs(frames.symbols) ** 2) == pytest.approx(1, abs=0.25)
    # The simulator counts the strongest reply in full, and a probe by its share of a frame.
    beams = array._session.transmitter.beams(0)
    (simulated,) = bench.room.illuminate(beams.sensing[0], beams.comm[0], 915e6).user_sinr
    assert to_db(simulated) - 0.5 < heard.sinr_db < sinr_db


def test_the_sinr_is_the_least_of_the_dwell(lab):
    bench, array, probe = served(lab, -20)
    worse = array._session.transmitter.beams(0)
    worse = Beams(worse.sensing, worse.comm / 2)
    bench.serve(array, [probe], reading=False)
    probe.begin(dwell := bench.dwell())
    bench.clock.sleep(0.03)
    array.steer(0, worse)
    array.select(0)
    bench.clock.sleep(0.015)
    assert probe.measure(dwell)[0] == pytest.approx(14, abs=0.5)


@pytest.mark.parametrize(
    "sensing_db", [6, *(pytest.param(db, marks=pytest.mark.heavy) for db in (0, 12))]
)
def test_a_cancelling_user_gets_frames_that_another_loses(lab, caplog, sensing_db):
    bench, array, probe = served(lab, sensing_db, sensing_db, cancellation_db=20)
    _, (heard,) = bench.serve(array, [probe])
    assert heard.frames.received == heard.frames.sent > 5
    assert heard.frames.cancellation_db > 20
    assert heard.sinr_db > 20 - sensing_db
    assert "cancel" not in caplog.text
    bench, array, probe = served(lab, sensing_db, sensing_db)
    frames = bench.serve(array, [probe])[1][0].frames
    assert frames.received < 0.8 * frames.sent


def test_cancellation_that_falls_short_is_told_once(lab, caplog):
    noisy = {"phase_noise_deg": 3, "isolation_db": 70}
    bench, array, probe = served(lab, 5, bench_options=noisy, cancellation_db=30)
    for _ in range(4):
        _, (heard,) = bench.serve(array, [probe], duration_s=0.012, reading=False)
        assert 5 < heard.frames.cancellation_db < 26
    assert caplog.text.count("the scenario's cancellation_db is 30") == 1


def test_a_user_who_is_sent_nothing_loses_no_frames(lab, caplog):
    bench = Bench(lab)
    array = bench.array()
    array.upload(Beams(np.full((1, 4), 0.2 + 0j), np.zeros((1, 1, 4), complex)), 915e6)
    _, (heard,) = bench.serve(array, [bench.probe()], reading=False)
    assert (heard.sinr_db, heard.frames, caplog.text) == (None, None, "")


@pytest.mark.parametrize(
    ("room", "own", "cause"),
    [({"dead_elements": [0, 1, 2, 3]}, 0.1, "antenna"), ({}, 1e-6, "far under")],
)
def test_a_probe_that_hears_no_frame_says_so_and_gives_no_sinr(lab, caplog, room, own, cause):
    bench = Bench(lab, room=room)
    array = bench.array()
    array.upload(Beams(np.full((1, 4), 0.2 + 0j), np.full((1, 1, 4), own + 0j)), 915e6)
    _, (heard,) = bench.serve(array, [bench.probe()], reading=False)
    assert heard.sinr_db is None
    assert heard.frames.sent > 5
    assert (heard.frames.received, heard.frames.evm_db, heard.frames.symbols) == (0, None, ())
    assert caplog.text.count("heard no frame") == 1
    assert cause in caplog.text


@pytest.mark.parametrize("own", [0, pytest.param(1, marks=pytest.mark.heavy)])
def test_pilots_follow_a_walker_during_commands_with_or_without_its_beam(lab, own):
    room = {"box": BOX, "walks": [{"path_m": [[5, 0]], "speed_m_s": 1}]}
    bench, array, probe = served(lab, 10, room=room)
    beams = array._session.transmitter.beams(0)
    array.steer(0, Beams(beams.sensing, beams.comm * own))
    bench.serve(array, [probe], reading=False)
    _, (heard,) = bench.serve(array, [probe], duration_s=0.06)
    assert len(heard.pilots) >= 4
    times_s = np.array([pilot.time_s for pilot in heard.pilots]) - bench.clock.epoch_s
    true = bench.room.user_channels(915e6, times_s)[:, 0]
    errors_db = [error_db(p.channel, h) for p, h in zip(heard.pilots, true, strict=True)]
    assert max(errors_db) < -36
    assert np.median(errors_db) == pytest.approx(
        np.median([p.error_db for p in heard.pilots]), abs=4
    )
    assert error_db(true[0], true[-1]) > max(errors_db)
    assert probe.pilots(bench.dwell()) == {0: ()}
