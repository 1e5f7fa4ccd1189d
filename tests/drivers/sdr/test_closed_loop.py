"""Calibration, sounding and a sweep in a box room: each radio's library against the simulator."""

from pathlib import Path

import numpy as np
import pytest

from lab import simulator, tags_at, write_toml
from reader_ctl import load_codebook, load_reads
from reader_ctl.analysis.calibration.result import load_calibration
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.sounding import load_sounding
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.link import Links
from reader_ctl.model.tags import tag_points
from reader_ctl.model.units import from_db
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.sim.room import Room

pytestmark = pytest.mark.heavy

ROOM = {
    "seed": 3,
    "box": {"min_m": [-0.5, -8.5, -1.5], "max_m": [12, 9, 2], "walls": "concrete"},
    "errors": {"phase_deg": 30, "gain_db": 1},
    "rssi_noise_db": 0,
    "phase_noise_deg": 0,
}
TAGS = tags_at(
    *((1.5, 60), (1.8, 75), (1.5, 90), (1.8, 105), (1.5, 120)),
    *((range_m, angle_deg) for range_m in (3, 4.5) for angle_deg in (55, 70, 85, 100)),
)


def pairs_dbm(run):
    return load_reads(run).groupby(["epc", "codeword"]).rssi_dbm.median()


@pytest.mark.parametrize("kind", ["soapy", "fmcomms5"])
def test_the_loop_agrees_with_the_simulator(cli, lab, stack, tmp_path, kind):
    # The simulator has no phase noise, which would fill the deepest of the user's nulls.
    emulation = Emulation(lab, TAGS, room=ROOM, bench={"isolation_db": 50, "phase_noise_deg": 0})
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
    files = on_both("sound", "lab-915", ".json", *calibration)
    simulated, emulated = (load_sounding(file).comm[0] for file in files)
    emulated = emulated * np.exp(1j * np.angle(np.vdot(emulated, simulated)))
    assert np.linalg.norm(emulated - simulated) < 0.03 * np.linalg.norm(simulated)

    design = "design", "lab-915", "-o", "book.json", "--codewords", 4, "--sounding", files[1]
    assert cli(*design).code == 0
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
    # The simulator adds the tags' replies to what a user hears. A probe measures between them.
    users = room.paths(915e6).users
    bare = [
        room.user_sinr(users @ sensing, users @ comm.T, np.zeros(1))
        for sensing, comm in zip(beams.sensing, beams.comm, strict=True)
    ]
    # Within 1 dB, or else within the floor that 12-bit converters put under a weak user's beam.
    floor = from_db(-37) if kind == "fmcomms5" else 0
    assert from_db(-emulated) == pytest.approx(1 / np.array(bare), rel=0.26, abs=floor)
