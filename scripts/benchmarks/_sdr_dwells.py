"""Run dwells with the `iio` driver of whichever tree is on the path: a job in, JSON out.

It uses only names that commit 1e1791b has too.
"""

import json
import logging
import sys
import time
from importlib.metadata import entry_points
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl import load_scenario
from reader_ctl.control.devices import Beams, Context, DeviceError, Dwell
from reader_ctl.model.tags import Tag


def run(job: dict[str, Any]) -> list[dict[str, Any]]:
    kind = entry_points(group="reader_ctl.drivers")["iio"].load()
    array = kind(kind.settings_type(**job["settings"]), Path())
    weights = np.array(job["weights"]) @ [1, 1j]
    tags = tuple(Tag(epc, None) for epc in job["epcs"])
    dwells: list[dict[str, Any]] = []
    try:
        array.open()
        array.prepare(Context(load_scenario(Path("lab-915")), tags))
        array.upload(Beams(weights[:, 0], weights[:, 1:]), 915e6)
        for number, codeword in enumerate(cycle(range(len(weights)))):
            if dwells and not codeword and dwells[-1]["polls_so_far"] >= job["least_polls"]:
                break
            array.select(codeword)
            began_s = time.perf_counter()
            cpu_s = time.process_time()
            reads = []
            failure = ""
            try:
                reads = array.read(Dwell(number, codeword, job["dwell_s"], 915e6, 24))
            except DeviceError as error:
                failure = str(error)
            dwells.append(
                {
                    "reads": [(read.epc, read.rssi_dbm) for read in reads],
                    "failure": failure,
                    "polls_so_far": array.polls,
                    "took_s": time.perf_counter() - began_s,
                    "cpu_s": time.process_time() - cpu_s,
                    "sensitivity_dbm": array.sensitivity_dbm,
                }
            )
    finally:
        array.close()
    return dwells


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    json.dump(run(json.load(sys.stdin)), sys.stdout)
