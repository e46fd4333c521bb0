"""Classic netCDF. A netCDF-4 file is an HDF5 file, and is read as one."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from scipy.io import netcdf_file

from .arrays import ArrayTable
from .attributes import as_settings, as_strings, as_text, decoded
from .packing import netcdf_fill
from .stored import Stored, sliced


class _File(netcdf_file):
    """SciPy's reader, with all the attributes of the file or of a variable in one dictionary, `declared`.

    SciPy makes each a Python attribute, where one called ``mode``, ``variables`` or ``data`` replaces its own.
    """

    def _read_att_array(self) -> dict[str, Any]:
        return {"declared": {_name(key): value for key, value in super()._read_att_array().items()}}

    def close(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # that the mapping lives on as long as its arrays
            super().close()

    __del__ = close


def _name(name: str) -> str:
    """The format has its names in UTF-8, and SciPy reads them as Latin-1."""
    return decoded(name.encode("latin-1"))


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    """Describe a classic netCDF file, as the package's docstring lays down."""
    stream = stack.enter_context(path.open("rb"))
    file = stack.enter_context(_File(stream, mmap=True))
    table.settings[""] += as_settings(file.declared)
    end = stream.tell()
    for name, variable in file.variables.items():
        values = _values(name, variable)
        settings = as_settings(variable.declared)
        settings += netcdf_fill(values.dtype, settings)
        axis = ""
        if values.ndim:
            along = int(np.argmax(values.shape))
            axis = _name(variable.dimensions[along])
            for across in variable.dimensions[:along] + variable.dimensions[along + 1 : values.ndim]:
                coordinate = file.variables.get(across)
                if coordinate is not None and coordinate is not variable and coordinate.data.dtype.kind == "S":
                    settings.append(("labels", as_text(_values(across, coordinate))))
        table.add(Stored(_name(name), values.shape, sliced(values), settings, axis=axis))
        if variable.data.size:
            end = max(end, byte_bounds(variable.data)[1] - byte_bounds(file._mm_buf)[0])
    table.pass_over_bytes(stream, end + -end % 4)  # a variable is padded to a multiple of four bytes


def _values(name: str, variable: Any) -> np.ndarray:
    """A variable's array, with its characters joined into strings unless each is the label of a position."""
    if variable.data.dtype.kind == "S" and variable.dimensions != (name,):
        return as_strings(variable.data)
    return np.asarray(variable.data)
