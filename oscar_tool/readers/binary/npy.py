"""NumPy's .npy."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from .arrays import ArrayTable
from .stored import Raw, Stored


def read_header(table: ArrayTable, name: str, file: IO[bytes], size: int) -> Stored | None:
    """The array at the start of a file of `size` bytes."""
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    if dtype.hasobject:
        table.leave_out(name or "the array", "holds pickled Python objects, which are never loaded")
        return None
    offset, sides = file.tell(), [n for n in shape if n != 1] or [1]
    if size < (end := offset + math.prod(shape) * dtype.itemsize):
        raise EOFError(f"it ends at byte {size:,} of {end:,}")
    if size > end:
        table.leave_out(f"what follows byte {end:,}", "is more than one array, or further data after the first")
    length, interleaved = max(sides), len(sides) == 1 or (np.argmax(sides) == 0) != fortran
    return Stored(name, shape, Raw(file, offset, dtype, length, math.prod(sides) // max(length, 1), interleaved))


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    if stored := read_header(table, "", stack.enter_context(path.open("rb")), path.stat().st_size):
        table.add(stored)
