"""A run as one table of reads: in memory, as CSV or as Parquet."""

from pathlib import Path

import numpy as np
import pandas as pd

from reader_ctl.errors import InputError
from reader_ctl.files.output import claim, replacing
from reader_ctl.runs.records import Sweep
from reader_ctl.runs.run import load_run


def load_reads(run: str | Path) -> pd.DataFrame:
    """One row per read, in order of time, with the columns that `export` writes."""
    loaded = load_run(Path(run))
    reads = loaded.reads.sort_values("time_s", kind="stable", ignore_index=True)
    sweeps = pd.DataFrame(loaded.sweeps, columns=Sweep._fields)
    dwells = loaded.dwells.join(sweeps, on="sweep").reindex(reads["dwell"]).reset_index(drop=True)
    names = [name for name, _ in loaded.codebooks]
    return pd.DataFrame(
        {
            "time": pd.to_datetime(
                (reads["time_s"] * 1e6).round().astype(int), unit="us", utc=True
            ),
            "sweep": dwells["sweep"].astype("Int64"),
            "codeword": dwells["codeword"].astype("Int64"),
            "epc": reads["epc"].astype(str),
            "rssi_dbm": reads["rssi_dbm"],
            "phase_deg": reads["phase_deg"],
            "frequency_mhz": reads["frequency_mhz"],
            "power_dbm": dwells["power_dbm"].round(3),
            "dwell": dwells["id"].astype("Int64"),
            "codebook": pd.Categorical.from_codes(dwells["codebook"].fillna(-1).astype(int), names),
            "power_offset_db": dwells["power_offset_db"],
            "repeat": dwells["repeat"].astype("Int64"),
            "placed": reads["dwell"] >= 0,
            "origin": pd.Categorical.from_codes(np.zeros(len(reads), int), [loaded.origin]),
            "antenna": reads["antenna"].astype("Int64"),
        }
    )


def export_reads(run: Path, output: Path, force: bool) -> int:
    """Write the table as the name's ending asks, and return its number of rows."""
    kind = output.suffix.lower()
    if kind not in (".csv", ".parquet"):
        raise InputError(f"{output}: the name must end in .csv or .parquet")
    claim(output, force, [run], "table of reads")
    table = load_reads(run)
    with replacing(output) as scratch:
        if kind == ".parquet":
            table.to_parquet(scratch, index=False)
        else:
            moments = table["time"].dt.tz_localize(None).to_numpy()
            table["time"] = np.datetime_as_string(moments, unit="us", timezone="UTC")
            table["codebook"] = table["codebook"].cat.rename_categories(_as_text)
            table.to_csv(scratch, index=False, lineterminator="\n")
    return len(table)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
