"""Each case is refused before anything radiates, or the metered air shows it within the limits."""

import numpy as np
import pytest

from lab import steered, tags_at, write_toml
from metered_device import (
    AIR,
    Metered,
    conducted_dbm,
    eirp_dbm,
    longest_stretch_s,
    most_on_a_channel_s,
)
from reader_ctl import DeviceError, InputError, ReaderCtlError, calibrate, campaign, load_scenario
from reader_ctl.analysis.calibration.result import Calibration
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.devices import Context
from reader_ctl.control.regulation.channels import check_hop_sequence
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import at_full_power
from reader_ctl.runs.run import load_run

LAB = load_scenario("lab-915").changed(
    array={"pattern": "isotropic", "element_gain_dbi": 3, "power_dbm": 24},
    errors={"gain_db": 0, "phase_deg": 0},
)
US_MHZ = (902.75 + 0.5 * np.arange(50)).tolist()
FCC = {"region": "fcc-902"}
SHIELDED = {"region": "shielded", "max_conducted_dbm": 40}


@pytest.fixture(autouse=True)
def metered(monkeypatch):
    monkeypatch.setattr("reader_ctl.control.rig.file.load_plugin", lambda kind, name: Metered)


def rig_file(folder, limits, comm=None, **settings):
    tables = {"limits": limits, "front_end": {"driver": "metered", **settings}}
    return write_toml(folder / "rig.toml", **tables, **({"comm": comm} if comm else {}))


def run(folder, limits, device=None, books=None, **plan):
    names = []
    for number, book in enumerate(books or [steered(LAB, 2)]):
        names.append(f"{number}.json")
        book.save(folder / names[-1], force=True)
    (folder / "tags.csv").write_text("epc\nE280\n")
    rig_file(folder, limits, **(device or {}))
    files = {"codebook": names, "rig": "rig.toml", "tags": "tags.csv", "reconnect_s": 0}
    path = write_toml(folder / "plan.toml", **files, **plan)
    return campaign(path, folder / "run.db", transmit=True, force=True)


def prepared(folder, limits, **settings):
    rig = load_rig(rig_file(folder, limits, **settings), transmit=True)
    rig.prepare(Context(LAB, tags_at((2, 90))))
    return rig


def hops(frequencies_mhz, **keys):
    return {"frequencies_mhz": list(frequencies_mhz), "shuffle": True, "dwell_ms": 20} | keys


