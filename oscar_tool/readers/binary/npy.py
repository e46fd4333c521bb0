"""NumPy's .npy, in versions 1 to 3."""

import io
import math
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from .arrays import ArrayTable
from .stored import Raw, Stored

_MAX_HEADER = 1 << 18  # bytes. NumPy's own limit of 10,000 would refuse a table of a few hundred named columns.


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    """Describe a .npy file, as the package's docstring lays down."""
    if stored := read_header(table, "", stack.enter_context(path.open("rb")), path.stat().st_size):
        table.add(stored)


def read_header(table: ArrayTable, name: str, file: IO[bytes], size: int) -> Stored | None:
    """Find the array at the start of a file.

    Parameters
    ----------
    table : ArrayTable
        Is told of whatever is left out.
    name : str
        The array's name, which may be empty.
    file : binary file
        It is left at the array's first value.
    size : int
        The length of the file in bytes.

    Returns
    -------
    Stored or None
        None if the array holds pickles.
    """
    shape, fortran_order, dtype = _header(file)
    if dtype.hasobject:
        table.leave_out(name or "the array", "holds pickled Python objects, which are never loaded")
        return None
    offset = file.tell()
    end = offset + math.prod(shape) * dtype.itemsize
    if size < end:
        raise EOFError(f"it ends at byte {size:,} of {end:,}")
    if size > end:
        surplus = f"{size - end:,} bytes after the end that the header declares for {name or 'the array'} were not read"
        table.note(f"{surplus}: there is more than one array, or rows were appended to it")
    sides = [side for side in shape if side != 1] or [1]
    length = max(sides)
    width = math.prod(sides) // max(length, 1)
    interleaved = len(sides) == 1 or (sides[0] == length) != fortran_order
    return Stored(name, shape, Raw(file, offset, dtype, length, width, interleaved))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        return np.lib.format.read_array_header_1_0(file, _MAX_HEADER)
    if version == (3, 0):
        # Version 3 is version 2 in UTF-8, and NumPy offers no reader for its header alone.
        # The header is a Python literal, so it means the same with its characters escaped.
        text = file.read(int.from_bytes(file.read(4), "little")).decode().encode("ascii", "backslashreplace")
        file = io.BytesIO(len(text).to_bytes(4, "little") + text)
    return np.lib.format.read_array_header_2_0(file, _MAX_HEADER)
