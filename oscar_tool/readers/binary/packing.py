"""How stored numbers become samples: the scale, offset and missing values that an array's attributes declare.

The attributes are those of the CF conventions for netCDF ("Packed Data" and "Missing data"), and oscilloscopes' own.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oscar_lib._checks import Array

from .. import labels
from ..table import Column, ColumnTable, KeyValues, Stake, ancestry, basename, parent
from .attributes import SHORT, as_text


class _ScaleKeys(NamedTuple):
    """The attributes in ``value = (stored - reference) * scale + origin``, without case or punctuation."""

    scale: str
    origin: str
    reference: str


#: The numbers, or else the text, of each setting that may be a scale, by its key.
_Scales = dict[str, tuple[float | str, ...]]

_CF = _ScaleKeys("scalefactor", "addoffset", "")
_OSCILLOSCOPES = (
    _ScaleKeys("yinc", "yorg", "yreference"),
    _ScaleKeys("yincrement", "yorigin", "yreference"),
    _ScaleKeys("ymult", "yzero", "yoff"),
)
_MAY_BE_A_SCALE = re.compile(
    r"scal(e|ing)|gain|slope|calib|conversion|multiplier|factor|sensitivity|lsb|per(count|bit|div)"
)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?", re.IGNORECASE)
#: What netCDF puts where nothing was written, by type (NC_FILL_SHORT and so on). Bytes have no value to spare for it.
_NETCDF_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Packing:
    """Which of a column's stored numbers are no samples."""

    missing: tuple[float, ...] = ()
    lowest: float = -math.inf  #: of the valid numbers
    highest: float = math.inf
    unsigned: bool = False  #: whether signed integers stand for unsigned ones, which classic netCDF lacks

    def unpack(self, stored: np.ndarray) -> Array:
        """The `stored` numbers as floats, still unscaled, with NaN for those that are missing or not valid."""
        signed = values = np.ascontiguousarray(stored, dtype=np.float64)
        if self.unsigned:
            values = signed % 256.0**stored.dtype.itemsize
        absent = [signed == mark for mark in self.missing]
        if math.isfinite(self.lowest) or math.isfinite(self.highest):
            absent.append((values < self.lowest) | (values > self.highest))
        for rows in absent:
            if rows.any():
                values = np.where(rows, np.nan, values)
        return values