HOPPER, SILENT_HOPPER = {"hop_mhz": US_MHZ}, {"hop_mhz": US_MHZ, "states_channels": False}
NARROW = SHIELDED | {"band_mhz": [914, 916]}
ZIGZAG = [US_MHZ[i // 2 if i % 2 else 49 - i // 2] for i in range(50)]
REFUSED = {
    "hops out of the band": (NARROW, HOPPER, {}, "902.75 MHz is outside.* 914 to 916"),
    "may hop out of it": (NARROW, SILENT_HOPPER, {}, "doesn't say where"),
    "is said to": (NARROW | {"reader_channels_mhz": [915, 917]}, SILENT_HOPPER, {}, "917 MHz is"),
    "hops over too few": (FCC, {"hop_mhz": US_MHZ[:20]}, {}, "the reader uses 20 channels"),
    "frequencies for a hopper": (FCC, HOPPER, hops([910, 920]), "picks its own"),
    "even one, even shielded": (SHIELDED, SILENT_HOPPER, hops([910]), "picks its own"),
    "on the edge": (FCC, {}, hops(902 + 1e-6 * np.arange(50)), "0 kHz from the edge"),
    "near it": (FCC, {"bandwidth_khz": 300}, hops([*US_MHZ, 927.9]), "100 kHz from.* needs 150"),
    "1 Hz apart": (FCC, {}, hops(915 + 1e-6 * np.arange(50)), "0.001 kHz apart"),
    "overlapping": (FCC, {"bandwidth_khz": 200}, hops(910 + np.arange(50) / 10), "more: 200 kHz"),
    "in order": (FCC, {}, hops(US_MHZ, shuffle=False), "pseudo-random"),
    "in strides": (
        FCC,
        {},
        hops(np.take(US_MHZ, 7 * np.arange(50) % 50), shuffle=False),
        "regular",
    ),
    "in a zigzag": (FCC, {}, hops(ZIGZAG, shuffle=False), "regular"),
    "no time to mute": (FCC, {}, hops(US_MHZ, dwell_ms=200), "0.40 s on .* on switching"),
    "too wide": (FCC, {"bandwidth_khz": 810}, hops(US_MHZ), "810 kHz.* allows 500"),
    "calibrates": (FCC, {}, hops(US_MHZ, calibration_tags="near.csv"), "calibration stays on one"),
    "a fixed radio beside": (FCC, HOPPER | {"comm": {"driver": "metered"}}, {}, "users' radio"),
    "more than it was asked": (FCC, HOPPER | {"boost_db": 7}, {}, "31.00 dBm conducted"),
    "two on one channel": (
        SHIELDED,
        {"tunable_mhz": US_MHZ},
        hops([910.1, 910.3]),
        "both 910.1 and 910.3 MHz is 910.25",
    ),
    "tuned onto the edge": (
        SHIELDED | {"band_mhz": [914, 916], "bandwidth_khz": 100},
        {"tunable_mhz": [915, 916]},
        hops([915.9]),
        "916 MHz is 0 kHz from the edge",
    ),
    "too few ports": (SHIELDED, {"antennas": [1]}, {}, "2 codewords.* 1 ports"),
    "no switch": (SHIELDED, {"antennas": [1, 2], "switches": False}, {}, "can switch"),
}


@pytest.mark.parametrize(("limits", "device", "plan", "cause"), REFUSED.values(), ids=REFUSED)
def test_an_unlawful_plan_never_radiates(tmp_path, limits, device, plan, cause):
    (tmp_path / "near.csv").write_text("epc,range_m,angle_deg\nE280,2,90\n")
    with pytest.raises(InputError, match=cause):
        run(tmp_path, limits, device, **plan)
    assert not AIR


def test_2400_mhz_needs_hopping_too_and_fewer_channels_at_low_power(tmp_path):
    books = [steered(LAB.changed(array={"frequency_mhz": 2440, "power_dbm": 20}), 2)]
    law, fifteen = {"region": "fcc-2400"}, hops(range(2430, 2445))
    for plan in ({}, fifteen):
        with pytest.raises(InputError, match=r"hopping over 75 channels \(15 with"):
            run(tmp_path, law, books=books, **plan)
    assert run(tmp_path, law | {"max_conducted_dbm": 20.9}, books=books, **fifteen).dwells == 30


def test_channels_are_used_equally_and_shuffles_pass(tmp_path):
    limits, rng = prepared(tmp_path, FCC).parts.limits, np.random.default_rng(0)
    for count in (15, 50, 75) * 100:
        check_hop_sequence(limits, [(mhz, 4) for mhz in rng.permutation(count)])
    with pytest.raises(InputError, match="used equally"):
        check_hop_sequence(limits, [(mhz, 4) for mhz in [*rng.permutation(50), 7]])


def test_eirp_is_checked_on_each_channel_of_a_hopping_reader(tmp_path):
    # Squinted beyond endfire: the lobe comes into view only as the frequency rises.
    scenario = LAB.changed(array={"spacing_wavelengths": 0.25}, users=[])
    weights = np.exp(1j * np.radians(135) * np.arange(4))[None]
    beams = at_full_power(scenario.array, Beams(weights, np.zeros((1, 0, 4))))
    books = [Codebook(scenario, beams, "squint")]
    run(tmp_path, SHIELDED, books=books)
    limits = SHIELDED | {"max_eirp_dbm": eirp_dbm(AIR[0], scenario.array) + 0.05}
    run(tmp_path, limits, HOPPER | {"antennas": [1]}, books)  # A port, whose phases are known.
    assert -0.05 < eirp_dbm(AIR[0], scenario.array) - limits["max_eirp_dbm"] < 1e-3


@pytest.mark.parametrize(("device", "plan"), [(HOPPER, {}), ({}, hops(US_MHZ))])
def test_a_codebook_designed_at_the_limit_runs_on_every_channel(tmp_path, device, plan):
    scenario = LAB.changed(array={"power_dbm": 30, "max_eirp_dbm": 36}, users=[])
    book = steered(scenario, angles_deg=[10, 77])
    run(tmp_path, FCC, device, [book], **plan)
    assert 35.8 < max(eirp_dbm(burst, scenario.array) for burst in AIR) < 36 + 1e-6
    with pytest.raises(InputError, match=r"36\.1\d dBm EIRP"):
        run(tmp_path, FCC, device, [book], power_offsets_db=0.1, **plan)


def test_a_beam_that_is_turned_down_for_its_width_is_told_so(tmp_path, caplog):
    scenario = LAB.changed(array={"frequency_mhz": 866.3, "power_dbm": 26}, users=[])
    weights = np.array([[0, 1, 0, 0]], complex)
    beams = at_full_power(scenario.array, Beams(weights, np.zeros((1, 0, 4))))
    scenario = scenario.changed(errors={"gain_db": 1})
    run(tmp_path, {"region": "etsi-866"}, books=[Codebook(scenario, beams, "wide")])
    assert "on beamwidth and power" in caplog.text


def test_a_reader_that_reports_a_forbidden_channel_is_stopped(tmp_path):
    with pytest.raises(InputError, match=r"forbidden channel: 902\.75"):
        run(tmp_path, NARROW | {"reader_channels_mhz": [915]}, SILENT_HOPPER)
    assert len(AIR) == 1
    assert AIR[0].end_s < np.inf


def test_a_read_on_another_port_fails_the_dwell(tmp_path):
    assert run(tmp_path, SHIELDED, {"antennas": [3, 1]}).reads == 2
    with pytest.raises(DeviceError, match=r"told to use antenna 1.* on antenna 3"):
        run(tmp_path, SHIELDED, {"antennas": [3, 1], "stuck_on_antenna": 3})


@pytest.mark.parametrize("seed", range(3))
def test_calibration_beams_keep_the_limit_whatever_the_errors(tmp_path, seed):
    rng = np.random.default_rng(seed)
    errors = {"gain_db": rng.normal(0, 1.5, 4).tolist(), "phase_deg": rng.normal(0, 90, 4).tolist()}
    scenario = LAB.changed(array={"power_dbm": 30})
    rig = rig_file(tmp_path, SHIELDED | {"max_eirp_dbm": 33}, **errors)
    with pytest.raises(ReaderCtlError):  # The meter has no tags to calibrate with.
        calibrate(scenario, tags_at((2, 50), (2, 120)), rig=rig, dwells=100, transmit=True)
    assert len(AIR) == 100
    assert 28 < max(eirp_dbm(burst, scenario.array) for burst in AIR) <= 33


def test_a_calibration_buys_power_as_far_as_its_errors_allow(tmp_path):
    true = {"gain_db": [2, 1, 3, 2], "phase_deg": [0, 70, -40, 20]}
    limits, peaks = SHIELDED | {"max_eirp_dbm": 33}, []
    for error_db in (0.05, 0.5):
        stated = {"gain_error_db": [error_db] * 4, "phase_error_deg": [1] * 4}
        low = np.subtract(true["gain_db"], error_db).tolist()
        found = Calibration(frequency_mhz=915, gain_db=low, phase_deg=true["phase_deg"], **stated)
        found.save(tmp_path / "c.json", force=True)
        books = [steered(LAB.changed(array={"power_dbm": 30, "max_eirp_dbm": 33}), 4)]
        run(tmp_path, limits, true, books, calibration="c.json", power_offsets_db=[0, -0.1])
        peaks.append([eirp_dbm(burst, LAB.array) for burst in AIR])
    assert 32.8 < max(peaks[0]) <= 33
    assert max(peaks[1]) < max(peaks[0])
    np.testing.assert_allclose(np.subtract(peaks[1][:4], peaks[1][4:]), 0.1, atol=1e-6)


@pytest.mark.parametrize("second", [False, True])
def test_a_sweep_sends_what_predict_scores(tmp_path, caplog, second):
    strong = steered(LAB.changed(array={"power_dbm": 30}), 2)
    books = [steered(LAB, 2), strong] if second else [Codebook(LAB, strong.beams, "edited")]
    run(tmp_path, SHIELDED, books=books)
    np.testing.assert_allclose([conducted_dbm(burst) for burst in AIR], 24)
    assert load_run(tmp_path / "run.db").dwells.power_dbm.max() < 24
    assert "6.00 dB over the scenario's power limits" in caplog.text


def test_the_rig_itself_refuses_to_stay_on_a_channel(tmp_path):
    rig, beams = prepared(tmp_path, FCC), steered(LAB, 2).beams
    rig.upload(beams, 915e6)
    with pytest.raises(InputError, match="a sounding stays on one frequency"):
        rig.dwell(0, 0, 0.002, sounding=True)
    rig.dwell(0, 0, 0.3)
    rig.upload(beams, 915e6 + 1)
    with pytest.raises(InputError, match=r"0\.60 s on 915 MHz"):
        rig.dwell(1, 0, 0.3)
    with pytest.raises(InputError, match="keeps returning"):
        for number in range(9):
            rig.parts.reader.clock.sleep(20)
            rig.dwell(number, 0, 0.3)
    with pytest.raises(InputError, match="edge of the band"):
        rig.upload(beams, 902e6)


def test_a_channel_that_an_overrun_used_up_can_be_waited_for(tmp_path):
    rig = prepared(tmp_path, FCC, latency_s=0.3)
    rig.upload(steered(LAB, 2).beams, 915e6)
    rig.dwell(0, 0, 0.05)
    with pytest.raises(DeviceError, match="free again in 20 s"):
        rig.dwell(1, 1, 0.05)
    rig.parts.reader.clock.sleep(20)
    rig.dwell(1, 1, 0.05)
    assert most_on_a_channel_s(20, 25e3) <= 0.4


def test_many_short_sounding_dwells_get_their_rests(tmp_path):
    rig = prepared(tmp_path, {"region": "etsi-866"})
    rig.upload(steered(LAB, 2).beams.scaled(0.1), 866.3e6)
    for number in range(2500):
        rig.dwell(number, number % 2, 0.002, sounding=True)
    assert 3 < longest_stretch_s(0.1) <= 4


# The law, written out anew: band, conducted and EIRP in dBm, and the hopping rule.
LAW = {
    "fcc-902": ((902, 928), 30, 36, (50, 20)),
    "fcc-2400": ((2400, 2483.5), 30, np.inf, (75, 30)),
    "etsi-866": ((865.6, 867.6), np.inf, 35.15, None),
    "shielded": ((0, np.inf), np.inf, np.inf, None),
}
EU_MHZ = [865.7, 866.3, 866.9, 867.5]


def random_case(rng, region):
    """Near the limits, on either side of each."""

    def pick(*options):
        return options[rng.integers(len(options))]

    design_mhz = {"fcc-2400": 2440, "etsi-866": pick(*EU_MHZ)}.get(region, 915)
    limits = {"region": region}
    if region == "shielded" or rng.random() < 0.3:
        limits |= {"max_conducted_dbm": rng.uniform(24, 32), "max_eirp_dbm": rng.uniform(30, 38)}
    if rng.random() < 0.2:
        limits["band_mhz"] = [design_mhz - pick(0.05, 1, 13), design_mhz + pick(0.05, 1, 13)]
    gain_db = pick(0, 0.3, 1)
    array = {"frequency_mhz": design_mhz, "power_dbm": 31, "element_gain_dbi": pick(0, 3, 6)}
    array |= {"spacing_wavelengths": pick(0.3, 0.5, 0.8)}
    scenario = LAB.changed(array=array, errors={"gain_db": gain_db})
    book = steered(scenario, 2)
    scattered = book.beams.through(np.exp(1j * pick(0, 2) * rng.standard_normal(4)))
    cap_w = min(
        10 ** (min(LAW[region][1], limits.get("max_conducted_dbm", 31)) / 10 - 3),
        10
        ** (
            (min(LAW[region][2], limits.get("max_eirp_dbm", 99)) - array["element_gain_dbi"]) / 10
            - 3.5
        ),
    )
    book = Codebook(scenario, scattered.scaled(cap_w / 1.259 * rng.uniform(0.5, 1.1)), "random")

    errors = rng.standard_normal((2, 4)).clip(-1.5, 1.5)
    device = {"gain_db": errors[0] * gain_db, "phase_deg": rng.uniform(-180, 180, 4)}
    plan = {
        "dwell_ms": pick(20, 20, 150, 170, 190, 1500 if region == "etsi-866" else 80),
        "sweeps": pick(1, 1, 2),
        "seed": int(rng.integers(99)),
    }
    calibration = None
    if rng.random() < 0.4:
        device["gain_db"] = rng.normal(1, 2, 4)
        calibration = Calibration(
            frequency_mhz=design_mhz,
            gain_db=device["gain_db"] + 0.3 * errors[0],
            phase_deg=device["phase_deg"] + 5 * errors[1],
            gain_error_db=[0.3] * 4,
            phase_error_deg=[5] * 4,
        )
        plan["calibration"] = "c.json"
    device = {key: values.tolist() for key, values in device.items()}
    device |= {"latency_s": pick(0, 0.004), "bandwidth_khz": pick(100, 100, 190, 190, 450, 600)}
    count = LAW[region][3][0] - pick(0, 0, 0, 1) if LAW[region][3] else pick(1, 4)
    first_mhz, step_mhz = (
        pick(902.05, 902.75, 903) + 1500 * (design_mhz > 1e3),
        pick(0.1, 0.5, 0.5, 0.5),
    )
    channels = EU_MHZ if region == "etsi-866" else first_mhz + step_mhz * np.arange(count)
    if rng.random() < 0.3:
        device["hop_mhz"] = list(map(float, channels))
    else:
        plan |= {"frequencies_mhz": list(map(float, channels)), "shuffle": rng.random() < 0.85}
    return limits, device, book, plan, calibration


def check_the_air(limits, device, array):
    (low, high), max_dbm, max_eirp_dbm, hopping = LAW[limits["region"]]
    own_low, own_high = limits.get("band_mhz", (low, high))
    half_mhz = device["bandwidth_khz"] / 2e3 - 1e-6
    used_mhz = np.unique([hz for burst in AIR for hz in burst.frequencies_hz]) / 1e6
    assert max(low, own_low) <= used_mhz[0] - half_mhz
    assert used_mhz[-1] + half_mhz <= min(high, own_high)
    for burst in AIR:
        assert conducted_dbm(burst) <= min(max_dbm, limits.get("max_conducted_dbm", 99)) + 1e-6
        assert eirp_dbm(burst, array) <= min(max_eirp_dbm, limits.get("max_eirp_dbm", 99)) + 0.03
        if limits["region"] == "fcc-2400":
            gain_dbi = eirp_dbm(burst, array) - conducted_dbm(burst)
            assert conducted_dbm(burst) <= 30 - (gain_dbi - 6) / 3 + 0.01
    if limits["region"] == "etsi-866":
        assert longest_stretch_s(0.1) <= 4
        assert device["bandwidth_khz"] <= 200
    if hopping:
        assert len(used_mhz) >= hopping[0]
        assert np.diff(used_mhz).min() >= 2 * half_mhz
        if "hop_mhz" not in device:
            assert most_on_a_channel_s(hopping[1], 2e6 * half_mhz) <= 0.4 + 1e-4
            assert abs(np.corrcoef([b.frequencies_hz[0] for b in AIR], range(len(AIR)))[0, 1]) < 0.6


@pytest.mark.parametrize("cases", [24, pytest.param(120, marks=pytest.mark.heavy)])
def test_whatever_is_accepted_stays_within_the_limits_on_the_air(tmp_path, cases):
    rng, accepted = np.random.default_rng(cases), []
    for region in [*LAW] * (cases // len(LAW)):
        limits, device, book, plan, calibration = random_case(rng, region)
        if calibration:
            calibration.save(tmp_path / "c.json", force=True)
        AIR.clear()
        try:
            run(tmp_path, limits, device, [book], **plan)
        except InputError:
            assert not AIR
            continue
        check_the_air(limits, device, book.scenario.array)
        accepted.append(limits["region"])
    assert len(accepted) > cases / 5
    assert set(accepted) == set(LAW)
