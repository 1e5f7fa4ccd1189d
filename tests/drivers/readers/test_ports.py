"""A reader's own ports as the front end."""

import asyncio
from contextlib import contextmanager

import numpy as np
import pytest
from llrpkit.emulator import EmulatedTag, LLRPEmulator

from lab import write_toml
from reader_ctl import (
    DeviceError,
    InputError,
    ReaderCtlError,
    calibrate,
    campaign,
    check_rig,
    design_codebook,
    load_scenario,
    sweep,
)
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.model.link import Links
from reader_ctl.model.tags import scatter_tags, tag_points
from reader_ctl.runs.run import load_run
from reader_ctl_drivers.emulators.analog import analog_rig
from reader_ctl_drivers.llrp.connection import Connection
from reader_ctl_drivers.llrp.driver import LlrpReader

KINDS = ["llrp", "mercury"]
ROOM = load_scenario("four-ports")
BUTLER = load_scenario("lab-915").changed(users=[])


@contextmanager
def emulated(folder, kind, book, tags):
    with analog_rig(kind, Emulation(book.scenario, tags, ports=book)) as virtual:
        yield write_toml(folder / "rig.toml", emulated=True, **virtual.tables)


def read_and_margin(run, scenario, tags):
    """(T, N) whether each tag was read on each codeword, and its predicted margin there."""
    (upload,) = run.uploads.values()
    margin_db = Links(scenario, upload.beams, tag_points(tags)).margin_db
    placed = run.reads.dropna(subset="dwell")
    codewords = run.dwells.codeword[placed.dwell].to_numpy()
    read = np.zeros(margin_db.shape, bool)
    read[[[tag.epc for tag in tags].index(epc) for epc in placed.epc], codewords] = True
    assert (placed.antenna == codewords + 1).all()
    return read, margin_db


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("scenario", "method"),
    [(ROOM, "ports"), pytest.param(BUTLER, "dft", marks=pytest.mark.heavy)],
    ids=["room", "butler"],
)
def test_each_tag_with_margin_is_read_on_its_port_and_none_without(
    tmp_path, kind, scenario, method
):
    book, tags = design_codebook(scenario, method), scatter_tags(scenario, 20, seed=1)
    with emulated(tmp_path, kind, book, tags) as rig:
        sweep(book, tmp_path / "run.db", rig=rig, tags=tags, dwell_ms=150, transmit=True)
    read, margin_db = read_and_margin(load_run(tmp_path / "run.db"), scenario, tags)
    assert min((margin_db > 3).sum(), (margin_db < -3).sum()) >= 5
    assert read[margin_db > 3].all()
    assert not read[margin_db < -3].any()


@pytest.mark.heavy
def test_the_ports_of_llrpkits_emulator_are_kept_apart(tmp_path):
    book = design_codebook(ROOM, "ports")
    # Its tags are heard down to −42 dBm less the power, and port 3 has only one that is too weak.
    placed = {b"\x01" * 12: (1,), b"\x02" * 12: (2, 4), b"\x03" * 12: (4,)}
    tags = [EmulatedTag(epc, ports, -63) for epc, ports in placed.items()]
    tags.append(EmulatedTag(b"\x04" * 12, (1, 3), -69))

    def use(port):
        rig = write_toml(
            tmp_path / "rig.toml",
            limits={"region": "fcc-902"},
            front_end={"driver": "ports", "antennas": [4, 3, 2, 1]},
            reader={"driver": "llrp", "host": "127.0.0.1", "port": port, "timeout_s": 0.9},
        )
        sweep(book, tmp_path / "run.db", rig=rig, dwell_ms=150, transmit=True)

    async def serve():
        async with LLRPEmulator(host="127.0.0.1", tags=tags, reads_per_sec=400) as other:
            await asyncio.to_thread(use, other.port)

    asyncio.run(serve())
    run = load_run(tmp_path / "run.db")
    reads = run.reads.dropna(subset="dwell")
    assert (reads.antenna == 4 - run.dwells.codeword[reads.dwell].to_numpy()).all()
    assert set(zip(reads.epc, reads.antenna, strict=True)) == {
        (epc.hex(), port) for epc, ports in placed.items() for port in ports
    }


@pytest.mark.parametrize("kind", KINDS)
def test_a_ports_rig_keeps_the_contract(bench, kind):
    virtual = bench(kind, ports=True)
    check_rig(virtual.path, virtual.book.scenario, virtual.tags, transmit=True)
    assert not virtual.air.reader_is_on


def test_the_contract_catches_a_reader_that_names_no_antenna(tmp_path, monkeypatch):
    read, tags = LlrpReader.read, scatter_tags(ROOM, 5, seed=1)
    unnamed = lambda self, dwell: [r._replace(antenna=None) for r in read(self, dwell)]  # noqa: E731
    monkeypatch.setattr(LlrpReader, "read", unnamed)
    with (
        emulated(tmp_path, "llrp", design_codebook(ROOM, "ports"), tags) as rig,
        pytest.raises(ReaderCtlError, match="must name its antenna"),
    ):
        check_rig(rig, ROOM, tags, transmit=True)


