"""The axis of a tag's dipole, as users write it."""

import math
import re
from typing import Any

Axis = tuple[float, float, float]

_NAMED_AXES = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1), "vertical": (0, 0, 1)}


def as_axis(written: Any) -> Axis:
    """From x, y, z, vertical, or three numbers of any length. Raises ValueError otherwise."""
    parts = written
    if isinstance(written, str):
        text = written.strip(" []()").lower().replace("\u2212", "-")
        parts = _NAMED_AXES.get(text) or re.split(r"\s*;\s*|,?\s+", text)
        if len(parts) == 1:
            parts = text.split(",")
    try:
        x, y, z = (float(str(part).replace(",", ".")) for part in parts)
    except (TypeError, ValueError):
        x = y = z = math.nan
    if not 1e-9 < math.hypot(x, y, z) < 1e9:
        raise ValueError("an axis is x, y, z, or a direction's three components, not all 0")
    return x, y, z
