import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from reader_ctl.cli.common import Json, emit

if TYPE_CHECKING:
    from reader_ctl.control.remote.watching import Watched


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

    terminal, state, shown = sys.stderr.isatty(), Watched(), ""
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
    users = [
        f"{index}: {sinr_db:.1f} dB{' LOW' if sinr_db < needed_db else ''} (needs {needed_db:g})"
        for index, (sinr_db, needed_db) in enumerate(
            zip(now["user_sinr_db"], now["required_sinr_db"], strict=False)
        )
        if sinr_db is not None
    ]
    rows = {
        "Run": "{run} ({origin}), {status}: dwell {dwells:,} of {planned_dwells:,}".format(**now)
        + (f", silent for {silent_s:.0f} s" if silent_s > 3 else ""),
        "Beam": "{codebook} codeword {codeword}, towards {beam_deg}°, {power_dbm:.1f} dBm at "
        "{frequency_mhz:g} MHz".format(**now),
        "Tags": "{tags_seen} seen of {tags_expected} expected; also {other_listed_seen} listed "
        "and {unlisted_seen} unlisted".format(**now),
        "Rate": "{reads_per_s:.0f} reads/s".format(**now),
        "Users": "; ".join(users) or "not measured",
        "Faults": "\n        ".join(now["faults"]) or "none",
    }
    if now["soundings"]:
        total = "{soundings} sounding(s) seen, which cost {sounding_cost_s:.1f} s".format(**now)
        rows["Track"] = "\n        ".join([total, *now["last_soundings"]])
    return "\n".join(f"{name:<8}{value}" for name, value in rows.items())
