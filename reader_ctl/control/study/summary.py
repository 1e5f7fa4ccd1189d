"""A study's rows, gathered over the seeds."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from scipy.special import stdtrit

from reader_ctl.control.study.scoring import METRICS, OK

Row = dict[str, Any]


def spoken(value: Any) -> str:
    """A varied value, about as it was written."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


@dataclass(frozen=True)
class Point:
    """One method in one setting.

    Attributes:
        values: Of the varied keys.
        means: By metric, over the seeds that have a codebook. Empty if none has.
        half_widths: Of Student's 95% interval of each mean; 0 with one seed.
        faults: The status of each seed that is not `ok`.
    """

    values: Row
    method: str
    means: dict[str, float]
    half_widths: dict[str, float]
    faults: tuple[str, ...]


def points_of(rows: Sequence[Row], varied: Sequence[str]) -> list[Point]:
    """The rows are in the table's order, in which a point's seeds follow each other."""
    points = []
    for _, group in groupby(rows, lambda row: spoken([row[key] for key in (*varied, "method")])):
        seeds = list(group)
        scored = np.array([[r[name] for name in METRICS] for r in seeds if r["read"] is not None])
        count = len(scored)
        half_widths = np.zeros(len(METRICS))
        if count > 1:
            half_widths = stdtrit(count - 1, 0.975) * scored.std(axis=0, ddof=1) / count**0.5
        point = Point(
            values={key: seeds[0][key] for key in varied},
            method=seeds[0]["method"],
            means=dict(zip(METRICS, scored.mean(axis=0).tolist(), strict=True)) if count else {},
            half_widths=dict(zip(METRICS, half_widths.tolist(), strict=True)),
            faults=tuple(row["status"] for row in seeds if row["status"] != OK),
        )
        points.append(point)
    return points
