"""Real drivers against their emulators, with the limits measured on the emulated air."""

import numpy as np
import pytest

from air_meter import analyser_dbm, metered
from lab import steered, tags_at, write_toml
from metered_device import conducted_dbm, eirp_dbm, longest_stretch_s, most_on_a_channel_s
from reader_ctl import DeviceError, InputError, campaign, load_scenario, sound
from reader_ctl.control.rig.emulation import Emulation

LAB = load_scenario("lab-915")
TAGS = tags_at((2, 85))
FCC, ETSI = {"region": "fcc-902"}, {"region": "etsi-866"}
US_MHZ = (902.75 + np.arange(50) / 2).tolist()
EU_MHZ = [865.7, 866.3, 866.9, 867.5]
# The law, written out anew: band in MHz, and conducted power and EIRP in dBm.
LAW = {
    "fcc-902": ((902, 928), 30, 36),
    "etsi-866": ((865.6, 867.6), 99, 35.15),
    "shielded": ((0, 1e4), 99, 99),
}


def attempt(folder, kind, book, limits, reader=(), emulation=(), **plan):
    """What the meter saw, and what ended the run early, if anything did."""
    book.save(folder / "b.json", force=True)
    (folder / "t.csv").write_text(f"epc,range_m,angle_deg\n{TAGS[0].epc},2,85\n")
    files = {"codebook": "b.json", "rig": "rig.toml", "tags": "t.csv", "reconnect_s": 0}
    path, error = write_toml(folder / "plan.toml", **files, **plan), None
    with metered(kind, Emulation(book.scenario, TAGS, **dict(emulation))) as meter:
        meter.tables.get("reader", {}).update(reader)
        write_toml(folder / "rig.toml", emulated=True, **meter.tables | {"limits": limits})
        try:
            campaign(path, folder / "run.db", transmit=True, force=True)
        except (InputError, DeviceError) as raised:
            error = raised
    return meter, error


def check_the_air(meter, limits, array, planned_hops=False):
    bursts, region = meter.bursts, limits["region"]
    (low, high), max_dbm, max_eirp_dbm = LAW[region]
    assert (
        max(map(conducted_dbm, bursts)) < min(max_dbm, limits.get("max_conducted_dbm", 99)) + 0.06
    )
    if region == "fcc-902":
        assert meter.peak_w < 10 ** ((max_dbm + 0.06) / 10 - 3)
    strongest_dbm = max(eirp_dbm(burst, array) for burst in bursts)
    assert strongest_dbm < min(max_eirp_dbm, limits.get("max_eirp_dbm", 99)) + 0.06

    width_hz = 1e3 * limits.get("bandwidth_khz", 25)
    for samples, rate_hz in meter.signals:
        offsets_hz, dbm = analyser_dbm(samples, rate_hz, 5e3)
        within_20_db = (dbm > dbm.max(axis=1, keepdims=True) - 20).any(axis=0)
        width_hz = max(width_hz, 2 * np.abs(offsets_hz[within_20_db]).max())
        if region == "etsi-866":
            offsets_hz, dbm = analyser_dbm(samples, rate_hz, 1e3)
            mask_dbm = np.interp(abs(offsets_hz), [1e5, 2e5, 4e5, 4.01e5], [33, -36, -36, -46])
            assert (dbm + array.element_gain_dbi - 2.15 <= mask_dbm).all()
    assert width_hz <= {"fcc-902": 500e3, "etsi-866": 200e3}.get(region, np.inf)

    used_mhz = np.unique([hz for burst in bursts for hz in burst.frequencies_hz]) / 1e6
    own_low, own_high = limits.get("band_mhz", (low, high))
    assert max(low, own_low) <= used_mhz[0] - width_hz / 2e6
    assert used_mhz[-1] + width_hz / 2e6 <= min(high, own_high)
    if region == "etsi-866":
        assert set(used_mhz.round(3)) <= set(EU_MHZ)
        assert longest_stretch_s(0.1, bursts) <= 4
    if planned_hops:
        assert len(used_mhz) >= 50
        assert np.diff(used_mhz).min() * 1e6 >= width_hz - 1
        assert most_on_a_channel_s(20, width_hz, bursts) <= 0.4
        assert (
            abs(np.corrcoef([b.frequencies_hz[0] for b in bursts], range(len(bursts)))[0, 1]) < 0.6
        )