@pytest.mark.parametrize(
    ("kind", "faults"), [("llrp", ["atr7000"]), ("llrp", ["late-stop=60"]), ("mercury", ["m7e"])]
)
def test_other_readers_switch_their_ports_too(bench, kind, faults):
    virtual = bench(kind, *faults, ports=True)
    antennas = virtual.tables["front_end"]["antennas"]
    assert antennas[0] == (101 if "atr7000" in faults else 1)
    reads = virtual.check_complete(virtual.sweep(4, 0.05))
    assert all(read.antenna == antennas[read.dwell] for read in reads)


@pytest.mark.parametrize("kind", KINDS)
def test_each_port_is_turned_up_by_its_cable_in_every_power_step(bench, tmp_path, kind):
    virtual = bench(
        kind, ports=True, front_end={"loss_db": [0, 1, 2, 3]}, reader={"timeout_s": 0.9}
    )
    virtual.book.save(tmp_path / "book.json")
    steps = {"power_offsets_db": [0, -6], "dwell_ms": 10, "sweeps": 1}
    plan = write_toml(tmp_path / "plan.toml", codebook="book.json", rig="rig.toml", **steps)
    run = load_run(campaign(plan, tmp_path / "run.db", transmit=True).run)
    top_dbm = 23.75 if kind == "llrp" else 23.5
    expected = [top_dbm + loss + step for loss in range(4) for step in (0, -6)]
    assert sorted(run.dwells.power_dbm) == pytest.approx(sorted(expected))


@pytest.mark.parametrize(
    ("kind", "faults", "front_end", "complaint"),
    [
        ("llrp", [], {"antennas": [1, 2, 3, 5]}, "has ports 1 to 4, and no 5"),
        ("llrp", ["atr7000"], {"antennas": [101, 102, 103, 198]}, "ATR7000.* not on 198"),
        ("mercury", [], {"antennas": [1, 2, 3, 5]}, "has no port 5"),
        ("mercury", [], {"antennas": [1, 2, 3, 300]}, "has no port 300"),
        ("mercury", [], {"antennas": [1, 2, 3]}, "4 codewords, and front_end.antennas lists 3"),
        ("mercury", [], {"antennas": [1, 2, 2, 3]}, "port 2 twice"),
        ("mercury", [], {"loss_db": [1, 2]}, "2 figures for 4 antennas"),
    ],
)
def test_wrong_ports_are_refused_before_anything_is_sent(bench, kind, faults, front_end, complaint):
    virtual = bench(kind, *faults, ports=True, front_end=front_end)
    with pytest.raises(InputError, match=complaint):
        virtual.rig()
    assert virtual.air.carrier is None


def test_a_port_without_an_antenna_is_refused_on_connecting(bench):
    virtual = bench("llrp", "hub", ports=True, front_end={"antennas": [3, 2]})
    with pytest.raises(DeviceError, match="no antenna on port 2"):
        virtual.rig(upload=False).open()


def test_a_port_cannot_be_given_another_beam_or_be_calibrated(bench):
    virtual = bench("mercury", ports=True)
    rig = virtual.rig()
    with pytest.raises(InputError, match="port 1 is given two different beams"):
        rig.upload(virtual.book.beams.take([1, 1, 2, 3]), 915e6)
    rig.close()
    with pytest.raises(InputError, match="calibrate"):
        calibrate(virtual.book.scenario, virtual.tags, rig=virtual.path, transmit=True)
    assert virtual.air.carrier is None


@pytest.mark.parametrize(
    ("kind", "changes", "complaint"),
    [
        ("m100", {}, "for --kind llrp or mercury"),
        ("llrp", {"scenario": load_scenario("hall-915")}, "for 4 elements, and the scenario has 8"),
        ("llrp", {"faults": ("board-reset",)}, "not for this rig"),
        ("llrp", {"faults": ("atr7000",), "ports": None}, "needs --ports"),
    ],
)
def test_the_emulator_refuses_ports_that_do_not_fit(kind, changes, complaint):
    given = {"scenario": BUTLER, "tags": (), "ports": design_codebook(BUTLER, "dft")} | changes
    with pytest.raises(InputError, match=complaint), analog_rig(kind, Emulation(**given)):
        pass


@pytest.mark.heavy
def test_a_slow_reader_that_does_not_time_its_ports_gets_them_one_by_one(
    tmp_path, monkeypatch, caplog
):
    """llrpkit's emulator runs all of a ROSpec's ports at once, and for ever."""
    monkeypatch.setattr(Connection, "is_slow", True)
    tags = [EmulatedTag(bytes([port]) * 12, (port,)) for port in (1, 2, 3, 4)]

    def use(port):
        rig = write_toml(
            tmp_path / "rig.toml",
            limits={"region": "fcc-902"},
            front_end={"driver": "ports", "antennas": [1, 2, 3, 4]},
            reader={"driver": "llrp", "host": "127.0.0.1", "port": port},
        )
        book = design_codebook(ROOM, "ports")
        sweep(book, tmp_path / "run.db", rig=rig, sweeps=2, dwell_ms=100, transmit=True)

    async def serve():
        async with LLRPEmulator(host="127.0.0.1", tags=tags, reads_per_sec=400) as other:
            await asyncio.to_thread(use, other.port)

    asyncio.run(serve())
    reads = load_run(tmp_path / "run.db").reads.query("dwell >= 0")
    assert "does not time a sweep of ports" in caplog.text
    assert set(reads.dwell) == set(range(8))
    assert (reads.antenna == 1 + reads.dwell % 4).all()
