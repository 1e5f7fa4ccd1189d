"""The users' data: constellations, and EVM and goodput in time and by codeword."""

import numpy as np
import pandas as pd

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.report.figures.canvas import (
    BLUE,
    GREY,
    Drawn,
    canvas,
    codeword_axis,
    dots,
)
from reader_ctl.model.units import Floats, from_db, to_db

_MOST_BINS, _DWELLS_A_BIN = 300, 2
_CONSTELLATIONS_A_ROW = 4
_REACH = 1.7  # Of symbols with unit mean power; 16-QAM's corners lie at 0.95.


def _modelled(findings: Findings) -> str:
    if any(user["frames_modelled"] for user in findings.users):
        return " Modelled from the SINR, and not demodulated."
    return ""


def constellations(findings: Findings) -> Drawn | None:
    symbols = findings.comparison.run.symbols
    users = [user for user in findings.users if user["frames_sent"] and len(symbols[user["user"]])]
    if not users:
        return None
    rows = -(-len(users) // _CONSTELLATIONS_A_ROW)
    columns = min(len(users), _CONSTELLATIONS_A_ROW)
    figure, panels = canvas(9, 0.6 + 2.4 * rows, rows, columns, top=0.3, sharey=True)
    for axes in panels[len(users) :]:
        axes.remove()
    for axes, user in zip(panels, users, strict=False):
        own = symbols[user["user"]]
        (cloud,) = axes.plot(own.real, own.imag, **dots(len(own)))
        cloud.set_markersize(1.5)
        title = f"user {user['user']}, {user['modulation'].upper()}"
        title += " (modelled)" if user["frames_modelled"] else ""
        axes.set(title=title, xlabel="I", aspect="equal", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.set(xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH))
    panels[0].set_ylabel("Q")
    return Drawn(figure, f"A sample of the run's equalised symbols.{_modelled(findings)}")


def evm_and_goodput(findings: Findings) -> Drawn | None:
    users = [user for user in findings.users if user["frames_sent"]]
    if not users:
        return None
    figure, panels = canvas(9, 4.6, 2, 2, top=0.4, sharey="row")
    evm_in_time, evm_by_codeword, goodput_in_time, goodput_by_codeword = panels
    for user in users:
        index = user["user"]
        colour = BLUE if len(users) == 1 else f"C{index}"
        edges_s, evm_db, goodput_kbps = _in_time(findings.links[index].dwells)
        evm_in_time.stairs(evm_db, edges_s, baseline=None, color=colour, label=f"user {index}")
        goodput_in_time.stairs(goodput_kbps, edges_s, baseline=None, color=colour)
        own = findings.user_sinr[findings.user_sinr["user"] == index]
        evm_by_codeword.plot(own["codeword"], own["evm_db"], **dots(len(own), colour))
        goodput_by_codeword.plot(own["codeword"], own["goodput_kbps"], **dots(len(own), colour))
    label = " (modelled)" if _modelled(findings) else ""
    evm_in_time.set(xlabel="time, s", ylabel=f"EVM{label}, dB")
    goodput_in_time.set(xlabel="time, s", ylabel=f"goodput{label}, kbit/s")
    goodput_in_time.axhline(0, color=GREY, lw=0.5)
    goodput_in_time.sharex(evm_in_time)
    for axes in (evm_by_codeword, goodput_by_codeword):
        codeword_axis(axes.xaxis, findings.comparison.antennas.ports)
    figure.legend(loc="upper center", ncols=8, borderaxespad=0.1)
    caption = "EVM, and the payload of the frames that arrived over the wall clock, gaps included."
    return Drawn(figure, caption + _modelled(findings))


def _in_time(dwells: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """The bins' edges in s, and each bin's EVM in dB and goodput in kbit/s."""
    starts_s = dwells["time_s"]
    ends_s = dwells["time_s"] + dwells["air_s"]
    bins = int(np.clip(len(dwells) // _DWELLS_A_BIN, 1, _MOST_BINS))
    edges_s = np.linspace(starts_s.min(), ends_s.max(), bins + 1)
    # A dwell's bits are spread over its length, so that no bin gains or loses a whole dwell.
    after = dwells["payload_bits"].fillna(0).cumsum()
    before = after.shift(fill_value=0)
    bits = np.interp(edges_s, np.c_[starts_s, ends_s].ravel(), np.c_[before, after].ravel())
    own_bin = np.digitize((starts_s + ends_s) / 2, edges_s[1:-1])
    evm = from_db(dwells["evm_db"]).groupby(own_bin).mean().reindex(range(bins))
    return edges_s, to_db(evm.to_numpy()), np.diff(bits) / np.diff(edges_s) / 1000