def netcdf_fill(dtype: np.dtype, settings: KeyValues) -> KeyValues:
    """The ``_FillValue`` that a netCDF variable of this `dtype` has by default; none if its `settings` give one.

    A variable marked ``_Unsigned`` gets none either, since the default would lie in the middle of its range.
    """
    own = _by_key(settings)
    fill = _NETCDF_FILLS.get(dtype.str[1:])
    if fill is None or "fillvalue" in own or _is_unsigned(dtype, own):
        return []
    return [("_FillValue", repr(fill))]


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
    """Give each column the scale and offset that are declared for it, and say what may be a scale but is not applied.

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
    unscaled = []
    for column in table.columns:
        dtype = column.head.dtype
        prefix = column.leaf.casefold() + "_"  # a setting x_scale_factor belongs to the column x beside it
        beside = table.settings.get(column.group, [])
        column.settings += [(key[len(prefix) :], value) for key, value in beside if key.casefold().startswith(prefix)]
        own = _by_key(column.settings)
        is_axis = labels.may_name_axis(column.title)
        is_counts = dtype.kind in "iu"
        scopes = [own]
        if is_counts and not is_axis:
            scopes += [groups[group] for group in ancestry(column.group) if group in groups]
        # The floats that an oscilloscope writes are scaled already.
        scaled = _apply_scale(column, scopes, (_CF, *_OSCILLOSCOPES) if is_counts else (_CF,))
        if not scaled and dtype.kind in "iuf" and (is_counts or not is_axis):
            unscaled.append(column)
        packings.append(_packing(own, dtype))
    _pass_over_scales(table, unscaled)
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
    missing = tuple(mark for mark in _numbers(own, "fillvalue", "missingvalue") if not math.isnan(mark))
    bounds = _numbers(own, "validrange") or [-math.inf, math.inf]
    lowest = (_numbers(own, "validmin") or bounds)[0]
    highest = (_numbers(own, "validmax") or bounds)[-1]
    unsigned = _is_unsigned(dtype, own)
    if unsigned:  # the bounds have the variable's own type, so they are stored as signed too
        lowest, highest = (x % 256.0**dtype.itemsize if math.isfinite(x) else x for x in (lowest, highest))
    return Packing(missing, lowest, highest, unsigned)


def _apply_scale(column: Column, scopes: list[dict[str, str]], conventions: Sequence[_ScaleKeys]) -> bool:
    """Take the scale from the first of `scopes` that has one, and return whether any has."""
    for scope in scopes:
        for keys in conventions:
            scale, origin, reference = (_numbers(scope, key) for key in keys)
            offset_alone = keys is _CF and origin and keys.scale not in scope
            if (scale or offset_alone) and max(map(len, (scale, origin, reference))) == 1:
                column.scale = scale[0] if scale else 1.0
                column.offset = sum(origin) - sum(reference) * column.scale
                return True
    return False


def _possible_scales(settings: KeyValues) -> _Scales:
    """The settings whose keys sound like a scale, unless their values say that it changes nothing."""
    found: _Scales = {}
    for key, value in settings:
        if not _MAY_BE_A_SCALE.search(labels.plain(key)):
            continue
        text = value[:1000].strip("[( ")
        if _NUMBER.match(text):
            numbers = tuple(map(float, _NUMBER.findall(text)))
            if set(numbers) != {1}:
                found[key] = numbers
        elif labels.plain(key).startswith("scal") and text.lower() not in ("", "linear", "none", "true", "false"):
            found[key] = (text,)  # such as "log10"
    return found


def _scales_of_groups(table: ColumnTable) -> dict[str, _Scales]:
    """What sounds like a scale in each group: a setting, a struct such as ``gain.x``, or a short vector."""
    found: defaultdict[str, _Scales] = defaultdict(dict)
    for group, settings in table.settings.items():
        found[group] |= _possible_scales(settings)
        name = basename(group)
        if _MAY_BE_A_SCALE.search(labels.plain(name)):
            found[parent(group)] |= _possible_scales([(f"{name}/{key}", value) for key, value in settings])
    for column in table.columns:
        if column.head.size <= SHORT and column.head.dtype.kind in "iuf":
            found[column.group] |= _possible_scales([(column.leaf, as_text(column.head))])
    return found


def _pass_over_scales(table: ColumnTable, unscaled: list[Column]) -> None:
    """Say what may be a scale: any, of raw counts; of floats, one that would set a channel against the others."""
    of_groups = _scales_of_groups(table)
    peers = defaultdict(list)
    for column in unscaled:
        peers[column.group, column.length].append(column)
    for (group, _), columns in peers.items():
        around = {key: numbers for outer in ancestry(group) for key, numbers in of_groups.get(outer, {}).items()}
        # A list with an entry for each channel, and perhaps one for the time.
        lists = [
            key for key, numbers in around.items() if len(set(numbers)) > 1 and abs(len(numbers) - len(columns)) < 2
        ]
        own = [_possible_scales(column.settings) | _naming(column, around) for column in columns]
        differ = len({frozenset(scales.values()) for scales in own}) > 1
        for column, scales in zip(columns, own, strict=True):
            if column.head.dtype.kind == "f":
                state = "is tested as it is stored"
                keys = [key for key in scales if differ or labels.plain(key) == _CF.scale] + lists
            else:
                state = "holds raw counts"
                keys = [*scales, *lists]
                if group:  # one number for the whole file cannot set one channel against another
                    keys += of_groups.get(group, {})
            if keys and column.leaf not in keys:
                text = f"{column.name!r} {state}: {keys[0]!r} may be a scale, but is not applied"
                table.pass_over(text, Stake.SAMPLES, column.name)


def _naming(column: Column, scales: _Scales) -> _Scales:
    """Those of the `scales` whose keys have the column's name in them, as ``xGain`` has."""
    return {key: scales[key] for key in scales if set(labels.words(column.leaf)) <= set(labels.words(key))}
