"""Arrays that the user has loaded, as a table. From there on they are treated as a file's arrays are."""

from typing import Any

import numpy as np

from .. import labels
from .arrays import ArrayTable
from .stored import Stored, sliced


def open_arrays(data: Any) -> ArrayTable:
    """The table of one array, or of a pair whose channels are called x and y.

    Parameters
    ----------
    data : array_like, or a pair of them
        Lists, pandas columns, masked arrays and arrays with a unit count too. A masked sample is a missing one.

    Returns
    -------
    ArrayTable

    Examples
    --------
    >>> [(column.name, column.length) for column in open_arrays(([1, 3, 2], [5, 4, 6])).columns]
    [('x', 3), ('y', 3)]
    """
    is_several = isinstance(data, tuple | list) and data and np.iterable(data[0])
    table = ArrayTable()
    for name, array in zip("xy", data, strict=True) if is_several and len(data) == 2 else [("x", data)]:
        values, unit = _values_and_unit(name, array)
        is_one_channel = values.size == max(values.shape, default=0) and np.isrealobj(values)
        if array is not data and values.size and not is_one_channel:
            raise ValueError(f"{name} of a pair must be one channel of real numbers, not {values.dtype} {values.shape}")
        table.add(Stored(name if is_one_channel else "", values.shape, sliced(values), [("unit", unit)]))
    table.complete()
    return table


def _values_and_unit(name: str, array: Any) -> tuple[np.ndarray, str]:
    """Whatever NumPy would drop in silence is kept, as a unit or a mask is, or refused, as a table's names are."""
    parts = array if isinstance(array, tuple | list) else ()
    if hasattr(array, "columns") or any(map(_unit, parts[:2])) or any(map(np.ma.isMaskedArray, parts[:2])):
        raise ValueError("give one array, or a pair (x, y) such as (frame['X'], frame['Y']), each with one unit")
    label = labels.parse(str(getattr(array, "name", "")))
    inside = (getattr(getattr(array, "array", None), "quantity", None), getattr(array, "data", None))
    array = next(filter(_unit, inside), array)  # a pandas column or an xarray can hold a Pint array
    unit = _unit(array) or label.unit
    array = getattr(array, "magnitude", array)
    try:
        values = np.asarray(array)
        if values.dtype.kind not in "fiuc":
            values = values.astype(np.float64, casting="unsafe" if values.dtype.hasobject else "safe")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is neither a path nor an array of numbers ({error})") from None
    return np.where(np.ma.getmask(array), np.nan, values) if np.ma.is_masked(array) else values, unit


def _unit(array: Any) -> str:
    """As Pint, Astropy or xarray keeps it."""
    unit = getattr(array, "units", getattr(array, "unit", None))
    if hasattr(unit, "dimensionality"):
        return format(unit, "~D")  # Pint's symbol, whatever format the user has set
    return "" if unit is None else str(unit)
