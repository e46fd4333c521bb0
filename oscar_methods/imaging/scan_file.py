"""The file of a `Scan`: a NumPy archive of plain arrays with a JSON header, described in docs/scan.md."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.lib.npyio import NpzFile

from oscar_lib._files import PathLike, atomic
from oscar_lib._version import __version__
from oscar_lib.stats.base import Statistic

from ..stats.catalogue import STATISTICS, listing_of, statistic_class

FORMAT, FORMAT_VERSION = "oscar-sprt scan", 1
# What zipfile and NumPy raise on a file that is cut short or altered. The archive holds a checksum of each array.
_DAMAGE = (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, KeyError, TypeError)
Arrays = Mapping[str, np.ndarray]


def _describe(value: Any) -> Any:
    """As JSON values. A statistic of the user's own gets its module's name too, and is never taken for one of ours."""
    if isinstance(value, Statistic):
        kind: Any = type(value)
        name = kind.__name__ if listing_of(value) else f"{kind.__module__}.{kind.__name__}"
        return {"kind": name} | {f.name: _describe(getattr(value, f.name)) for f in fields(kind) if f.init}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    return value if isinstance(value, int | float | str | None) else type(value).__name__


def _build(value: Any) -> Any:
    if isinstance(value, list):
        return [_build(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value["kind"] not in STATISTICS:
        raise ValueError(f"it uses {value['kind']!r}, which is not in this library; call Scan.load(path, statistic)")
    arguments = {name: _build(item) for name, item in value.items() if name != "kind"}
    return statistic_class(value["kind"])(**arguments)


def write(path: PathLike, statistic: Statistic, header: dict[str, Any], arrays: Arrays) -> None:
    label = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__}
    entries: dict[str, Any] = {"header": json.dumps(label | {"statistic": _describe(statistic)} | header), **arrays}
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **entries)


def _header(archive: NpzFile) -> dict[str, Any]:
    header = json.loads(str(archive["header"])) if "header" in archive else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("it is not a scan of oscar-sprt")
    if header["format_version"] != FORMAT_VERSION:
        raise ValueError(f"it has format version {header['format_version']!r}; this release reads {FORMAT_VERSION}")
    return header


def _fill(archive: NpzFile, arrays: Arrays) -> None:
    for name, array in arrays.items():
        stored = archive[name]
        if stored.shape != array.shape or not np.can_cast(stored.dtype, array.dtype, "equiv"):
            raise ValueError(f"its {name} is {stored.dtype} {stored.shape}, not {array.dtype} {array.shape}")
        if not np.isfinite(stored).all():
            raise ValueError(f"its {name} is not finite")
        array[...] = stored


@contextmanager
def read(
    path: PathLike, statistic: Statistic | None
) -> Iterator[tuple[Statistic, dict[str, Any], Callable[[Arrays], None]]]:
    """Yield the statistic, the header, and a function that fills arrays. Any error in the block names the file."""
    with open(path, "rb") as file:
        try:
            archive = NpzFile(file, allow_pickle=False)
            header = _header(archive)
            if statistic is not None and _describe(statistic) != header["statistic"]:
                raise ValueError(f"it was made with {header['statistic']}, not {_describe(statistic)}")
            yield statistic or _build(header["statistic"]), header, partial(_fill, archive)
        except ValueError as error:
            raise ValueError(f"cannot resume from {path}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(f"cannot resume from {path}: it is damaged or not a scan ({error})") from None
