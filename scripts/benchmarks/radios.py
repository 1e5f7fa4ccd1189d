"""What another program's leftovers cost on an emulated board, and the two radios' pace."""

import subprocess
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks._lab import PROGRAM, scratch
from benchmarks._release import released
from reader_ctl import design_codebook, load_reads, load_scenario, sound
from reader_ctl.control.rig.discovery import load_plugin
from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.tags import scatter_tags
from reader_ctl_drivers.sdr.iio.ad9361 import FIR_LOSS_DB
from reader_ctl_drivers.sdr.iio.attributes import find

_QUIET = {"isolation_db": 50, "phase_noise_deg": 0}
_LEFT: dict[str, tuple[str, str, str, float | str] | None] = {
    "nothing": None,
    "chip B's TX LO off": ("ad9361-phy-B", "out_altvoltage1", "powerdown", 1),
    "chip B in alert": ("ad9361-phy-B", "", "ensm_mode", "alert"),
    "chip B on port B": ("ad9361-phy-B", "out_voltage0", "rf_port_select", "B"),
    "chip B in loopback": ("ad9361-phy-B", "", "loopback", 1),
    "chip B's calibscale -1": ("cf-ad9361-dds-core-B", "out_voltage?", "calibscale", -1),
}


def _pairs(folder: Path, tables: Mapping[str, Any], environment: Any = None) -> set[Any] | None:
    """The (tag, codeword) pairs that a sweep reads, or None if it fails."""
    (folder / "rig.toml").write_text(tomli_w.dumps({"emulated": True, **tables}))
    (folder / "run.db").unlink(missing_ok=True)
    words = "sweep book.json -o run.db --rig rig.toml --tags tags.csv --dwell-ms 5 --transmit"
    command = [PROGRAM[0], "-P", *PROGRAM[1:], *words.split()]
    if subprocess.run(command, cwd=folder, env=environment, capture_output=True).returncode:
        return None
    reads = load_reads(folder / "run.db")
    return set(zip(reads.epc, reads.codeword, strict=True))


def main() -> None:
    scenario = load_scenario("lab-915")
    emulation = Emulation(scenario, tuple(scatter_tags(scenario, 20, 1)), bench=_QUIET)
    with scratch() as folder, released() as release:
        design_codebook(scenario, method="zero-forcing", codewords=8).save(folder / "book.json")
        (folder / "tags.csv").write_text(tags_csv(emulation.tags))

        def sweep(left: Any, environment: Any = None, loss_db: float = 0) -> set[Any] | None:
            with load_plugin("emulator", "fmcomms5")(emulation) as tables:
                board = tables["front_end"]
                board["tx_full_scale_dbm"] -= loss_db
                context = import_module("iio").Context(board["uri"])
                for attribute in find(context, *left[:3]) if left else ():
                    attribute.write(left[3])
                return _pairs(folder, tables | {"probes": []}, environment)

        right = sweep(None) or set()

        def score(pairs: set[Any] | None) -> str:
            return "fails" if pairs is None else f"{len(pairs & right)} + {len(pairs - right)}"

        print(f"Of {len(right)} (tag, codeword) pairs: those read + others, with exit code 0.")
        print(f"release, with the FIR's loss unknown to it: {score(sweep(None, release))}")
        for name, left in _LEFT.items():
            then, now = sweep(left, release, FIR_LOSS_DB), sweep(left)
            print(f"left with {name}: release {score(then)}, now {score(now)}", flush=True)

        for kind in ("fmcomms5", "soapy"):
            with load_plugin("emulator", kind)(emulation) as tables:
                pairs = _pairs(folder, tables)
                air_s = sound(scenario, rig=folder / "rig.toml", transmit=True).air_time_s
            print(f"{kind}: reads {score(pairs)}; a sounding takes {air_s:.2f} s on the air")
