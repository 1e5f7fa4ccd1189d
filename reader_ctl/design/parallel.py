"""Running a design's sectors or a study's cases on a Dask cluster."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from reader_ctl.errors import InputError

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60  # A cluster may start its workers on demand.


@cache
def exit_with_parent(parent_pid: int) -> None:
    """In a worker that this process started: end when it is killed, and don't linger idle."""

    def watch() -> None:
        while os.getppid() == parent_pid:
            time.sleep(1)
        os._exit(1)

    if os.getppid() == parent_pid:
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send joblib's work to the Dask scheduler at `address`. With None, change nothing.

    Dask runs whatever its peers send, so use only a cluster that you trust.
    """
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "a cluster needs the dask extra: pip install 'dask[distributed]'"
        ) from error
    from joblib import parallel_config

    remedy = "give a running scheduler's address, such as tcp://127.0.0.1:8786"
    if not address.strip():  # Dask would start a cluster of its own.
        raise InputError(f"the Dask address is empty; {remedy}")
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler at {address} ({error}); {remedy}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError as error:
            raise InputError(
                f"the Dask scheduler at {address} has no worker; start one: dask worker {address}"
            ) from error
        with parallel_config(backend="dask"):
            yield
