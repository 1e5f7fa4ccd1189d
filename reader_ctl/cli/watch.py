import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from reader_ctl.cli.common import Json, emit

if TYPE_CHECKING:
    from reader_ctl.control.remote.watching import Watched

_SILENCE_S = 3
_BARS, _BAR_DB, _TRACE_WIDTH = "▁▂▃▄▅▆▇█", 3, 48


def command(
    address: Annotated[
        str, typer.Argument(metavar="PORT", help="What the sweep was given as --publish.")
    ] = "5758",
    as_json: Json = False,
) -> None:
    """Show a running sweep, until it ends."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    from reader_ctl.control.remote.watching import Watched, follow

    terminal = sys.stderr.isatty()
    state = Watched()
    shown = ""
    with suppress(KeyboardInterrupt), Live(console=Console(stderr=True), transient=True) as live:
        for state in follow(address, 0.2 if terminal else 1):
            view = _view(state, address)
            if terminal:
                live.update(Text(view), refresh=True)
            elif view != shown:
                print(shown := view, end="\n\n", file=sys.stderr, flush=True)
    emit(as_json, state.summary(), _view(state, address))


def _view(state: "Watched", address: str) -> str:
    now = state.summary()
    if now["codebook"] is None:
        return f"{now['status']}: no dwell yet from a sweep with --publish {address}"
    silent_s = time.monotonic() - state.heard
    silence = f", silent for {silent_s:.0f} s" if silent_s > _SILENCE_S else ""
    rows = {
        "Run": "{run} ({origin}), {status}: dwell {dwells:,} of {planned_dwells:,}".format(**now)
        + silence,
        "Beam": "{codebook} codeword {codeword}, towards {beam_deg}°, {power_dbm:.1f} dBm at "
        "{frequency_mhz:g} MHz".format(**now),
        "Tags": "{tags_seen} seen of {tags_expected} expected; also {other_listed_seen} listed "
        "and {unlisted_seen} unlisted".format(**now),
        "Rate": "{reads_per_s:.0f} reads/s".format(**now),
        "Users": "\n        ".join(_user_lines(state)) or "not measured",
        "Faults": "\n        ".join(now["faults"]) or "none",
    }
    if now["soundings"]:
        total = "{soundings} sounding(s) seen, which cost {sounding_cost_s:.1f} s".format(**now)
        rows["Track"] = "\n        ".join([total, now["last_soundings"][-1]])
    return "\n".join(f"{name:<8}{value}" for name, value in rows.items())


def _user_lines(state: "Watched") -> Iterator[str]:
    for index, (user, needed_db) in enumerate(
        zip(state.users, state.header["user_sinr_db"], strict=False)
    ):
        if not user.measured:
            continue
        now = "unserved"
        if (sinr_db := user.sinr_db[-1]) is not None:
            now = f"{sinr_db:.1f} dB{' LOW' if sinr_db < needed_db else ''}"
        given_up = f", given up in {user.given_up:,}" if user.given_up else ""
        yield (
            f"{index}: {now} (needs {needed_db:g}); "
            f"kept in {user.kept:,} of {user.measured:,} dwells{given_up}"
        )
        yield f"   SINR    {_trace(user.sinr_db, needed_db)}"
        if margins_db := [db for db in user.margin_db if db is not None]:
            yield f"   margin  {_trace(user.margin_db, 0)} {margins_db[-1]:.1f} dB"


def _trace(values_db: Sequence[float | None], zero_db: float) -> str:
    """A bar for the least of each few dwells: one step for each 3 dB, and ! for a shortfall."""
    values = list(values_db)
    marks = []
    each = -(-len(values) // _TRACE_WIDTH)
    for first in range(0, len(values), each):
        known = [db - zero_db for db in values[first : first + each] if db is not None]
        if not known:
            marks.append(" ")
        elif min(known) < 0:
            marks.append("!")
        else:
            marks.append(_BARS[min(int(min(known) / _BAR_DB), len(_BARS) - 1)])
    return "".join(marks)
