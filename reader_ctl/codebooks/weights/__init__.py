"""A codebook's weights, out to other programs and in from them."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from reader_ctl.codebooks.codebook import (
    MAX_CODEWORDS,
    Codebook,
    CodebookLike,
    ScenarioLike,
    as_codebook,
    as_scenario,
)
from reader_ctl.codebooks.weights.arrays import ARRAY_ENDINGS, read_arrays, write_arrays
from reader_ctl.codebooks.weights.table import read_table, write_table
from reader_ctl.errors import InputError
from reader_ctl.files.inputs import guarding_inputs
from reader_ctl.files.output import claim, replacing
from reader_ctl.model.beams import Beams
from reader_ctl.model.front_end import load
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.units import Complexes, to_db

CONVENTION = (
    "A weight is what the hardware multiplies by, in sqrt(W): the amplitude at a point is the sum "
    "of channel times weight, with no conjugate. Element 0 is at the most negative y."
)
_FAINT_DB = -20

log = logging.getLogger(__name__)


@guarding_inputs()
def export_weights(codebook: CodebookLike, output: str | Path, *, force: bool = False) -> int:
    """Write a codebook's weights for another program.

    Args:
        codebook: A codebook, or its file.
        output: The file to write, whose name ends in `.csv`, `.npz` or `.mat`.
        force: Replace a file that exists.

    Returns:
        The number of codewords.
    """
    beams = as_codebook(codebook).beams
    path = Path(output)
    if path.suffix.lower() not in (".csv", ".npz", ".mat"):
        raise InputError(f"{path}: for a codebook's weights the name ends in .csv, .npz or .mat")
    claim(path, force, kind="file of weights")
    with replacing(path) as scratch:
        write = write_table if path.suffix.lower() == ".csv" else write_arrays
        write(scratch, beams, CONVENTION)
    return len(beams)


def codebook_from_weights(
    scenario: ScenarioLike, sensing: Any, comm: Any = None, *, conjugate: bool = False
) -> Codebook:
    """A codebook of your own weights, in √W.

    Args:
        scenario: A scenario, its file, or a preset's name.
        sensing: (codewords, elements), or a file that holds the weights of all beams.
        comm: (codewords, users, elements). Without it the users get nothing.
        conjugate: The weights are meant as in wᴴx, so their conjugates are sent.

    Returns:
        The codebook, with any codeword that is over the array's limits turned down to them.
    """
    site = as_scenario(scenario)
    source = "the weights"
    if isinstance(sensing, str | os.PathLike):
        if comm is not None:
            raise InputError("give the weights as one file or as arrays, not both")
        path = Path(sensing)
        source = str(sensing)
        sensing, comm = (read_arrays if path.suffix.lower() in ARRAY_ENDINGS else read_table)(path)
    try:
        beams = _beams(site, sensing, comm)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from error
    if conjugate:
        beams = Beams(beams.sensing.conj(), beams.comm.conj())
    if unserved := np.flatnonzero(~beams.comm.any(axis=(0, 2))).tolist():
        names = ", ".join(map(str, unserved))
        log.warning("%s: there is no beam for user %s, who will not be served", source, names)
    used = load(site.array, beams)
    if (over := used > 1 + 1e-9).any():
        log.warning(
            "%s: %d of %d codewords were turned down, by up to %.1f dB, to the array's limits",
            *(source, over.sum(), len(beams), to_db(float(used.max()))),
        )
        beams = beams.scaled(np.where(over, (1 - 1e-12) / used.clip(1), 1))
    elif (level_db := to_db(float(used.max()))) < _FAINT_DB:
        log.warning("%s: %.0f dB under the array's limit; weights are in √W", source, -level_db)
    return Codebook(site, beams, "weights")


def _beams(scenario: Scenario, sensing: Any, comm: Any) -> Beams:
    elements = scenario.array.elements
    users = len(scenario.users)
    sensing = np.atleast_2d(_complex("sensing", sensing))
    if sensing.ndim != 2 or sensing.shape[1] != elements:
        turned = "; transpose it" if sensing.ndim == 2 and len(sensing) == elements else ""
        raise ValueError(
            f"sensing has the shape {sensing.shape}, and must be (codewords, {elements}) for this "
            f"scenario's elements{turned}"
        )
    if not 1 <= len(sensing) <= MAX_CODEWORDS:
        raise ValueError(f"there are {len(sensing):,} codewords; 1 to {MAX_CODEWORDS:,} are taken")
    shape = len(sensing), users, elements
    comm = np.zeros(0) if comm is None else _complex("comm", comm)
    if not comm.size:
        comm = np.zeros(shape, complex)
    # MATLAB drops axes of length 1, and people do too.
    if [n for n in comm.shape if n != 1] != [n for n in shape if n != 1] or (
        comm.ndim == 3 and comm.shape != shape
    ):
        raise ValueError(
            f"comm has the shape {comm.shape}, and must be {shape}: codewords, users, elements"
        )
    if not sensing.any() and not comm.any():
        raise ValueError("every weight is zero")
    return Beams(sensing, comm.reshape(shape))


def _complex(name: str, values: Any) -> Complexes:
    try:
        weights = np.array(values, complex)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{name} is not an array of numbers") from error
    if len(bad := np.argwhere(~(np.abs(np.atleast_1d(weights)) < 1e100))):
        raise ValueError(f"{name}{bad[0].tolist()} is not a finite number")
    return weights
