"""HDF5, and what is built on it: MATLAB 7.3 and netCDF-4. The tables of pandas are in `frames`."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import labels
from ..table import Refusal, Settings, ancestry, parent
from . import frames
from .arrays import ArrayTable
from .attributes import as_text
from .stored import Stored, sliced

_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|")
_LISTED_FIRST = dict.fromkeys(("i", "x", "re", "real", "in_phase", "inphase"), 0) | dict.fromkeys(
    ("q", "y", "im", "imag", "quadrature"), 1
)


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError) or re.search("already open|unable to lock", str(error)):
            raise Refusal(
                "this HDF5 file is still open in the program that writes it: close it there first "
                "(if that program has died, h5clear -s clears the mark)"
            ) from None
        raise


def _settings(node: Any) -> Settings:
    found = []
    for key in node.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy lacks is no unit, scale or rate
            if not isinstance(value := node.attrs[key], h5py.Empty):
                found.append((key, as_text(value)))
    return found


def _obstacle(dataset: h5py.Dataset) -> str | None:
    """Why a dataset's samples cannot be read."""
    if dataset.external or dataset.is_virtual:
        return "keeps its data in other files"
    if dataset.size and not dataset.id.get_storage_size():
        return f"was never written, although its shape is {dataset.shape}"
    if dataset.chunks:
        chunks = math.prod(-(-side // chunk) for side, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < chunks:
            return f"was never written in full: the file has {written:,} of its {chunks:,} chunks"
    filters = dataset.id.get_create_plist()
    for code, _, _, name in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"is compressed with {name.decode(errors='replace') or code}, which h5py lacks (gzip is read)"
    return None


class _Walk:
    """Describes every object of one file."""

    def __init__(self, table: ArrayTable, file: h5py.File) -> None:
        self._table, self._file = table, file
        self._cached = lru_cache(maxsize=4)(self._with_cache)

    def _with_cache(self, name: str) -> h5py.Dataset:
        """The dataset with room for a whole row of its chunks, so that none is unpacked twice."""
        dataset = self._file[name]
        if not dataset.chunks:
            return dataset
        rows = dataset.chunks[int(np.argmax(dataset.shape))]
        size = 2 * max(rows * dataset.size // max(dataset.shape), math.prod(dataset.chunks)) * dataset.dtype.itemsize
        del dataset  # the first handle to be opened sets the cache
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_chunk_cache(10_007, max(size, 1 << 20), 1.0)
        return h5py.Dataset(h5py.h5d.open(self._file.id, name.encode(), access))

    def _pieces(self, path: str, along: int | None, channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
        return sliced(self._cached(path), along)(channels, step)

    def stored(self, name: str, path: str, along: int | None = None) -> Stored | None:
        """The dataset at `path`, if it can be read."""
        dataset = self._file[path]
        if obstacle := _obstacle(dataset):
            self._table.leave_out(name, obstacle)
            return None
        stored = Stored(name, dataset.shape, partial(self._pieces, path, along), _settings(dataset), along=along)
        if "DIMENSION_LIST" in dataset.attrs and dataset.shape:
            scales = dataset.dims[int(np.argmax(dataset.shape))]
            stored.axis = scales[0].name.lstrip("/") if len(scales) else None
            for across in (dimension[0] for dimension in dataset.dims if len(dimension) and dataset.ndim == 2):
                if h5py.check_string_dtype(across.dtype) and across.size == stored.width:
                    stored.settings.append(("labels", as_text(across[()])))
        return stored

    def run(self) -> None:
        links: dict[str, Any] = {}
        self._file.visititems_links(links.__setitem__)
        self._table.settings[""] += _settings(self._file)
        done = {"#refs#", "#subsystem#"}  # MATLAB's own; and below, the groups that are described as a whole
        datasets: dict[object, str] = {}  # one that has several names counts once, unless a soft link renames it
        for name, link in links.items():
            if done.intersection(ancestry(name)):
                continue
            if isinstance(link, h5py.ExternalLink):
                self._table.leave_out(name, f"is a link to the other file {link.filename!r}")
            elif isinstance(link, h5py.SoftLink) and not self._renames(name, link):
                self._table.leave_out(name, f"is a link to {link.path}", samples=False)
            elif isinstance(node := self._file[name], h5py.Dataset):
                datasets.setdefault(name if isinstance(link, h5py.SoftLink) else h5py.h5o.get_info(node.id).addr, name)
            elif isinstance(node, h5py.Group) and self._group(name, node):
                done.add(name)
        node = None  # closes it, so that it can be opened with a cache
        # HDF5 lists names alphabetically. Positions count from the in-phase channels.
        for name in sorted(datasets.values(), key=lambda name: _LISTED_FIRST.get(name.rpartition("/")[2].lower(), 2)):
            self._dataset(name, name)

    def _renames(self, name: str, link: h5py.SoftLink) -> bool:
        """Whether a link is all that tells a dataset to be in-phase or quadrature."""
        if not labels.part(name.rpartition("/")[2]) or labels.part(link.path.rpartition("/")[2]):
            return False
        target = self._file[parent(name) or "/"].get(link.path, getlink=True)
        return isinstance(target, h5py.HardLink)

    def _group(self, name: str, group: h5py.Group) -> bool:
        """Whether what is inside it has been dealt with too."""
        settings = _settings(group)
        kind = dict(settings).get("MATLAB_class", "struct")
        if kind != "struct":
            self._table.leave_out(name, f"is a sparse matrix or a MATLAB {kind} object", samples=False)
            return True
        self._table.settings[name] += settings
        if "pandas_type" in group.attrs:
            frames.describe(self._table, name, group, self.stored)
        return "pandas_type" in group.attrs

    def _dataset(self, name: str, path: str, depth: int = 0) -> None:
        settings = dict(_settings(self._file[path]))
        kind, shape = settings.get("MATLAB_class", ""), self._file[path].shape
        if "not a netCDF variable" in settings.get("NAME", ""):
            return
        if shape is None or "MATLAB_empty" in settings:
            self._table.leave_out(name, "is empty", samples=False)
        elif kind == "char" and math.prod(shape) <= 200:
            text = "".join(map(chr, self._file[path][()].ravel().tolist()))
            self._table.settings[parent(name)].append((name.rpartition("/")[2], text))
        elif kind == "cell" and math.prod(shape) <= 64 and depth < 4:
            for k, reference in enumerate(self._file[path][()].ravel()):
                if isinstance(self._file[reference], h5py.Dataset):
                    self._dataset(f"{name}/{k}", self._file[reference].name, depth + 1)
                else:
                    self._table.leave_out(f"{name}/{k}", "is a struct within a cell")
        elif not _MATLAB_NUMBERS.fullmatch(kind) or "MATLAB_object_decode" in settings:
            harmless = kind in ("char", "logical", "string", "datetime", "categorical")
            self._table.leave_out(name, f"is a MATLAB {kind} object", samples=not harmless)
        elif h5py.check_ref_dtype(self._file[path].dtype):
            self._table.leave_out(name, "holds references to other objects")
        elif h5py.check_vlen_dtype(self._file[path].dtype) not in (None, str, bytes):
            self._table.leave_out(name, "holds arrays of varying length")
        elif stored := self.stored(name, path):
            self._table.add(stored)


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    _Walk(table, stack.enter_context(_open(path))).run()
