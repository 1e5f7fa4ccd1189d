"""`sweep --inventory` on the simulator."""

import numpy as np
import pytest

from lab import write_toml
from reader_ctl import InputError, campaign, design_codebook, load_scenario, sweep
from reader_ctl.control.devices import Singulation
from reader_ctl.control.experiment.inventory import Inventory
from reader_ctl.model.tags import scatter_tags
from reader_ctl.runs.records import DwellLog, Read
from reader_ctl.runs.run import load_run

SCENARIO = load_scenario("lab-915").changed(users=[])


@pytest.fixture(scope="module")
def book():
    return design_codebook(SCENARIO, "dft")


def run_of(folder, book, tags, name="run.db", **options):
    return load_run(sweep(book, folder / name, tags=tags, **options).run)


def test_it_reads_once_each_tag_that_long_sweeps_find_and_nearly_as_fast_as_the_air(tmp_path, book):
    tags = scatter_tags(SCENARIO, 600, seed=1)
    run = run_of(tmp_path, book, tags, inventory=True)
    patient = run_of(tmp_path, book, tags, "long.db", dwell_ms=5000)
    assert set(run.reads.epc) == set(patient.reads.epc)
    assert run.reads.epc.is_unique
    assert np.ptp(run.reads.time_s) < 1.25 * 0.0058 * len(run.reads)


def test_a_prefix_keeps_other_tags_out(tmp_path, book):
    tags = scatter_tags(SCENARIO, 40, seed=1)
    found = set(run_of(tmp_path, book, tags, inventory=True).reads.epc)
    prefix = min(found)[:-1]
    some = run_of(tmp_path, book, tags, "some.db", inventory=True, epc_prefix=prefix)
    assert set(some.reads.epc) == {epc for epc in found if epc.startswith(prefix)} != found


def test_session_0_needs_no_flags_and_still_ends(tmp_path, book):
    tags = scatter_tags(SCENARIO, 20, seed=2)
    slow = run_of(tmp_path, book, tags, "slow.db", inventory=True, session=0, target="dual")
    assert set(slow.reads.epc) == set(run_of(tmp_path, book, tags, inventory=True).reads.epc)


def test_target_b_is_refused(tmp_path, book):
    with pytest.raises(InputError, match="can't use target B"):
        sweep(book, tmp_path / "run.db", inventory=True, target="B")


@pytest.mark.heavy
def test_a_long_inventory_hops_within_the_fccs_time_on_each_channel(tmp_path, book):
    book.save(tmp_path / "book.json")
    rows = (f"{t.epc},{','.join(map(str, t.position_m))}" for t in scatter_tags(SCENARIO, 4000, 1))
    (tmp_path / "tags.csv").write_text("\n".join(["epc,x_m,y_m,z_m", *rows]))
    write_toml(tmp_path / "rig.toml", front_end={"driver": "sim"}, limits={"region": "fcc-902"})
    plan = write_toml(
        tmp_path / "plan.toml",
        codebook="book.json",
        rig="rig.toml",
        tags="tags.csv",
        inventory=True,
        shuffle=True,
        frequencies_mhz=[902.75 + 0.5 * step for step in range(50)],
    )
    run = load_run(campaign(plan, tmp_path / "run.db").run)
    assert run.dwells.end_s.max() - run.dwells.start_s.min() > 20
    for _, own in run.dwells.groupby("sweep"):
        for end_s in own.end_s:
            within = own.end_s.clip(upper=end_s) - own.start_s.clip(lower=end_s - 20)
            assert within.clip(lower=0).sum() <= 0.4 + 1e-4


def test_tags_that_keep_arriving_end_it_unsettled():
    inventory = Inventory(2, Singulation(2, "A"), 1.0, ())
    requests = inventory.requests()
    request = next(requests)
    with pytest.raises(StopIteration):
        for number in range(1000):
            reads = (Read(f"{number:04X}", 0, number),) * (request.singulation.target == "A")
            log = DwellLog(number, request.codeword, 0, request.singulation.quiet_s, 30, reads)
            request = requests.send((log, request.dwell_s))
    assert inventory.summary()["settled"] is False
