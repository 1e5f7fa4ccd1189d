import socket
import sys

import pytest
from distributed import LocalCluster

from reader_ctl.design import parallel
from reader_ctl.design.paper.benders.codebook import design_benders
from reader_ctl.design.parallel import cluster
from reader_ctl.errors import InputError


@pytest.fixture(scope="module")
def design(paper):
    scenario = paper.changed(region={"min_angle_deg": 120, "max_angle_deg": 128})
    return lambda **options: design_benders(
        scenario, sector_deg=2, time_limit_s=600, **options
    ).to_document()


@pytest.fixture(scope="module")
def in_series(design):
    with cluster(None):
        return design(jobs=1)


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


def test_processes_give_the_same_codebook(design, in_series):
    assert design(jobs=2) == in_series


def test_a_dask_cluster_gives_the_same_codebook(design, in_series):
    with local_cluster(2) as local:
        with cluster(local.scheduler_address):
            assert design() == in_series
        assert sum(worker.state.executed_count for worker in local.workers.values()) > 0


def test_an_unusable_cluster_is_refused(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler"), cluster(address):
            pass
    with pytest.raises(InputError, match="empty"), cluster(" "):
        pass


def test_a_cluster_without_workers_is_refused(monkeypatch):
    monkeypatch.setattr(parallel, "_WORKER_TIMEOUT_S", 0.2)
    with (
        local_cluster(0) as local,
        pytest.raises(InputError, match="no worker"),
        cluster(local.scheduler_address),
    ):
        pass


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"dask\[distributed\]"), cluster(" "):
        pass
