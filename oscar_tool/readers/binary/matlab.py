"""MATLAB up to version 7, which is loaded whole. Version 7.3 is HDF5."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, matlab

from .arrays import ArrayTable
from .attributes import as_text
from .stored import Stored, sliced


def _load(file: IO[bytes], classes: bool = True) -> list[tuple[str, Any]]:
    """The variables. `classes` keeps a logical array from passing for numbers."""
    try:
        with warnings.catch_warnings(action="error"):  # SciPy only warns of what it loses
            return list(loadmat(file, mat_dtype=classes, struct_as_record=False).items())
    except np.exceptions.ComplexWarning:
        return _load(file, classes=False)
    except matlab.MatReadWarning as warning:
        if "Duplicate variable" not in str(warning):  # it gives every object the same name
            raise
        return [variable for _, alone in matlab.varmats_from_mat(file) for variable in _load(alone)]


def _visit(table: ArrayTable, name: str, value: Any) -> None:
    if isinstance(value, matlab.MatlabOpaque):
        *before, kind = (as_text(cell) for cell in value.ravel()[0].item() if isinstance(cell, bytes | str))
        harmless = kind in ("string", "datetime", "categorical")
        table.leave_out(before[0] if name == "None" else name, f"is a MATLAB {kind} object", samples=not harmless)
    elif isinstance(value, matlab.mat_struct):
        for key in value._fieldnames:
            _visit(table, f"{name}/{key}", getattr(value, key))
    elif isinstance(value, matlab.MatlabFunction | matlab.MatlabObject) or not isinstance(value, np.ndarray):
        table.leave_out(name, "is a sparse matrix, a function or an object", samples=False)
    elif value.dtype.hasobject and value.size > 64 and all(np.size(cell) <= 1 for cell in value.flat):
        table.leave_out(name, f"is a cell or struct array of {value.size:,} single elements")
    elif value.dtype.hasobject:
        for k, cell in enumerate(value.ravel("F")):
            _visit(table, name if value.size == 1 else f"{name}/{k}", cell)
    else:
        table.add(Stored(name, value.shape, sliced(value)))


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    for name, value in _load(stack.enter_context(path.open("rb"))):
        if not name.startswith("__"):
            _visit(table, name, value)
