"""What an emulated reader's ports radiate when it has no board."""

import numpy as np

from reader_ctl.control.rig.emulation import Emulation
from reader_ctl.errors import InputError
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import peak_eirp_w
from reader_ctl.model.units import Complexes, power
from reader_ctl_drivers.emulators.faults import Faults
from reader_ctl_drivers.emulators.llrp.model import ATR7000_BEAMS
from reader_ctl_drivers.emulators.mercury import module as mercury

_IDS = {"llrp": range(1, 1025), "mercury": range(1, mercury.MAX_PORTS + 1)}


def port_gains(kind: str, emulation: Emulation, faults: Faults) -> dict[int, Complexes] | None:
    """By antenna ID, the gains (M,) to the elements. Port n + 1 radiates codeword n."""
    if emulation.ports is None:
        if faults.holds("atr7000"):
            raise InputError("--fault atr7000 needs --ports, as that reader forms its own beams")
        return None
    if kind not in _IDS:
        raise InputError(f"--ports is for --kind llrp or mercury; an {kind} has one antenna port")
    beams = emulation.ports.beams
    sensing = beams.sensing
    elements = emulation.scenario.array.elements
    ids = ATR7000_BEAMS if faults.holds("atr7000") else _IDS[kind]
    if sensing.shape[1] != elements:
        raise InputError(
            f"--ports: the codebook is for {sensing.shape[1]} elements, and the scenario has "
            f"{elements}"
        )
    if len(sensing) > len(ids):
        raise InputError(
            f"--ports: the codebook has {len(sensing)} codewords, and this reader at most "
            f"{len(ids)} ports"
        )
    stated_w = power(sensing).sum(axis=1)
    if faults.holds("atr7000"):  # Its table of powers is in EIRP.
        stated_w = peak_eirp_w(emulation.scenario.array, Beams(sensing, 0 * beams.comm))
    gains = sensing / np.sqrt(stated_w).clip(1e-150)[:, None]
    return dict(zip(ids, gains, strict=False))
