"""What attributes say of an array's unit, scale and missing values: the CF conventions, and oscilloscopes' own."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from oscar_lib._checks import Array

from .. import labels, units
from ..table import MAX_COLUMNS, Column, Settings, ancestry

_UNIT_KEYS = ("unit", "units", "unitstring", "yunit", "yunits", "niunitdescription")
_LABEL_KEYS = ("columns", "columnnames", "channels", "channelnames", "labels", "names")
_TIME_UNIT_KEYS = ("timeunit", "timeunits", "xunit", "xunits")
#: The keys of a scale, of the value at the reference count, and of that count.
_SCALES = (
    ("scalefactor", "addoffset", ""),
    ("yinc", "yorg", "yreference"),
    ("yincrement", "yorigin", "yreference"),
    ("ymult", "yzero", "yoff"),
)
_SCALE_HINT = re.compile(r"scal(e|ing)|gain|slope|calib|conversion|multiplier|factor|lsb|per(count|bit|div)")
_NETCDF_FILL = 9.969209968386869e36  # in a value that was never written


def as_text(value: Any) -> str:
    """An attribute or scalar of any type; the values of a vector stand apart by tabs."""
    cells = np.ravel(value)[:MAX_COLUMNS]
    if cells.dtype.kind in "fiu":
        return "\t".join(map(repr, cells.tolist()))
    return "\t".join(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells)


def as_settings(attributes: Mapping[str, Any]) -> Settings:
    return [(key, as_text(value)) for key, value in attributes.items()]


def lists_columns(key: str) -> bool:
    """Whether a variable of this name may give the names or units of a matrix beside it."""
    return _plain(key) in (*_LABEL_KEYS, *_UNIT_KEYS)


def share_out(settings: Settings, width: int) -> list[Settings]:
    """The settings of each column of a matrix: of a list as long as the matrix is wide, each has its own entry."""
    lists = {}
    for key, value in settings:
        cells = re.split("[,;\t]", value) if lists_columns(key) else value.split("\t")
        if len(cells) == width and _plain(key) not in ("validrange", "missingvalue", "dimensionlist"):
            lists[key] = [cell.strip(" '\"") for cell in cells]
    shared = [(key, value) for key, value in settings if key not in lists and _plain(key) not in _LABEL_KEYS]
    return [shared + [(key, cells[k]) for key, cells in lists.items()] for k in range(width)]


@dataclass(frozen=True)
class Packing:
    """Which stored numbers are no samples."""

    missing: tuple[float, ...] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)
    unsigned: bool = False

    def unpack(self, stored: np.ndarray) -> Array:
        signed = values = np.ascontiguousarray(stored, dtype=np.float64)
        if self.unsigned:
            values = signed % 256.0**stored.dtype.itemsize
        if self.missing or self.valid != Packing.valid:
            absent = np.isin(signed, self.missing) | (values < self.valid[0]) | (values > self.valid[1])
            return np.where(absent, np.nan, values)
        return values


@lru_cache(maxsize=1 << 14)
def _plain(key: str) -> str:
    return re.sub(r"[\W_]", "", key.casefold())


def _numbers(settings: dict[str, str], *keys: str) -> list[float]:
    with suppress(ValueError):
        return [float(cell) for key in keys for cell in settings.get(key, "").split()]
    return []


def apply_attributes(column: Column, dtype: np.dtype, groups: Mapping[str, Settings]) -> Packing:
    """Give a column the unit and scale that are declared nearest to it. A setting ``x_unit`` belongs to ``x``."""
    around = [groups.get(group, []) for group in ancestry(column.group)]
    prefix = column.leaf.casefold() + "_"
    column.settings += [(key[len(prefix) :], value) for key, value in around[0] if key.casefold().startswith(prefix)]
    own, *outer = ({_plain(key): value for key, value in scope} for scope in (column.settings, *around))
    if not column.named and (label := next((own[key] for key in _LABEL_KEYS if own.get(key)), "")):
        column.label, column.named = label, True
    is_axis = labels.role(column.title) in ("time", "maybe-time", "index")
    column.unit = next((own[key] for key in _UNIT_KEYS if own.get(key)), "")
    if column.named and not column.unit and not labels.parse(column.title).unit:
        keys = _TIME_UNIT_KEYS if is_axis else _UNIT_KEYS
        shared = (scope[key] for scope in outer for key in keys if scope.get(key))
        column.unit = next((unit for unit in shared if (unit.casefold() in units.SECONDS) == is_axis), "")
    counts = dtype.kind in "iu"
    if counts or "scalefactor" in own or "addoffset" in own:  # an oscilloscope's floats are scaled already
        _apply_scale(column, [own, *outer] if counts and not is_axis else [own], counts)
    missing = _numbers(own, "fillvalue", "missingvalue")
    missing += [_NETCDF_FILL] if column.axis is not None and not missing and not counts else []
    bounds = _numbers(own, "validrange") or [-math.inf, math.inf]
    valid = (_numbers(own, "validmin") or bounds)[0], (_numbers(own, "validmax") or bounds)[-1]
    unsigned = dtype.kind == "i" and own.get("unsigned", "").lower() == "true"
    return Packing(tuple(value for value in missing if not math.isnan(value)), valid, unsigned)


def _apply_scale(column: Column, scopes: list[dict[str, str]], counts: bool) -> None:
    for scope in scopes:
        for keys in _SCALES if counts else _SCALES[:1]:
            scale, origin, reference = (_numbers(scope, key) for key in keys)
            if (scale or (origin and keys is _SCALES[0])) and max(map(len, (scale, origin, reference))) == 1:
                column.scale = scale[0] if scale else 1.0
                column.offset = sum(origin) - sum(reference) * column.scale
                return
    near = scopes[: 2 if column.group else 1]  # what the whole file shares cannot set one channel against another
    hints = (key for scope in near for key in scope if _SCALE_HINT.search(key) and set(_numbers(scope, key)) - {1})
    if hint := next(hints, None):
        column.doubt = f"{column.name!r} holds raw counts: its attribute {hint!r} may be a scale, but is not applied"
