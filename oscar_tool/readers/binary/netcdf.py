"""Classic netCDF. A netCDF-4 file is an HDF5 file, and is read as one."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from .arrays import ArrayTable
from .attributes import as_settings
from .stored import Stored, sliced


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    file = netcdf_file(stack.enter_context(path.open("rb")), mmap=True)

    def close() -> None:
        with warnings.catch_warnings(action="ignore"):  # that the map lives on as long as its arrays
            file.close()

    stack.callback(close)
    table.settings[""] += as_settings(file._attributes)
    for name, variable in file.variables.items():
        data, dimensions = variable.data, variable.dimensions
        if data.dtype.kind == "S":
            table.leave_out(name, "holds text", samples=False)
            continue
        axis = dimensions[int(np.argmax(data.shape))] if dimensions else ""
        table.add(Stored(name, data.shape, sliced(data), as_settings(variable._attributes), axis=axis))
