"""Finding drivers and emulators through entry points, ours like anyone else's."""

import sys
from importlib.metadata import entry_points
from typing import Any

from reader_ctl.errors import InputError
from reader_ctl.files.documents import suggestion


def load_plugin(kind: str, name: str) -> Any:
    """What the group `reader_ctl.<kind>s` offers under `name`."""
    offered = entry_points(group=f"reader_ctl.{kind}s")
    name = name.strip().lower()
    if name not in offered.names:
        raise InputError(f"no {kind} is called {name}; {suggestion(name, sorted(offered.names))}")
    try:
        return offered[name].load()
    except (ImportError, OSError) as error:  # Bindings raise the latter for a missing C library.
        raise InputError(
            f"the {kind} {name} cannot be loaded: {error}. Install what it needs for this Python, "
            f"{sys.executable}"
        ) from error
