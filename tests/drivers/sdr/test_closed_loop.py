"""Calibration, sounding and a sweep in a box room: each radio's library against the simulator."""

from pathlib import Path

import numpy as np
import pytest

from lab import simulator, tags_at, write_toml
from reader_ctl import load_codebook, load_reads
from reader_ctl.analysis.calibration.result import load_calibration
from reader_ctl.codebooks.codebook import Codebook
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.sounding import load_sounding
from reader_ctl.files.tags import tags_csv
from reader_ctl.gen2.pie import DEPTH
from reader_ctl.model.link import Links
from reader_ctl.model.tags import tag_points
from reader_ctl.model.units import from_db, power, to_db, watts
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators.sdr.faults import Faults
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from reader_ctl_drivers.sim.room import Room

pytestmark = pytest.mark.heavy

ROOM = {
    "seed": 3,
    "box": {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"},
    "errors": {"phase_deg": 30, "gain_db": 1},
    "rssi_noise_db": 0,
    "phase_noise_deg": 0,
}
DAC_BITS = {"soapy": 16, "fmcomms5": 12}
TAGS = tags_at(
    *((1.5, 60), (1.8, 75), (1.5, 90), (1.8, 105), (1.5, 120)),
    *((range_m, angle_deg) for range_m in (3, 4.5) for angle_deg in (55, 70, 85, 100)),
)


def pairs_dbm(run):
    return load_reads(run).groupby(["epc", "codeword"]).rssi_dbm.median()


def transmitter_noise_w(channel, sensing, step_w):
    """At a user, within 500 kHz of the carrier. The simulator has neither of these.

    Two channels share a synthesizer, whose phase noise no null reaches. It has a corner at 200 kHz.
    """
    by_synthesizer = (channel * sensing).reshape(-1, 2).sum(axis=1)
    in_band = np.arctan(500 / 200) / np.arctan(1000 / 200)
    jitter = np.radians(BenchSettings().phase_noise_deg) ** 2 * in_band
    rounding_w = step_w / 6 * 1e6 / 2e6
    return jitter * power(by_synthesizer).sum() + rounding_w * power(channel).sum()


@pytest.mark.parametrize("kind", ["soapy", "fmcomms5"])
def test_the_loop_agrees_with_the_simulator(cli, lab, stack, tmp_path, kind):
    emulation = Emulation(lab, TAGS, room=ROOM, bench={"isolation_db": 50})
    tables = stack.enter_context(load_plugin("emulator", kind)(emulation))
    rigs = {
        "sim": simulator(tmp_path, **ROOM),
        kind: write_toml(Path("sdr.toml"), emulated=True, **tables),
    }
    Path("tags.csv").write_text(tags_csv(TAGS))
    Path("reference.csv").write_text(tags_csv(TAGS[:5]))

    def on_both(command, source, suffix, *words):
        for name, rig in rigs.items():
            result = cli(command, source, "-o", name + suffix, "--rig", rig, "--transmit", *words)
            assert result.code == 0, result.err
            assert "other conditions" not in result.err
        return [Path(name + suffix) for name in rigs]

    quickly = "--dwells", 40, "--dwell-ms", 30
    files = on_both("calibrate", "lab-915", ".cal", "--tags", "reference.csv", *quickly)
    simulated, emulated = (load_calibration(file).gains() for file in files)
    assert np.abs(np.angle(simulated, deg=True)).max() > 15
    assert np.abs(np.angle(emulated / simulated, deg=True)).max() < 3

    calibration = "--calibration", files[1]
    gain_db = load_calibration(files[1]).conditions["tx_gain_db"]
    files = on_both("sound", "lab-915", ".json", *calibration)
    seeded = "--rig", rigs["sim"], "--calibration", "sim.cal"
    assert cli("sound", "lab-915", "-o", "seeded-users.json", *seeded).code == 0
    simulated, emulated = (load_sounding(file).comm[0] for file in files)
    emulated = emulated * np.exp(1j * np.angle(np.vdot(emulated, simulated)))
    assert np.linalg.norm(emulated - simulated) < 0.03 * np.linalg.norm(simulated)

    # The allowance covers an AD9361's LO leakage, which no sounding shows.
    design = "design", "lab-915", "--codewords", 4, "--sounding"
    assert cli(*design, files[1], "-o", "book.json", "--drift-db", -40).code == 0
    assert cli(*design, "seeded-users.json", "-o", "seeded.json").code == 0
    slowly = "--dwell-ms", 250  # Long enough for the simulator's slotted rounds to reach every tag.
    files = on_both("sweep", "book.json", ".db", "--tags", "tags.csv", *calibration, *slowly)
    simulated, emulated = map(pairs_dbm, files)
    assert len(simulated) >= 8
    room, beams = Room.of(emulation), load_codebook("book.json").beams
    beams = beams.through(load_calibration(calibration[1]).correction())
    links = Links(lab, beams, tag_points(TAGS), tag_channels=room.paths(915e6).tags)
    for epc, codeword in simulated.index.symmetric_difference(emulated.index):
        assert abs(links.margin_db[room.epcs.index(epc), codeword]) < 1
    assert (simulated - emulated).abs().max() < 1
    simulated, emulated = (load_run(file).user_sinr_db for file in files)
    assert min(simulated.min(), emulated.min()) > lab.users[0].sinr_db
    (channel,) = room.paths(915e6).users
    full_scale_w = watts(tables["front_end"]["tx_full_scale_dbm"] + gain_db)
    step_w = full_scale_w / 4 ** (DAC_BITS[kind] - 1)
    # An AD9361 has its LO, and so that one's leakage, on the carrier.
    leakage = Faults.of(emulation, ()).leakage(4)[:, 0] * full_scale_w**0.5
    leakage *= kind == "fmcomms5"

    def sinr_db(beams, envelope=1):
        """With no tag replying."""
        found = []
        for sensing, comm in zip(beams.sensing, beams.comm, strict=True):
            carrier = envelope * sensing + leakage
            noise_w = np.array([transmitter_noise_w(channel, carrier, step_w)])
            found.append(room.user_sinr(channel[None] @ carrier, channel[None] @ comm.T, noise_w))
        return to_db(np.array(found))

    # Where the leakage happens to cancel the sensing beam, a command's low pulses are the worst.
    least_db = np.minimum(sinr_db(beams), sinr_db(beams, 1 - DEPTH))
    # The simulator counts the strongest reply in full, and a probe by its share of a frame.
    assert (to_db(1 / (from_db(-simulated) + from_db(-least_db))) - 1 < emulated).all()
    assert (emulated < sinr_db(beams) + 1).all()

    # A null's depth is chance, so these come from the simulator's seeded measurements.
    book = load_codebook("seeded.json")
    beams = book.beams.through(load_calibration("sim.cal").correction())
    assert (sinr_db(beams) < sinr_db(beams, 1 - DEPTH)).all()
    Path("absent.csv").write_text("epc\n" + "AB" * 12 + "\n")
    words = "--rig", rigs[kind], "--transmit", "--tags", "absent.csv", "--calibration", "sim.cal"
    # One codeword at a time: the probe's gain suits a sweep's loudest, and its first dwell sets it.
    for codeword, expected_db in enumerate(sinr_db(beams)):
        alone = Codebook(book.scenario, book.beams.take([codeword]), book.method)
        alone.save("alone.json", force=True)
        assert (
            cli("sweep", "alone.json", "-o", "one.db", "--force", "--sweeps", 2, *words).code == 0
        )
        assert load_run(Path("one.db")).user_sinr_db[1] == pytest.approx(expected_db, abs=1)
