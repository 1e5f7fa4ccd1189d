"""Real pyadi-iio and libiio against the emulator, through the command line."""

from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from lab import write_toml
from reader_ctl import check_rig, load_reads
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.design.methods import design_codebook
from reader_ctl.errors import InputError
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.link import Links, user_powers
from reader_ctl.model.tags import Tag, scatter_tags, tag_points
from reader_ctl.model.units import to_db
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators.fmcomms5 import start
from reader_ctl_drivers.emulators.sdr.settings import BenchSettings
from sdr_bench import Bench

SWEEP = ("sweep", "book.json", "-o", "run.db", "--rig", "rig.toml", "--transmit")


def check_against_the_model(bed, book):
    """Returns the model's links, and each read's tag and codeword."""
    room, reads = bed.room, load_reads("run.db")
    links = Links(room.scenario, book.beams, tag_points(room.tags), room.element_gains)
    assert set(reads.epc) <= set(room.epcs)
    pairs = [room.epcs.index(epc) for epc in reads.epc], reads.codeword.to_numpy(int)
    read = np.zeros_like(links.read)
    read[pairs] = True
    assert (links.margin_db > 1).any(axis=1).sum() >= 12
    assert read[links.margin_db > 1].all()
    assert not read[links.margin_db < -1].any()
    assert not read[to_db(links.forward_link_margin) < -0.5].any()
    assert reads.rssi_dbm.to_numpy() == pytest.approx(to_db(links.rssi_w[pairs]) + 30, abs=0.5)
    return links, pairs


@pytest.mark.heavy
def test_a_sweep_reads_what_the_model_predicts(cli, bed, book):
    result = cli(*SWEEP, "--tags", "tags.csv", "--dwell-ms", 5, "--record", "iq")
    assert result.code == 0, result.err
    assert "lengthened" in result.err
    assert bed.bench.board.radiated_w() == 0
    links, (tags, codewords) = check_against_the_model(bed, book)

    room, reads = bed.room, load_reads("run.db")
    paths = room.paths(915e6).tags
    reply = room.reflection[tags] * paths[tags, 0] * (paths @ book.beams.sensing.T)[tags, codewords]
    turn = np.exp(1j * np.radians(reads.phase_deg.to_numpy(float))) / reply
    assert np.abs(np.angle(turn, deg=True)).max() < 5

    signal_w, clutter_w = user_powers(room.scenario, book.beams, room.element_gains)
    measured_db = load_run(Path("run.db")).user_sinr_db[:, 0]
    # The probe hears the tags' replies too: at most as the simulator counts the strongest.
    beams = zip(book.beams.sensing, book.beams.comm, strict=True)
    with_replies = np.array([room.illuminate(*pair, 915e6).user_sinr[0] for pair in beams])
    assert (measured_db < to_db(signal_w / clutter_w)[:, 0] + 0.5).all()
    assert (measured_db > to_db(with_replies) - 0.5).all()

    busiest = int(links.read.sum(axis=0).argmax())
    decoded = cli("decode", f"iq/dwell-{busiest:06d}-000.sigmf-meta", "--json").json["epcs"]
    assert set(decoded) == {
        room.epcs[t] for t in np.flatnonzero(links.forward_link_margin[:, busiest] > 1)
    }


@pytest.mark.heavy
def test_the_papers_threshold_holds_to_1_db_over_a_dozen_replies(lab):
    """One reply gives the users' share in it only to about 0.5 dB."""
    paper = lab.changed(reader={"min_sinr_db": None})
    beams = design_codebook(paper, method="zero-forcing", codewords=8).beams
    bench = Bench(paper, scatter_tags(paper, 20, 1), isolation_db=50, phase_noise_deg=0)
    links = Links(paper, beams, tag_points(bench.room.tags), bench.room.element_gains)
    awake = links.forward_link_margin > 1
    assert (awake & (links.margin_db < -1) & (links.margin_db > -3)).sum() >= 4
    for codeword in range(len(beams)):
        tags = [tag for tag, on in zip(bench.room.tags, awake[:, codeword], strict=True) if on]
        array = bench.array({"tags": tuple(tags or bench.room.tags)})
        array.upload(beams, 915e6)
        reads = bench.read(array, codeword, duration_s=12 * 4e-3 * (len(tags) + 2))
        read = np.isin(bench.room.epcs, [read.epc for read in reads])
        array.close()
        assert read[links.margin_db[:, codeword] > 1].all()
        assert not read[links.margin_db[:, codeword] < -1].any()


@pytest.mark.heavy
def test_without_a_list_it_finds_the_same_tags_and_invents_none(cli, bed, book):
    result = cli(*SWEEP, "--dwell-ms", 5)
    assert result.code == 0, result.err
    assert "search" in result.err
    check_against_the_model(bed, book)


@pytest.mark.heavy
def test_a_real_bench_with_several_faults_reads_what_has_margin(cli, lab, book, testbed, tmp_path):
    tags = scatter_tags(lab, 10, 2)
    bed = testbed(tags, settings=BenchSettings(backoff_db=3, missed_selects=0.1))
    bed.bench.board.drops = cycle([200, 0, 0])
    limits = {"region": "shielded", "max_conducted_dbm": 30}
    write_toml(tmp_path / "rig.toml", emulated=True, limits=limits, front_end=bed.bench.table)
    (tmp_path / "tags.csv").write_text(tags_csv(tags))
    book.save(tmp_path / "book.json")
    result = cli(*SWEEP, "--tags", "tags.csv", "--dwell-ms", 5)
    assert result.code == 0, result.err
    assert "tags miss Selects" in result.err
    assert "samples were dropped" in result.err
    links, reads = (
        Links(lab, book.beams, tag_points(tags), bed.room.element_gains),
        load_reads("run.db"),
    )
    read = np.zeros_like(links.read)
    read[[bed.room.epcs.index(epc) for epc in reads.epc], reads.codeword.to_numpy(int)] = True
    assert (links.margin_db > 3).sum() >= 5
    assert read[links.margin_db > 3].all()
    assert not read[links.forward_link_margin < 0.5].any()


@pytest.mark.heavy
def test_the_emulated_rig_keeps_the_driver_contract(libiio, lab, tmp_path):
    tags = (Tag("E280" * 6, (3, 0.5, 0)),)
    with start(Emulation(lab, tags)) as tables:
        (tmp_path / "rig.toml").write_text(tomli_w.dumps(tables))
        check_rig(tmp_path / "rig.toml", lab, tags, transmit=True)


def test_the_emulator_refuses_what_it_cannot_be(lab):
    for emulation, cause in (
        (Emulation(lab, (), faults=("hot",)), "--fault"),
        (Emulation(lab, (), room={"peeple": {}}), "did you mean people"),
        (Emulation(lab.changed(array={"elements": 8}), ()), "4 channels"),
    ):
        with pytest.raises(InputError, match=cause), start(emulation):
            pass