def random_case(rng, rig, region):
    """Near the limits, on either side of each."""

    def pick(*options):
        return options[rng.integers(len(options))]

    is_sdr, is_ports = rig == "fmcomms5", rig == "ports"
    kind = pick("llrp", "mercury") if is_ports else rig
    mhz = pick(*EU_MHZ) if region == "etsi-866" else pick(915, 915, 904, 926.1)
    limits = {"region": region}
    if region == "shielded" or rng.random() < 0.4:
        limits |= {"max_conducted_dbm": rng.uniform(23, 28), "max_eirp_dbm": rng.uniform(30, 36)}
    if rng.random() < 0.25:
        limits["band_mhz"] = [mhz - pick(0.3, 1, 25), mhz + pick(0.3, 1, 25)]
    eirp_dbm = min(LAW[region][2], limits.get("max_eirp_dbm", 99)) + pick(-2, 0, 0, 0, 0.5)
    array = {"frequency_mhz": mhz, "element_gain_dbi": pick(3, 6), "max_eirp_dbm": eirp_dbm}
    array["power_dbm"] = limits.get("max_conducted_dbm", 30) + pick(0, 0, 0, 0.5)
    gain_db = 0 if is_ports else pick(0, 0.3, 1)
    scenario = LAB.changed(array=array, errors={"gain_db": gain_db, "phase_deg": 2})
    if not is_sdr or rng.random() < 0.3:
        scenario = scenario.changed(users=[])
    book = steered(scenario, angles_deg=rng.uniform(55, 110, pick(1, 2)))

    emulation = {"seed": int(rng.integers(1000))}
    unknown = {"room": {"errors": {"gain_db": gain_db, "phase_deg": pick(2, 60)}}}
    emulation |= {"ports": book} if is_ports else unknown
    hops = mhz > 900 if kind == "llrp" else not is_sdr and mhz > 900 and rng.random() < 0.5
    reader = {"hop": bool(hops)} if kind in ("mercury", "m100") else {}
    plan = {"dwell_ms": 20, "shuffle": bool(rng.random() < 0.9), "seed": emulation["seed"]}
    if region == "fcc-902" and (not hops or rng.random() < 0.15):
        step_mhz, count = pick(0.1, 0.25, 0.5, 0.5), pick(49, 50, 50, 50, 50)
        plan["frequencies_mhz"] = (pick(902.6, 902.75) + step_mhz * np.arange(count)).tolist()
        limits |= {} if is_sdr else {"bandwidth_khz": pick(100, 250)}
    elif region == "etsi-866":
        plan |= pick({"frequencies_mhz": EU_MHZ}, {"dwell_ms": 1500 / len(book), "sweeps": 3}, {})
    else:
        plan |= {"dwell_ms": 250, "power_offsets_db": [0, -1]}
    if is_sdr and scenario.users and rng.random() < 0.3:
        plan["track_users"] = True
    return (kind, book, limits, reader, emulation), plan, region == "fcc-902" and not hops


@pytest.mark.heavy
@pytest.mark.parametrize("region", LAW)
@pytest.mark.parametrize("rig", ["llrp", "mercury", "m100", "ports", "fmcomms5"])
def test_whatever_is_accepted_stays_within_the_limits(request, tmp_path, rig, region):
    if rig == "fmcomms5":
        request.getfixturevalue("libiio")
    rng, accepted = np.random.default_rng([*map(ord, rig + region)]), 0
    for _ in range(20):
        case, plan, planned_hops = random_case(rng, rig, region)
        _, book, limits, *_ = case
        meter, error = attempt(tmp_path, *case, **plan)
        if isinstance(error, InputError):
            assert not meter.bursts, error
            continue
        # On a loaded host a dwell may be broken off, which is lawful too.
        assert error is None or "over" in str(error), error
        check_the_air(meter, limits, book.scenario.array, planned_hops and not error)
        if (accepted := accepted + 1) == 2:
            return
    pytest.fail(f"only {accepted} of 20 cases were accepted")


@pytest.mark.parametrize(("kind", "step_khz"), [("mercury", 100), ("m100", 250)])
def test_hops_finer_than_a_readers_channels_are_refused(tmp_path, kind, step_khz):
    hops = {"frequencies_mhz": (910 + step_khz / 1e3 * np.arange(50)).tolist(), "shuffle": True}
    limits = FCC | {"bandwidth_khz": step_khz}
    meter, error = attempt(tmp_path, kind, steered(LAB, 1), limits, **hops)
    assert "nearest channel to both" in str(error)
    assert not meter.bursts


@pytest.mark.heavy
def test_an_sdr_sounds_tracks_and_rests_at_europes_limit(libiio, tmp_path):
    scenario = LAB.changed(array={"frequency_mhz": 866.3, "power_dbm": 30, "max_eirp_dbm": 35.15})
    book, plan = steered(scenario, 2), {"track_users": True, "dwell_ms": 1200}
    # The slower the host, the more gaps it leaves, and the longer the bursts take to add up.
    for sweeps in (5, 10, 20):
        meter, error = attempt(tmp_path, "fmcomms5", book, ETSI, sweeps=sweeps, **plan)
        assert error is None
        check_the_air(meter, ETSI, scenario.array)
        if (on_air_s := sum(burst.end_s - burst.start_s for burst in meter.bursts)) > 4:
            break
    assert on_air_s > 4


@pytest.mark.heavy
def test_a_slow_probe_beside_a_reader_still_sounds(libiio, tmp_path):
    with metered("mercury", Emulation(LAB, TAGS, comm=True)) as meter:
        rig = write_toml(tmp_path / "rig.toml", emulated=True, **meter.tables)
        assert sound(LAB, rig=rig, transmit=True).error_db[0] < -20
