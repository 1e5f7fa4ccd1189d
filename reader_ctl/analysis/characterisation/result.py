"""What `characterise` found: a row for each tag, the tag list, and the scenario's table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from reader_ctl.analysis.characterisation.figures import Figure
from reader_ctl.files.output import write_text
from reader_ctl.files.tags import full_tags_csv
from reader_ctl.model.arguments import checked
from reader_ctl.model.tags import FIGURES, Tag
from reader_ctl.runs.records import Origin

ERRORS = {
    "sensitivity_dbm": "sensitivity_error_db",
    "min_sir_db": "min_sir_error_db",
    "backscatter_efficiency": "backscatter_efficiency_error_db",
}
"""The column of each figure's standard error."""


def tag_row(tag: Tag, figures: Mapping[str, Figure]) -> dict[str, Any]:
    row: dict[str, Any] = {"epc": tag.epc}
    for name, error_name in ERRORS.items():
        value, error_db, _ = figures[name]
        row[name] = None if value is None else float(f"{value:.4g}")
        row[error_name] = None if error_db is None else round(error_db, 2)
    notes = dict.fromkeys(figure.note for figure in figures.values() if figure.note)
    return row | {"note": "; ".join(notes) or None}


@dataclass(frozen=True)
class Characterisation:
    """The measured figures of each tag.

    Attributes:
        origin: Whether the rig was hardware, emulated or simulated.
        tags: A row for each tag in the list's order: its `epc`, each figure with its standard
            error, and a `note`. A figure that could not be measured is None.
        assumptions: What the figures and their errors rest on.
        listed: The tags as they were listed.
    """

    origin: Origin
    tags: Sequence[dict[str, Any]]
    assumptions: Sequence[str]
    listed: Sequence[Tag]

    @property
    def tag(self) -> dict[str, Any]:
        """Keys for a scenario's `[tag]`: the median of each figure that was measured."""
        table: dict[str, Any] = {}
        for name in FIGURES:
            if values := [row[name] for row in self.tags if row[name] is not None]:
                table[name] = float(f"{median(values):.3g}")
        return {"model": "envelope", **table} if "min_sir_db" in table else table

    @checked
    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write the tag list, with the measured figures in place of any that it had.

        Args:
            path: The CSV file to write.
            force: Replace a tag list that exists.
        """
        measured = [
            replace(tag, **{name: row[name] for name in FIGURES})
            for tag, row in zip(self.listed, self.tags, strict=True)
        ]
        more = {key: [row[key] for row in self.tags] for key in (*ERRORS.values(), "note")}
        if self.origin != "hardware":
            more["note"] = ["; ".join(filter(None, (self.origin, note))) for note in more["note"]]
        write_text(Path(path), full_tags_csv(measured, more), force)
