"""HDF5, and what is built on it: MATLAB 7.3 and netCDF-4. The frames of pandas are in `frames`."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from .. import labels
from ..table import MAX_COLUMNS, SHORT, KeyValues, Refusal, ancestry, basename
from .arrays import ArrayTable
from .attributes import as_strings, as_text, decoded
from .frames import describe_frame
from .packing import netcdf_fill
from .pickles import plain_value
from .stored import Stored, sliced

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|")
_MATLAB_TEXT = 1 << 16  # the most characters that are read of one array
_MOST_UNWRITTEN = 10**9  # values of a dataset; they take no room in the file, but some seconds to read
_MATLAB_DEPTH = 4  # of cell arrays within cell arrays, whose references could run in a circle
#: Attributes in which HDF5, MATLAB and pandas keep their own structure. They are not settings.
_BOOKKEEPING = re.compile(
    r"DIMENSION_(LIST|LABELS)|REFERENCE_LIST|MATLAB_fields|non_index_axes|(index|values)_cols|data_columns|.+_kind"
)
#: HDF5 lists names alphabetically. These go first, so that positions count from the in-phase channel.
_LISTED_FIRST = {
    **dict.fromkeys(("i", "x", "re", "real", "in_phase", "inphase"), 0),
    **dict.fromkeys(("q", "y", "im", "imag", "quadrature"), 1),
}


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    """Describe an HDF5 file, as the package's docstring lays down."""
    file = stack.enter_context(_open(path))
    with path.open("rb") as raw:
        end = _declared_end(raw)
        if end > (size := path.stat().st_size):  # HDF5 overlooks a loss that is shorter than the user's block
            raise EOFError(f"it ends at byte {size:,} of {end:,}")
        table.pass_over_bytes(raw, end)
    table.settings[""] += _settings(file)
    datasets = _visit_groups(table, file)
    for dataset in sorted(datasets, key=lambda path: _LISTED_FIRST.get(basename(decoded(path)).lower(), 2)):
        _add_dataset(table, decoded(dataset), file[dataset])


def _open(path: Path, locking: bool | None = None) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=locking, rdcc_nbytes=0)  # see `_pieces`
    except OSError as error:
        if isinstance(error, BlockingIOError) or "already open" in str(error):
            raise Refusal(
                "this HDF5 file is still open in the program that writes it: close it there first "
                "(if that program has died, h5clear -s clears the mark)"
            ) from None
        if "unable to lock" in str(error) and locking is None:  # NFS and Lustre may have no locks
            return _open(path, locking=False)
        raise


def _declared_end(file: IO[bytes]) -> int:
    """The superblock's "end of file address", which h5py does not offer. HDF5 has checked that there is one."""
    start = 0
    while not (block := file.read(128)).startswith(_SIGNATURE) and block:
        start = file.seek(max(2 * start, 512))  # a user's block has 512 bytes, or that times a power of two
    version = block[8]
    size = block[13 if version < 2 else 9]  # bytes in an address
    first = {0: 24, 1: 28}.get(version, 12)
    base, _, end = (int.from_bytes(block[first + k * size :][:size], "little") for k in range(3))
    return start + end - base


def _settings(node: Any) -> KeyValues:
    found = []
    for key in node.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy lacks is no unit, scale or rate
            if _BOOKKEEPING.fullmatch(decoded(key)) or isinstance(value := node.attrs[key], h5py.Empty):
                continue
            if isinstance(value, bytes) and value.startswith((b"(lp0\n", b"(dp0\n", b"(V")):  # pickled by PyTables
                value = json.dumps(plain_value(value), ensure_ascii=False)
            found.append((decoded(key), as_text(value)))
    return found


def _missing_filter(dataset: h5py.Dataset) -> str | None:
    filters = dataset.id.get_create_plist()
    for code, _, _, name in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"is compressed with {decoded(name) or f'filter {code}'}, which h5py lacks (gzip is read)"
    return None


def _obstacle(dataset: h5py.Dataset) -> str | None:
    """Why a dataset's values cannot be read, if there is a reason."""
    if dataset.external or dataset.is_virtual:
        return "keeps its data in other files"
    if dataset.size and not dataset.id.get_storage_size():
        return f"was never written, although its shape is {dataset.shape}"
    if dataset.chunks and dataset.size - dataset.id.get_num_chunks() * math.prod(dataset.chunks) > _MOST_UNWRITTEN:
        return f"was never written in full, and more than {_MOST_UNWRITTEN:,} of its values are padding"
    return _missing_filter(dataset)


def _netcdf_text(dataset: h5py.Dataset) -> np.ndarray | None:
    """The strings of a dataset in which netCDF-4 has stored a few as single characters."""
    if dataset.dtype != "S1" or math.prod(dataset.shape[:-1]) > MAX_COLUMNS:
        return None
    is_netcdf = "DIMENSION_LIST" in dataset.attrs or "_Netcdf4Coordinates" in dataset.attrs
    return as_strings(dataset[()]) if is_netcdf else None


def _visit_groups(table: ArrayTable, file: h5py.File) -> list[bytes]:
    """Describe the groups and links, and return the paths of the datasets that remain to be described.

    A `path` is the bytes in the file, and a `name` what the user sees.
    """
    paths: list[bytes] = []
    links = file.id.links
    links.visit(paths.append)
    done = {"#refs#", "#subsystem#"}  # MATLAB's own; and below, the groups that are described as a whole
    datasets: dict[object, bytes] = {}  # one that has several names counts once, unless a soft link renames it
    for path in paths:
        name = decoded(path)
        if done.intersection(ancestry(name)):
            continue
        kind = links.get_info(path).type
        if kind == h5py.h5l.TYPE_EXTERNAL:
            table.leave_out(name, f"is a link to the other file {decoded(links.get_val(path)[0])!r}")
        elif kind == h5py.h5l.TYPE_SOFT and not _renames(file, path, links.get_val(path)):
            table.leave_out(name, f"is a link to {decoded(links.get_val(path))}", samples=False)
        elif isinstance(node := file[path], h5py.Dataset):
            datasets.setdefault(path if kind == h5py.h5l.TYPE_SOFT else h5py.h5o.get_info(node.id).addr, path)
        elif isinstance(node, h5py.Group) and _add_group(table, name, node):
            done.add(name)
    return list(datasets.values())


