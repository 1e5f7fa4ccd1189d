"""A run as one table of reads: in memory, as CSV or as Parquet. And its beams."""

from pathlib import Path

import numpy as np
import pandas as pd

from reader_ctl.codebooks.weights import CONVENTION
from reader_ctl.errors import InputError
from reader_ctl.files.output import claim, replacing
from reader_ctl.files.text import as_cell
from reader_ctl.model.units import Floats
from reader_ctl.runs.records import Sweep
from reader_ctl.runs.run import Run, load_run
from reader_ctl.runs.salvage import salvage
from reader_ctl.runs.schema import DamagedRunError


def load_reads(run: str | Path) -> pd.DataFrame:
    """One row per read, in order of time, with the columns that `export` writes.

    Args:
        run: A run file, which may still be being written.
    """
    if not isinstance(run, str | Path):
        raise InputError(f"run: expected the name of a run file, not {type(run).__name__}")
    loaded = load_run(Path(run))
    sweeps = pd.DataFrame(loaded.sweeps, columns=Sweep._fields)
    names = dict(enumerate(name for name, _ in loaded.codebooks))
    offsets_db = {number: upload.power_offset_db for number, upload in loaded.uploads.items()}
    dwells = loaded.dwells.assign(power_offset_db=loaded.dwells["upload"].map(offsets_db))
    return _table(loaded.reads, dwells, sweeps, names, loaded.origin)


def _table(
    reads: pd.DataFrame,
    dwells: pd.DataFrame,
    sweeps: pd.DataFrame,
    names: dict[int, str],
    origin: str | None,
) -> pd.DataFrame:
    reads = reads.sort_values("time_s", kind="stable", ignore_index=True)
    placed = reads["dwell"] >= 0
    dwells = dwells.reindex(reads["dwell"]).reset_index(drop=True)
    sweeps = sweeps.reindex(dwells["sweep"]).reset_index(drop=True)
    timed = reads["time_s"].notna()
    microseconds = (reads["time_s"].fillna(0) * 1e6).round().astype(int)
    return pd.DataFrame(
        {
            "time": pd.to_datetime(microseconds, unit="us", utc=True).where(timed),
            "sweep": dwells["sweep"].astype("Int64"),
            "codeword": dwells["codeword"].astype("Int64"),
            "epc": reads["epc"].astype(str),
            "rssi_dbm": reads["rssi_dbm"],
            "phase_deg": reads["phase_deg"],
            "frequency_mhz": reads["frequency_mhz"],
            "power_dbm": dwells["power_dbm"].round(3),
            "dwell": reads["dwell"].where(placed).astype("Int64"),
            "codebook": pd.Categorical(
                sweeps["codebook"].map(names), list(dict.fromkeys(names.values()))
            ),
            "power_offset_db": dwells.get("power_offset_db", sweeps["power_offset_db"]),
            "repeat": sweeps["repeat"].astype("Int64"),
            "placed": placed,
            "origin": pd.Series(origin, reads.index, "category"),
            "antenna": reads["antenna"].astype("Int64"),
            "channel": reads["channel"].astype("Int64"),
        }
    )


def export_reads(run: Path, output: Path, force: bool) -> int:
    """Write the table as the name's ending asks, and return its number of rows.

    Of a damaged run it writes what can be read, and then raises all the same.
    """
    if output.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{output}: the name must end in .csv or .parquet")
    claim(output, force, [run], "table of reads")
    try:
        table = load_reads(run)
    except DamagedRunError as damage:
        if (table := _table(*salvage(run))).empty:
            raise InputError(f"{damage.diagnosis}, and no read could be saved") from damage
        _write(table, output)
        raise InputError(
            f"{damage.diagnosis}. {output} has the {len(table):,} reads that could still be read"
        ) from damage
    _write(table, output)
    return len(table)


def _write(table: pd.DataFrame, output: Path) -> None:
    with replacing(output) as scratch:
        if output.suffix.lower() == ".parquet":
            from reader_ctl.runs.parquet import write_table

            write_table(table, scratch)
        else:
            moments = table["time"].dt.tz_localize(None).to_numpy()
            table["time"] = np.datetime_as_string(moments, unit="us", timezone="UTC")
            table.loc[np.isnat(moments), "time"] = ""
            table["codebook"] = table["codebook"].map(as_cell, na_action="ignore")
            table.to_csv(scratch, index=False, lineterminator="\n")


def export_beams(run: Path, output: Path, force: bool) -> int:
    """Write what was on the air in each dwell, and return their number."""
    if output.suffix.lower() != ".npz":
        raise InputError(f"{output}: the name must end in .npz for --beams")
    claim(output, force, [run], "file of weights")
    loaded = load_run(run)
    if loaded.is_survey:
        raise InputError(f"{run}: this is a survey of logs, which has no dwells in time")
    dwells = loaded.dwells
    beams = loaded.dwell_beams(np.arange(len(dwells)))
    zero_s = _clock_zero_s(loaded)
    frequencies_mhz = {number: upload.frequency_mhz for number, upload in loaded.uploads.items()}
    with replacing(output) as scratch, scratch.open("wb") as file:
        np.savez(
            file,
            start_s=dwells["start_s"].to_numpy() - zero_s,
            end_s=dwells["end_s"].to_numpy() - zero_s,
            sweep=dwells["sweep"].to_numpy(),
            codeword=dwells["codeword"].to_numpy(),
            sensing=beams.sensing,
            comm=beams.comm,
            frequency_mhz=dwells["upload"].map(frequencies_mhz).to_numpy(float),
            origin=loaded.origin,
            convention=CONVENTION,
        )
    return len(dwells)


def _clock_zero_s(run: Run) -> Floats:
    """(dwells,) when the room's clock began. A replayed simulator's begins anew at each resume."""
    times_s = run.dwells["start_s"].to_numpy()
    starts = [event for event in run.events if event.kind == "start"]
    zero_s = np.full(len(times_s), starts[0].time_s if starts else times_s.min(initial=np.inf))
    if not run.meta["plan"].get("inventory"):
        for start in starts[1:]:
            if start.detail.get("rig", {}).get("remembers"):
                zero_s[times_s >= start.time_s] = start.time_s
    return zero_s
