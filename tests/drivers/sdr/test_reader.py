"""Each trait of a real bench: every tag with margin is read on its beam, or the dwell fails."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from reader_ctl.control.devices import Beams, Singulation
from reader_ctl.errors import DeviceError, InputError
from reader_ctl.gen2.tag import Quirks, TagChip
from reader_ctl.model.tags import Tag
from reader_ctl_drivers.emulators.sdr.faults import Faults
from reader_ctl_drivers.sdr.roll_call import RollCall
from sdr_bench import Bench, PlainRadio

# The first beam wakes the tags at broadside, and the second those in its null.
BROADSIDE = [Tag(f"E280{n:04X}", (3 + n / 4, 0, 0)) for n in range(3)]
ASIDE = [Tag(f"E281{n:04X}", (2.6 + n / 4, 1.5 + n / 7, 0)) for n in range(2)]
TAGS = [tag for pair in zip(BROADSIDE, [*ASIDE, Tag("E2820000")], strict=True) for tag in pair]
BEAMS = Beams(
    0.24 * np.array([[1, 1, 1, 1], [1, -1j, -1, 1j]]),
    np.tile([1, -1, 1, -1 + 0j], (2, 1, 1)) * 0.027,
)
EXPECTED = [{tag.epc for tag in tags} for tags in (BROADSIDE, ASIDE)]


def started(lab, seed=0, context=None, settings=None, tags=TAGS, **impairments):
    bench = Bench(lab, tags, seed, **impairments)
    array = bench.array(context, **settings or {})
    array.upload(BEAMS, 915e6)
    return bench, array


def sweep(bench, array):
    return [{read.epc for read in bench.read(array, codeword)} for codeword in (0, 1)]


def test_a_healthy_bench_soon_polls_each_tag_once_a_dwell(lab, caplog):
    bench, array = started(lab)
    assert all(sweep(bench, array) == EXPECTED for _ in range(4))
    captures = array.radio.captures
    assert sweep(bench, array) == EXPECTED
    assert array.radio.captures == captures + 2
    assert "Select" not in caplog.text


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.heavy) for n in (1, 2))])
def test_missed_selects_lose_no_tag_and_invent_none(lab, seed, caplog):
    bench, array = started(lab, seed, missed_selects=0.1 + seed / 20)
    assert sweep(bench, array) == EXPECTED
    assert "tags miss Selects" in caplog.text


@pytest.mark.heavy
def test_a_search_survives_missed_selects(lab):
    bench, array = started(lab, context={"tags": ()}, missed_selects=0.1)
    assert {read.epc for read in bench.read(array, 1)} == EXPECTED[1]


@pytest.mark.heavy
def test_tags_that_miss_most_selects_fail_the_dwell(lab):
    with pytest.raises(DeviceError, match="Select"):
        sweep(*started(lab, missed_selects=0.7))


@pytest.mark.parametrize(("count", "listed"), [(1, True), (2, True), (1, False)])
def test_a_tag_that_ignores_masks_is_named_as_the_cause(lab, count, listed):
    ignoring = [tag.epc for tag in BROADSIDE[:count]]
    bench, array = started(lab, context={"tags": tuple(TAGS) * listed}, ignore_masks=ignoring)
    assert {read.epc for read in bench.read(array, 1)} == EXPECTED[1]
    captures = array.radio.captures
    with pytest.raises(DeviceError, match=r"ignores? Select masks"):
        bench.read(array, 0)
    assert array.radio.captures - captures < 5


@pytest.mark.parametrize("listed", [True, False])
def test_intermodulation_is_no_reply(lab, listed):
    bench, array = started(lab, context={"tags": tuple(TAGS) * listed}, backoff_db=3)
    assert {read.epc for read in bench.read(array, 1)} == EXPECTED[1]
    assert array.radio.captures < 25
    assert array.sensitivity_dbm < -66


def test_synthesizers_that_drift_apart_are_not_taken_for_dropped_samples(lab, caplog):
    bench, array = started(lab, backoff_db=3)
    array.radio.drift_hz = 8
    assert sweep(bench, array) == EXPECTED
    assert "dropped" not in caplog.text
    assert "Select" not in caplog.text


def test_replies_may_outweigh_the_leakage(lab, caplog):
    assert sweep(*started(lab, isolation_db=80)) == EXPECTED
    assert "dropped" not in caplog.text


@pytest.mark.heavy
def test_polls_that_lost_samples_are_repeated(lab, caplog):
    bench, array = started(lab)
    array.radio.drops = [200, 1, 4096, 37, 200, 1000] * 20
    assert all(sweep(bench, array) == EXPECTED for _ in range(3))
    assert "samples were dropped" in caplog.text


def test_a_link_that_drops_all_the_time_fails(lab, monkeypatch):
    bench, array = started(lab)
    whole = array.radio._received
    kept = np.arange(2**19) % 3000 > 20
    monkeypatch.setattr(
        array.radio,
        "_received",
        lambda air, n, _: whole(air, 2 * n, 0)[:, kept[: 2 * n]][:, :n].copy(),
    )
    with pytest.raises(DeviceError, match=r"12 captures in a row.*samples are dropped"):
        bench.read(array)


@pytest.mark.heavy
def test_short_buffers_serve_a_search_and_missed_selects(lab, monkeypatch):
    short = replace(PlainRadio.capabilities, max_buffer_samples=78_000)
    monkeypatch.setattr(PlainRadio, "capabilities", short)
    tags = [Tag("E280" * 6, (3, 0, 0)), Tag("E281" * 6)]
    for options in ({"missed_selects": 0.15}, {"context": {"tags": ()}}):
        bench, array = started(lab, tags=tags, **options)
        assert {read.epc for read in bench.read(array)} == {tags[0].epc}


def test_a_clipping_receiver_fails(lab):
    bench, array = started(lab, settings={"rx_gain_db": 36})
    with pytest.raises(DeviceError, match=r"clips on .* lower rx_gain_db"):
        bench.read(array)


def test_clipping_at_any_level_is_survived_or_named(lab):
    outcomes = set()
    for gain_db in range(20, 27):
        bench = Bench(lab, [Tag("E280" * 6, (3, 0, 0))])
        array = bench.array(rx_gain_db=gain_db)
        array.upload(Beams(np.full((1, 4), 0.12 + 0j), np.full((1, 1, 4), 0.2 + 0j)), 915e6)
        try:
            bench.read(array)
        except DeviceError as error:
            outcomes.add(str(error).split(": ")[1][:26])
    assert outcomes >= {"the receiver clips on the "}
    assert all(outcome.startswith("the receiver clips") for outcome in outcomes)


def test_tags_with_one_epc_are_reported(lab, caplog):
    twins = [Tag("E2800000", (3, y_m, 0)) for y_m in (-0.1, 0, 0.1, 0.2)]
    bench, array = started(lab, context={"tags": tuple(twins[:1])}, tags=twins)
    assert not bench.read(array)
    assert "two tags may share it" in caplog.text


@pytest.mark.parametrize("isolation_db", [25, 50])
def test_the_stated_sensitivity_is_the_real_one(lab, isolation_db):
    def replies(efficiency):
        scenario = lab.changed(tag={"backscatter_efficiency": efficiency})
        settings = {"apply_sensitivity": False}
        bench, array = started(
            scenario, 1, None, settings, BROADSIDE[:1], isolation_db=isolation_db
        )
        return bench.read(array), array.sensitivity_dbm

    (read, *_), stated_dbm = replies(0.16)
    efficiency = 0.16 * 10 ** ((stated_dbm - read.rssi_dbm) / 10)
    assert replies(efficiency * 1.5)[0]
    assert not replies(efficiency / 8)[0]


def test_phase_noise_is_not_counted_as_a_weak_replys_rssi(lab):
    tags = [Tag(f"{n:04X}", (5.5 + n / 10, n / 7 - 0.5, 0)) for n in range(8)]

    def rssi_dbm(**impairments):
        bench, array = started(lab, 0, None, {"apply_sensitivity": False}, tags, **impairments)
        array.upload(Beams(BEAMS.sensing, 0 * BEAMS.comm), 915e6)
        return {read.epc: read.rssi_dbm for read in bench.read(array)}

    quiet, noisy = rssi_dbm(isolation_db=50), rssi_dbm(isolation_db=30, phase_noise_deg=1.5)
    assert len(noisy) >= 6
    assert abs(np.mean([dbm - quiet[epc] for epc, dbm in noisy.items()])) < 1.5


def test_a_poor_bench_is_warned_of_and_a_good_one_states_the_scenarios_sensitivity(lab, caplog):
    bench, array = started(lab, isolation_db=50)
    bench.read(array)
    assert (array.sensitivity_dbm, "sensitivity" in caplog.text) == (-75, False)
    bench, array = started(lab, isolation_db=25)
    bench.read(array)
    assert array.sensitivity_dbm > -70
    assert "short of the scenario's -75 dBm" in caplog.text


def test_neither_a_search_nor_repeats_overstay(lab, caplog):
    bench, array = started(lab, context={"tags": ()})
    bench.read(array, latest_end_s=(end_s := bench.clock.now_s() + 0.2))
    assert bench.clock.now_s() < end_s
    assert "ran out of time" in caplog.text
    bench, array = started(lab, missed_selects=0.3)
    with pytest.raises(DeviceError, match="overstay the limit"):
        for _ in range(9):
            bench.read(array, latest_end_s=(end_s := bench.clock.now_s() + 0.15))
    assert bench.clock.now_s() < end_s


def test_dwells_with_no_time_to_poll_again_are_doubted_once_a_select_is_missed(lab, caplog):
    bench, array = started(lab)
    for tag in bench.air.on_air._tags:
        tag._missed_selects = 1
    assert not bench.read(array, latest_end_s=bench.clock.now_s() + 9)
    for tag in bench.air.on_air._tags:
        tag._missed_selects = 0.25
    assert "goes unread in that dwell" in caplog.text
    with pytest.raises(DeviceError, match=r"miss Selects.* may lack tags. Use dwells of \d+ ms"):
        for n in range(1, 9):
            bench.read(array, n % 2, latest_end_s=bench.clock.now_s() + 9)


def give(bench, **quirks):
    for tag in bench.air.on_air._tags:
        tag.quirks = Quirks(**quirks)


@pytest.mark.heavy
@pytest.mark.parametrize("deaf_s", [3.5e-3, 30e-3])
def test_random_spells_of_deafness_make_no_phantom(lab, deaf_s):
    bench, array = started(lab)
    give(bench, deaf_share=0.25e-3 / deaf_s, deaf_s=deaf_s, holds_s=1)
    assert {read.epc for _ in range(3) for read in bench.read(array)} == EXPECTED[0]


@pytest.mark.parametrize("polls", [3, *(pytest.param(n, marks=pytest.mark.heavy) for n in (1, 5))])
def test_a_tag_that_is_always_deaf_from_its_select_into_a_later_poll_makes_no_phantom(
    lab, monkeypatch, polls
):
    hear = TagChip.hear

    def deaf_once_selected(tag, frame, offset_s=0.0):
        was_a = tag._flags[0]
        answer = hear(tag, frame, offset_s)
        if was_a and not tag._flags[0]:
            tag._deaf_until_s = frame.end_s + offset_s + polls * poll_s - 0.2e-3
        return answer

    bench, array = started(lab, context={"tags": tuple(TAGS)}, tags=TAGS[:1])
    poller = array._session.reader._poller
    poll_s = poller.script_s(poller.poll(TAGS[1].epc))
    monkeypatch.setattr(TagChip, "hear", deaf_once_selected)
    answers = []
    monkeypatch.setattr(
        RollCall,
        "_answered",
        lambda *call, answered=RollCall._answered: answers.append(call[1]) or answered(*call),
    )
    with suppress(DeviceError):
        assert not bench.read(array)
    assert TAGS[polls].epc in answers


def test_a_whole_word_tag_is_read_when_listed_and_named_by_a_search(lab):
    bench, array = started(lab)
    give(bench, whole_words=True)
    assert sweep(bench, array) == EXPECTED
    bench, array = started(lab, context={"tags": ()}, tags=TAGS[:1])
    give(bench, whole_words=True)
    with pytest.raises(DeviceError, match="whole words"):
        bench.read(array)


def test_a_tag_that_falls_silent_for_good_is_reported(lab, caplog):
    bench, array = started(lab, tags=TAGS[:2])
    bench.air.on_air._tags[0].quirks = Quirks(last_answer=2)
    sweep(bench, array)
    bench.read(array, duration_s=0.1)
    assert f"{TAGS[0].epc} answered strongly and then fell silent" in caplog.text


@pytest.mark.parametrize("listed", [True, pytest.param(False, marks=pytest.mark.heavy)])
def test_a_prefix_keeps_other_tags_out(lab, listed):
    tags = [*BROADSIDE[:2], Tag("30000001", (3.1, 0.1, 0))]
    bench, array = started(lab, context={"tags": tuple(tags) * listed}, tags=tags)
    reads = bench.read(array, singulation=Singulation(epc_prefix="E28"))
    assert {read.epc for read in reads} == {tag.epc for tag in BROADSIDE[:2]}


@pytest.mark.parametrize("asked", [{"session": 2}, {"target": "B"}])
def test_sessions_are_refused(lab, asked):
    with pytest.raises(InputError, match="never acknowledges"):
        started(lab, context={"singulation": Singulation(**asked)})


def test_the_readers_own_sinr_decides_what_counts(lab):
    def count(**reader):
        bench, array = started(lab.changed(reader=reader), tags=TAGS[:1], isolation_db=50)
        array.upload(Beams(BEAMS.sensing, 0.012 + 0 * BEAMS.comm), 915e6)  # 26 dB under.
        return len(bench.read(array))

    assert count(min_sinr_db=25)
    assert not count(min_sinr_db=27)


def test_a_frequency_offset_is_named_and_its_capture_recorded(lab, tmp_path):
    bench, array = started(lab, context={"record_folder": tmp_path})
    array.radio.drift_hz = 300
    with pytest.raises(DeviceError, match=r"frequency offset.*selftest"):
        bench.read(array)
    assert (tmp_path / "dwell-000000-000.sigmf-meta").exists()


@pytest.mark.parametrize("offset_hz", [8, 2000, pytest.param(50e3, marks=pytest.mark.heavy)])
def test_an_offset_between_boards_is_not_called_dropped_samples(lab, caplog, offset_hz):
    bench, array = started(lab, context={"tags": (*TAGS, *(Tag(f"{n:08X}") for n in range(12)))})
    air, faults = bench.air, Faults(4, frequency_offset_hz=offset_hz)
    send, at_array = air.send, air.at_array

    def sent(signal, at_s):
        faults.transmitted(signal.samples, at_s, signal.rate_hz)
        send(signal, at_s)

    air.send = sent
    air.at_array = lambda span, *rest: faults.received(at_array(span, *rest), span.start_s, rest[0])
    try:
        bench.read(array)
    except DeviceError as error:
        assert "frequency offset" in str(error)
    else:
        assert "frequency offset" in caplog.text
    assert "were dropped" not in caplog.text
