"""The file of a `Scan`: a NumPy archive of plain arrays with a JSON header. docs/scan.md lists its entries."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, Field, fields
from functools import partial
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.lib.npyio import NpzFile

from oscar_lib._files import PathLike, atomic
from oscar_lib._version import __version__
from oscar_lib.stats.base import Statistic

from ..stats.catalogue import STATISTICS, listing_of, statistic_class

FORMAT = "oscar-sprt scan"
FORMAT_VERSION = 3  #: version 2 added the spectrum for `Scan.warnings`, and version 3 the rate
# What zipfile and NumPy raise on a file that is cut short or altered. The archive holds a checksum of each array.
_DAMAGE = (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, KeyError, TypeError)

Arrays = Mapping[str, np.ndarray]


def write(path: PathLike, statistic: Statistic, header: dict[str, Any], arrays: Arrays) -> None:
    """Write a scan's file, atomically.

    Parameters
    ----------
    path
        The file.
    statistic
        The scan's statistic, of which the header gets the class's name and arguments.
    header
        The scan's other settings and counts, as JSON values.
    arrays
        The arrays to store, by name.
    """
    label = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__}
    entries: dict[str, Any] = {"header": json.dumps(label | {"statistic": _describe(statistic)} | header), **arrays}
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **entries)


@contextmanager
def read(
    path: PathLike, statistic: Statistic | None
) -> Iterator[tuple[Statistic, dict[str, Any], Callable[[Arrays], None]]]:
    """Open a scan's file. Any error inside the ``with`` block becomes a ValueError that names the file.

    Parameters
    ----------
    path
        The file.
    statistic
        The statistic that the file must have been made with, or None to build it from the header.

    Yields
    ------
    tuple
        The statistic, the header, and a function that fills the given arrays from those of the same names.
    """
    with open(path, "rb") as file:
        try:
            archive = NpzFile(file, allow_pickle=False)
            header = _header(archive)
            stored = header["statistic"]
            if statistic is None:
                statistic = _build(stored)
            elif not _matches(statistic, stored):
                raise ValueError(f"it was made with {stored}, not {_describe(statistic)}")
            yield statistic, header, partial(_fill, archive)
        except ValueError as error:
            raise ValueError(f"cannot resume from {path}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(f"cannot resume from {path}: it is damaged or not a scan ({error})") from None


def _header(archive: NpzFile) -> dict[str, Any]:
    header = json.loads(str(archive["header"])) if "header" in archive else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("it is not a scan of oscar-sprt")
    version = header["format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"it has format version {version!r}; this release reads versions 1 to {FORMAT_VERSION}")
    return header


def _fill(archive: NpzFile, arrays: Arrays) -> None:
    for name, array in arrays.items():
        stored = archive[name]
        if stored.shape != array.shape or not np.can_cast(stored.dtype, array.dtype, "equiv"):
            raise ValueError(f"its {name} is {stored.dtype} {stored.shape}, not {array.dtype} {array.shape}")
        if not np.isfinite(stored).all():
            raise ValueError(f"its {name} is not finite")
        array[...] = stored


# A statistic in the header


def _kind(statistic: Statistic) -> str:
    """Its class's name. A user's own class gets its module's name too, so it is never taken for one of ours."""
    kind = type(statistic)
    return kind.__name__ if listing_of(statistic) else f"{kind.__module__}.{kind.__name__}"


def _arguments(statistic: Any) -> list[Field]:
    """The fields from which a statistic is made."""
    return [field for field in fields(statistic) if field.init]


def _describe(value: Any) -> Any:
    """A statistic, or one of its arguments, as JSON values. Of any other object only the type's name is kept."""
    if isinstance(value, Statistic):
        arguments = {field.name: _describe(getattr(value, field.name)) for field in _arguments(value)}
        return {"kind": _kind(value)} | arguments
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if isinstance(value, int | float | str | None):
        return value
    return type(value).__name__


def _build(stored: Any) -> Any:
    """The inverse of `_describe`, for the library's own statistics."""
    if isinstance(stored, list):
        return [_build(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if stored["kind"] not in STATISTICS:
        raise ValueError(f"it uses {stored['kind']!r}, which is not in this library; call Scan.load(path, statistic)")
    arguments = {name: _build(item) for name, item in stored.items() if name != "kind"}
    return statistic_class(stored["kind"])(**arguments)


def _matches(value: Any, stored: Any) -> bool:
    """Whether `stored` describes `value`.

    A statistic may have gained options since the file was written. Those that the file lacks had their defaults.
    """
    if isinstance(value, Statistic) and isinstance(stored, dict):
        arguments = _arguments(value)
        defaults = {field.name: _describe(field.default) for field in arguments if field.default is not MISSING}
        complete = defaults | stored
        given = {"kind": _kind(value)} | {field.name: getattr(value, field.name) for field in arguments}
        return given.keys() == complete.keys() and all(_matches(given[name], complete[name]) for name in given)
    if isinstance(value, tuple | list) and isinstance(stored, list):
        return len(value) == len(stored) and all(map(_matches, value, stored))
    return _describe(value) == stored
