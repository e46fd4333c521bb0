"""MATLAB up to version 7, which SciPy loads whole. Version 7.3 is HDF5."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, matlab

from ..table import SHORT
from .arrays import ArrayTable
from .attributes import as_text
from .stored import Stored, sliced


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    """Describe a MATLAB file, as the package's docstring lays down."""
    for name, value in _load(stack.enter_context(path.open("rb"))):
        if not name.startswith("__"):
            _visit(table, name, value)


def _load(file: IO[bytes], keep_classes: bool = True) -> list[tuple[str, Any]]:
    """The variables. Keeping MATLAB's classes stops a logical array from passing for numbers."""
    try:
        with warnings.catch_warnings(action="error"):  # SciPy only warns of what it loses
            return list(loadmat(file, mat_dtype=keep_classes, struct_as_record=False).items())
    except np.exceptions.ComplexWarning:  # it would drop the imaginary parts
        return _load(file, keep_classes=False)
    except matlab.MatReadWarning as warning:
        if "Duplicate variable" not in str(warning):  # it gives every object the same name
            raise
        return [variable for _, alone in matlab.varmats_from_mat(file) for variable in _load(alone)]


def _is_one_string(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size <= 1


def _visit(table: ArrayTable, name: str, value: Any) -> None:
    """Add a variable, or what a struct or cell array holds."""
    if isinstance(value, matlab.MatlabOpaque):
        *before, kind = (as_text(cell) for cell in value.ravel()[0].item() if isinstance(cell, bytes | str))
        harmless = kind in ("string", "datetime", "categorical")
        table.leave_out(before[0] if name == "None" else name, f"is a MATLAB {kind} object", samples=not harmless)
    elif isinstance(value, matlab.mat_struct):
        for key in value._fieldnames:
            _visit(table, f"{name}/{key}", getattr(value, key))
    elif isinstance(value, matlab.MatlabFunction | matlab.MatlabObject) or not isinstance(value, np.ndarray):
        table.leave_out(name, "is a sparse matrix, a function or an object", samples=False)
    elif _is_one_string(value):  # even an empty one, which keeps its place in a list of units
        table.add_strings(name, [as_text(value)])
    elif not value.dtype.hasobject:
        table.add(Stored(name, value.shape, sliced(value)))
    elif value.size == 1:
        _visit(table, name, value.flat[0])
    elif value.size and all(map(_is_one_string, value.flat)) and max(value.shape) == value.size:
        table.add_strings(name, [as_text(cell) for cell in value.flat])
    elif value.size > SHORT and all(np.size(cell) <= 1 for cell in value.flat):
        table.leave_out(name, f"is a cell or struct array of {value.size:,} single elements")
    else:
        for k, cell in enumerate(value.ravel("F")):
            with table.next_position_in(name):
                _visit(table, f"{name}/{k}", cell)
