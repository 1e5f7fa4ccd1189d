"""`selftest` on the emulated radios, and its analysis on benches that they can't be."""

import json
import zipfile

import numpy as np
import pytest
import tomli_w

from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.control.selftest.bench import Evidence
from reader_ctl_drivers.sdr.selftest.stimulus import SLOT_S, stimulus
from reader_ctl_drivers.sdr.selftest.verdict import judge

RATE_HZ, MARGIN = 500e3, 250
STEPS = ("first", *["repeat"] * 4, "long", "reopening", "reopening", "retune")
LOOPBACK = 0.3 * np.diag(np.exp(1j * np.arange(3)))
LEAKAGE = 0.3 * np.exp(2j * np.pi * np.random.default_rng(0).random((3, 3)))


def judged(paths=LEAKAGE, sent=lambda x, *_: x, heard=lambda y, *_: y, declared=False, late_s=0):
    """Both functions are given the samples, their times and the burst's number."""
    rng = np.random.default_rng(1)

    def noise(count):
        return 3e-4 + 1e-4 * rng.standard_normal((len(paths), count, 2)) @ [1, 1j]

    settings = {"tx_full_scale_dbm": 30, "rx_full_scale_dbm": 20, "rx_gain_db": 20}
    values = {"rate_hz": RATE_HZ, "lo_offset_hz": 0, "rx_gain_range_db": [0, 70], "bursts": []}
    evidence = Evidence(values | {"settings": settings | {"phase_repeats": not declared}})
    evidence.samples["muted"] = noise(2000)
    for n, step in enumerate(STEPS):
        slot_s = 8e-3 if step == "long" else SLOT_S
        x = np.pad(0.1 * stimulus(len(paths), slot_s, RATE_HZ), ((0, 0), (MARGIN, MARGIN)))
        times_s = n / 10 + np.arange(x.shape[1]) / RATE_HZ
        y = evidence.samples[str(n)] = heard(paths @ sent(x, times_s, n), times_s, n) + noise(
            len(x.T)
        )
        values["bursts"].append({
            "name": str(n), "step": step, "slot_s": slot_s, "amplitude": 0.1, "tx_gain_db": 0,
            "back_off_db": 10, "new_phases_declared": declared and n > 5, "start_s": n / 10,
            "peak_dbfs": 20 * np.log10(abs(y).max()), "margin_s": None, "round_trip_s": 0.02,
            "capture_delay_s": 0.01 + late_s * (n % 3 == 1),
        })  # fmt: skip
    return judge(evidence)


def on_element(element, change):
    def changed(samples, times_s, n):
        samples = samples.astype(complex)
        samples[element] = change(samples[element], times_s, n)
        return samples

    return changed


def turning(hz):
    return on_element(2, lambda x, times_s, _: x * np.exp(2j * np.pi * hz * times_s))


def fading(y, times_s, _):
    return y - np.cumsum(y, axis=1) / (0.03 * RATE_HZ)


def dropping(y, _, n):
    return np.pad(np.delete(y, np.s_[2300:2303], 1), ((0, 0), (0, 3))) if n % 4 == 3 else y


JUMPING = on_element(1, lambda x, _, n: x * 1j ** max(n - 5, 0))


@pytest.mark.parametrize(
    "paths", [LEAKAGE, pytest.param(LOOPBACK, marks=pytest.mark.heavy)], ids=["leakage", "loopback"]
)
@pytest.mark.parametrize(
    ("bench", "expected"),
    [
        ({}, []),
        ({"sent": JUMPING}, [("phase_jumps", 1)]),
        ({"sent": JUMPING, "declared": True}, []),
        ({"sent": turning(0.2)}, [("frequency_offset", None)]),
        ({"sent": turning(-36e3)}, [("frequency_offset", None)]),
        ({"sent": on_element(0, lambda x, *_: x + 0.01)}, [("lo_leakage", 0)]),
        ({"sent": on_element(0, lambda x, *_: np.roll(x, 1))}, [("channel_delay", None)]),
        ({"heard": fading}, [("dc_correction", None)]),
        ({"heard": dropping}, [("dropped_samples", None)]),
        ({"heard": lambda y, *_: 0 * y}, [("no_leakage", None)]),
        ({"heard": lambda y, *_: 40 * y}, [("clipping", None)]),
        ({"late_s": 0.4}, [("stall", None)]),
    ],
)
def test_each_fault_is_named_and_no_other(paths, bench, expected):
    assert [(fault.kind, fault.element) for fault in judged(paths, **bench).faults] == expected


def test_the_paths_are_measured_and_settings_proposed():
    verdict = judged(LEAKAGE * [0.1, 0.001, 0.1], declared=True)
    assert [(fault.kind, fault.element) for fault in verdict.faults] == [("dead_tx", 1)]
    assert np.array(verdict.figures["isolation_db"])[:, 0] == pytest.approx(60.46, abs=0.1)
    phases = np.exp(1j * np.radians(verdict.figures["phase_deg"]))[:, [0, 2]] / LEAKAGE[:, [0, 2]]
    assert np.angle(phases / phases[0, 0], deg=True) == pytest.approx(0, abs=1)
    assert verdict.settings == {"rx_gain_db": 20 + 30}
    assert judged(declared=True).settings["phase_repeats"] is True


def test_lo_leakage_hides_no_dead_transmitter():
    faults = judged(LEAKAGE * [1, 0, 1], sent=lambda x, *_: x + 0.05).faults
    assert [(fault.kind, fault.element) for fault in faults] == [
        ("dead_tx", 1),
        ("lo_leakage", None),
    ]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("radio", "faults"),
    [
        ("fmcomms5", ["dead-tx=1", "phase-jumps", "lo-leakage=-35"]),
        ("soapy", ["dead-rx=3", "frequency-offset=700"]),
        ("soapy", ["dc-correction"]),
    ],
)
def test_an_emulated_radios_faults_are_named_from_the_bundle_alone(
    libiio, cli, lab, tmp_path, radio, faults
):
    with load_plugin("emulator", radio)(Emulation(lab, (), faults=tuple(faults))) as tables:
        rig = {**tables, "emulated": True, "limits": {"region": "fcc-902"}}
        (tmp_path / "rig.toml").write_text(tomli_w.dumps(rig))
        result = cli(
            "selftest",
            "lab-915",
            "--rig",
            "rig.toml",
            "--transmit",
            "-o",
            "b.zip",
            "--record",
            "iq",
        )
    assert result.code == 1, result.err
    with zipfile.ZipFile("b.zip") as archive:
        found = json.loads(archive.read("result.json"))["faults"]
        assert b"a burst of" in archive.read("calls.log")
    # A busy test machine does stall.
    kinds = {fault["kind"].replace("_", "-") for fault in found} - {"stall"}
    assert kinds == {fault.partition("=")[0] for fault in faults}
    assert json.loads(cli("selftest", "--analyse", "b.zip", "--json").out)["faults"] == found
    assert (tmp_path / "iq/00-first.sigmf-meta").exists()
    assert (tmp_path / "b.zip").stat().st_size < 5e6
