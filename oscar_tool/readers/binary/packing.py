"""How stored numbers become samples: the scale, offset and missing values that an array's attributes declare.

The attributes are those of the CF conventions for netCDF ("Packed Data" and "Missing data"), and oscilloscopes' own.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oscar_lib._checks import Array

from .. import labels
from ..table import Column, ColumnTable, KeyValues, ancestry


class _ScaleKeys(NamedTuple):
    """The attributes in ``value = (stored - reference) * scale + origin``, without case or punctuation."""

    scale: str
    origin: str
    reference: str


_CF = _ScaleKeys("scalefactor", "addoffset", "")
_OSCILLOSCOPES = (
    _ScaleKeys("yinc", "yorg", "yreference"),
    _ScaleKeys("yincrement", "yorigin", "yreference"),
    _ScaleKeys("ymult", "yzero", "yoff"),
)
_FLOAT_FILL = 9.969209968386869e36  # NC_FILL_FLOAT and NC_FILL_DOUBLE


@dataclass(frozen=True)
class Packing:
    """Which of a column's stored numbers are no samples."""

    missing: tuple[float, ...] = ()
    lowest: float = -math.inf  #: of the valid numbers
    highest: float = math.inf
    unsigned: bool = False  #: whether signed integers stand for unsigned ones, which classic netCDF lacks

    def unpack(self, stored: np.ndarray) -> Array:
        """The `stored` numbers as floats, still unscaled, with NaN for those that are missing or not valid."""
        values = np.ascontiguousarray(stored, dtype=np.float64)
        if self.unsigned:
            values = values % 256.0**stored.dtype.itemsize
        absent = [values == mark for mark in self.missing]
        if math.isfinite(self.lowest) or math.isfinite(self.highest):
            absent.append((values < self.lowest) | (values > self.highest))
        for rows in absent:
            if rows.any():
                values = np.where(rows, np.nan, values)
        return values


def netcdf_fill(dtype: np.dtype, settings: KeyValues) -> KeyValues:
    """The ``_FillValue`` that a netCDF variable of this `dtype` has by default; none if its `settings` give one.

    A variable marked ``_Unsigned`` gets none either, since the default would lie in the middle of its range. Bytes
    have no value to spare.
    """
    own = _by_key(settings)
    if dtype.kind not in "fiu" or dtype.itemsize == 1 or "fillvalue" in own or _is_unsigned(dtype, own):
        return []
    inwards = dtype.itemsize // 8  # the types of 64 bits have theirs one further from the end of their range
    fills = {"f": _FLOAT_FILL, "i": 1 + inwards - 256**dtype.itemsize // 2, "u": 256**dtype.itemsize - 1 - inwards}
    return [("_FillValue", repr(fills[dtype.kind]))]


def settings_by_column(settings: KeyValues, width: int) -> list[KeyValues]:
    """The `settings` of each column of a matrix: of a vector with `width` entries, each column has its own entry."""
    vectors = {}
    for key, value in settings:
        cells = value.split("\t")
        if len(cells) == width and labels.plain(key) not in ("validrange", "missingvalue"):
            vectors[key] = cells
    shared = [(key, value) for key, value in settings if key not in vectors]
    return [shared + [(key, cells[k]) for key, cells in vectors.items()] for k in range(width)]


def read_packings(table: ColumnTable) -> list[Packing]:
    """Give each column the scale and offset that are declared for it.

    Parameters
    ----------
    table : ColumnTable
        The `head` of each of its columns must still hold the values as they are stored.

    Returns
    -------
    list of Packing
        One for each column.
    """
    groups = {group: _by_key(settings) for group, settings in table.settings.items()}
    packings = []
    for column in table.columns:
        dtype = column.head.dtype
        prefix = column.leaf.casefold() + "_"  # a setting x_scale_factor belongs to the column x beside it
        beside = table.settings.get(column.group, [])
        column.settings += [(key[len(prefix) :], value) for key, value in beside if key.casefold().startswith(prefix)]
        own = _by_key(column.settings)
        is_counts = dtype.kind in "iu"
        scopes = [own]
        if is_counts and not labels.may_name_axis(column.title):
            scopes += [groups[group] for group in ancestry(column.group) if group in groups]
        # The floats that an oscilloscope writes are scaled already.
        _apply_scale(column, scopes, (_CF, *_OSCILLOSCOPES) if is_counts else (_CF,))
        packings.append(_packing(own, dtype))
    return packings


def _by_key(settings: KeyValues) -> dict[str, str]:
    return {labels.plain(key): value for key, value in settings}


def _numbers(scope: dict[str, str], *keys: str) -> list[float]:
    with suppress(ValueError):
        return [float(cell) for key in keys for cell in scope.get(key, "").split()]
    return []


def _is_unsigned(dtype: np.dtype, own: dict[str, str]) -> bool:
    return dtype.kind == "i" and own.get("unsigned", "").lower() == "true"


def _packing(own: dict[str, str], dtype: np.dtype) -> Packing:
    missing = [mark for mark in _numbers(own, "fillvalue", "missingvalue") if not math.isnan(mark)]
    bounds = _numbers(own, "validrange") or [-math.inf, math.inf]
    marks = [(_numbers(own, "validmin") or bounds)[0], (_numbers(own, "validmax") or bounds)[-1], *missing]
    if unsigned := _is_unsigned(dtype, own):  # they have the variable's own type, so they are stored as signed too
        marks = [x % 256.0**dtype.itemsize if math.isfinite(x) else x for x in marks]
    return Packing(tuple(marks[2:]), marks[0], marks[1], unsigned)


def _apply_scale(column: Column, scopes: list[dict[str, str]], conventions: Sequence[_ScaleKeys]) -> None:
    """Take the scale from the first of `scopes` that has one."""
    for scope in scopes:
        for keys in conventions:
            scale, origin, reference = (_numbers(scope, key) for key in keys)
            offset_alone = keys is _CF and origin and keys.scale not in scope
            if (scale or offset_alone) and max(map(len, (scale, origin, reference))) == 1:
                column.scale = scale[0] if scale else 1.0
                column.offset = sum(origin) - sum(reference) * column.scale
                return
