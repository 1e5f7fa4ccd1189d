"""The weights of a set of codewords."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reader_ctl.model.units import Bools, Complexes, Floats, Ints, power


@dataclass(frozen=True, eq=False)
class Beams:
    """N codewords for M elements and U users. A weight is what the hardware multiplies by, in √W.

    Attributes:
        sensing: (N, M).
        comm: (N, U, M).
        drive_w: (N,) power that a reader must feed into an analog board for these sensing
            weights. Replies cross the board's loss again on their way back. None without a board.
    """

    sensing: Complexes
    comm: Complexes
    drive_w: Floats | None = None

    def __len__(self) -> int:
        return len(self.sensing)

    @property
    def element_power_w(self) -> Floats:
        """(N, M), over all beams of each codeword."""
        return np.asarray(power(self.sensing) + power(self.comm).sum(axis=1))

    @property
    def total_power_w(self) -> Floats:
        """(N,)."""
        return np.asarray(self.element_power_w.sum(axis=1))

    @property
    def scheduled(self) -> Bools:
        """(N, U) whom each codeword sends to. In time sharing, some send to nobody."""
        return np.asarray(self.comm.any(axis=2))

    @staticmethod
    def joined(parts: Sequence["Beams"]) -> "Beams":
        drives = [part.drive_w for part in parts if part.drive_w is not None]
        return Beams(
            np.concatenate([part.sensing for part in parts]),
            np.concatenate([part.comm for part in parts]),
            np.concatenate(drives) if drives else None,
        )

    def take(self, codewords: Ints | list[int] | slice) -> "Beams":
        drive_w = None if self.drive_w is None else self.drive_w[codewords]
        return Beams(self.sensing[codewords], self.comm[codewords], drive_w)

    def scaled(self, power_ratio: float | Floats) -> "Beams":
        """With the power multiplied by one ratio, or by one per codeword."""
        root = np.sqrt(np.broadcast_to(power_ratio, len(self)))
        drive_w = None if self.drive_w is None else self.drive_w * root**2
        return Beams(self.sensing * root[:, None], self.comm * root[:, None, None], drive_w)

    def mirrored(self) -> "Beams":
        """As an array sends them whose cables are in reverse order."""
        return Beams(self.sensing[:, ::-1], self.comm[:, :, ::-1], self.drive_w)

    def through(self, element_gains: Complexes) -> "Beams":
        """With each element's weights multiplied by its complex gain (M,)."""
        return Beams(self.sensing * element_gains, self.comm * element_gains, self.drive_w)


def by_codeword(beams: Beams) -> Complexes:
    """(N, 1 + U, M): each codeword's sensing beam, then its users'."""
    return np.concatenate([beams.sensing[:, None], beams.comm], axis=1)


def to_pairs(values: Complexes) -> list[object]:
    """Nested lists that end in [re, im], as files and messages hold complex numbers."""
    return list(np.stack([values.real, values.imag], axis=-1).tolist())


def from_pairs(pairs: object, shape: tuple[int, ...]) -> Complexes:
    """The inverse of `to_pairs`; raises ValueError unless the values are finite and fit `shape`."""
    values = np.array(pairs, float)
    if values.shape != (*shape, 2) and not (values.size == 0 and 0 in shape):
        raise ValueError(f"expected {' × '.join(map(str, shape))} pairs [re, im]")
    if not np.isfinite(values).all():
        raise ValueError("a weight is not a finite number")
    values = values.reshape(*shape, 2)
    return np.asarray(values[..., 0] + 1j * values[..., 1])


def beams_to_json(beams: Beams) -> dict[str, object]:
    drive_w = None if beams.drive_w is None else beams.drive_w.tolist()
    return {"sensing": to_pairs(beams.sensing), "comm": to_pairs(beams.comm), "drive_w": drive_w}


def beams_from_json(data: Mapping[str, Any], elements: int, users: int) -> Beams:
    count = len(data["sensing"])
    drive_w = data.get("drive_w")
    return Beams(
        from_pairs(data["sensing"], (count, elements)),
        from_pairs(data["comm"], (count, users, elements)),
        None if drive_w is None else np.array(drive_w, float).reshape(count),
    )
