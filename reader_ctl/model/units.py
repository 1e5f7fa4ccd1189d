"""Constants, array types and decibel conversions. Inside the package all values are SI."""

import math
from typing import overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Bools = NDArray[np.bool_]
Ints = NDArray[np.intp]

LIGHT_SPEED_M_S = 299_792_458.0
BOLTZMANN_J_K = 1.380649e-23
DB_PER_NEPER = 20 / math.log(10)


@overload
def from_db(db: float) -> float: ...
@overload
def from_db(db: Floats) -> Floats: ...
def from_db(db: float | Floats) -> float | Floats:
    return 10.0 ** (db / 10)


@overload
def to_db(ratio: float) -> float: ...
@overload
def to_db(ratio: Floats) -> Floats: ...
def to_db(ratio: float | Floats) -> float | Floats:
    """Decibels, with zero at a finite −300 dB so that it survives JSON and plots."""
    db: Floats = 10 * np.log10(np.maximum(ratio, 1e-30))
    return db if isinstance(ratio, np.ndarray) else float(db)


@overload
def watts(dbm: float) -> float: ...
@overload
def watts(dbm: Floats) -> Floats: ...
def watts(dbm: float | Floats) -> float | Floats:
    return from_db(dbm - 30)


def power(amplitude: Complexes) -> Floats:
    """The squared magnitude, without the square root that `abs` would take."""
    return np.asarray(amplitude.real**2 + amplitude.imag**2)