def _renames(file: h5py.File, link: bytes, target: bytes) -> bool:
    """Whether a soft link is all that tells a dataset to be in-phase or quadrature."""
    folder, _, leaf = link.rpartition(b"/")
    if not labels.part(decoded(leaf)) or labels.part(basename(decoded(target))):
        return False
    group = file[folder or b"/"]
    with suppress(KeyError, RuntimeError):  # it leads nowhere
        return bool(group.id.links.get_info(target).type == h5py.h5l.TYPE_HARD)
    return False


def _add_group(table: ArrayTable, name: str, group: h5py.Group) -> bool:
    """Describe a group, and return whether what is inside it has been dealt with too."""
    settings = _settings(group)
    kind = dict(settings).get("MATLAB_class", "struct")
    if kind != "struct":
        table.leave_out(name, f"is a sparse matrix or a MATLAB {kind} object", samples=False)
        return True
    table.settings[name] += settings
    if "pandas_type" not in group.attrs:
        return False
    lacks = [_missing_filter(node) for node in group.values() if isinstance(node, h5py.Dataset)]
    if lack := next(filter(None, lacks), None):
        table.leave_out(name, lack)
    else:
        describe_frame(table, name, group, lambda key: _stored(table, f"{name}/{key}", group[key], along=0))
    return True


def _add_dataset(table: ArrayTable, name: str, dataset: h5py.Dataset, depth: int = 0) -> None:
    settings = dict(_settings(dataset))
    kind = settings.get("MATLAB_class", "")
    if "not a netCDF variable" in settings.get("NAME", ""):
        return
    if kind == "char" and "MATLAB_empty" in settings:  # it keeps its place in a list of units
        table.add_strings(name, [""])
    elif dataset.shape is None or "MATLAB_empty" in settings:
        table.leave_out(name, "is empty", samples=False)
    elif kind == "char" and dataset.size <= _MATLAB_TEXT:
        codes = np.atleast_2d(dataset[()].T)  # MATLAB's dimensions are stored in reverse
        table.add_strings(name, ["".join(map(chr, row.ravel().tolist())) for row in codes])
    elif kind == "cell" and dataset.size <= SHORT and depth < _MATLAB_DEPTH:
        _add_cell_array(table, name, dataset, depth)
    elif not _MATLAB_NUMBERS.fullmatch(kind) or "MATLAB_object_decode" in settings:
        harmless = kind in ("char", "logical", "string", "datetime", "categorical")
        table.leave_out(name, f"is a MATLAB {kind} object", samples=not harmless)
    elif dataset.dtype.kind == "O" and not h5py.check_string_dtype(dataset.dtype):
        table.leave_out(name, "holds references, or arrays of varying length")
    elif stored := _stored(table, name, dataset):
        table.add(stored)


def _add_cell_array(table: ArrayTable, name: str, references: h5py.Dataset, depth: int) -> None:
    for k, reference in enumerate(references[()].ravel()):
        with table.next_position_in(name):
            if isinstance(cell := references.file[reference], h5py.Dataset):
                _add_dataset(table, f"{name}/{k}", cell, depth + 1)
            else:
                table.leave_out(f"{name}/{k}", "is a struct within a cell")


def _stored(table: ArrayTable, name: str, dataset: h5py.Dataset, along: int | None = None) -> Stored | None:
    """None if the dataset cannot be read."""
    if obstacle := _obstacle(dataset):
        table.leave_out(name, obstacle, samples=dataset.size > SHORT)
        return None
    if (strings := _netcdf_text(dataset)) is not None:
        return Stored(name, strings.shape, sliced(strings))
    stored = Stored(name, dataset.shape, partial(_pieces, dataset, along), _settings(dataset), along=along)
    has_dimensions = "DIMENSION_LIST" in dataset.attrs and bool(dataset.shape)
    # netCDF-4 hands its default fill value to HDF5. Among floats that number can be nothing else.
    for key, fill in netcdf_fill(dataset.dtype, stored.settings):
        if fill == as_text(dataset.fillvalue) or (has_dimensions and dataset.dtype.kind == "f"):
            stored.settings.append((key, fill))
    if has_dimensions:
        _read_dimensions(dataset, stored)
    return stored


def _pieces(dataset: h5py.Dataset, along: int | None, channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
    """Whole rows of chunks, so that none is unpacked twice and none need be kept in a cache."""
    rows = dataset.chunks[int(np.argmax(dataset.shape)) if along is None else along] if dataset.chunks else 1
    return sliced(dataset, along)(channels, step + -step % rows)


def _read_dimensions(dataset: h5py.Dataset, stored: Stored) -> None:
    """Take a dataset's time axis and the labels of its columns from its dimension scales."""
    along = int(np.argmax(dataset.shape))
    for k, dimension in enumerate(dataset.dims):
        if not len(dimension):
            continue
        scale = dimension[0]
        if k == along:
            stored.axis = decoded(scale.name).lstrip("/")
        elif dataset.shape[k] > 1 and h5py.check_string_dtype(scale.dtype) and not _obstacle(scale):
            strings = _netcdf_text(scale) if scale.ndim > 1 else None
            stored.settings.append(("labels", as_text(scale[()] if strings is None else strings)))
