"""`sweep --inventory` through each emulated reader, in real time."""

import pytest

from reader_ctl import sweep
from reader_ctl.control.devices import Context, Singulation
from reader_ctl.control.experiment.dwells import measure_with
from reader_ctl.runs.run import load_run


@pytest.mark.parametrize("kind", ["llrp", "mercury", "m100"])
def test_a_dwell_ends_once_its_tags_are_silent(bench, kind):
    rig = bench(kind).rig()
    log = rig.dwell(0, 1, 30, singulation=Singulation(2, "A", quiet_s=0.03))
    assert len(log.reads) == 1
    assert log.end_s - log.start_s < 15


def test_a_sounding_amid_an_inventory_silences_no_tag(bench):
    virtual = bench("mercury")
    rig = virtual.rig()
    rig.prepare(Context(virtual.book.scenario, singulation=Singulation(2, "A")))
    measure_with(rig, virtual.book.beams, 915, 100, 0.03, sounding=True)
    assert rig.dwell(0, 1, 0.03).reads


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("reader", "ports"),
    [(["llrp", "latency=5"], True), (["mercury"], True), (["m100"], False)],
    ids=["llrp", "mercury", "m100"],
)
def test_a_second_inventory_straight_after_finds_the_same_tags(bench, tmp_path, reader, ports):
    virtual = bench(*reader, ports=ports)
    for name in ("first.db", "second.db"):
        sweep(virtual.book, tmp_path / name, rig=virtual.path, inventory=True, transmit=True)
        assert set(load_run(tmp_path / name).reads.epc) == {tag.epc for tag in virtual.tags}
