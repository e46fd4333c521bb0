"""Which format a file has, by its first bytes; and the unpacking of compressed ones."""

import bz2
import gzip
import io
import lzma
import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from importlib import import_module
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from .binary.arrays import ArrayTable
from .binary.failures import naming_the_cause
from .layout import Dialect
from .lines import BLOCK, Lines, Pipe
from .lvm import LvmTable
from .table import ColumnTable, Refusal
from .text import TextTable


class _Format(NamedTuple):
    name: str
    module: str  #: in the package `binary`. It is imported only when such a file is opened.
    marks: tuple[bytes, ...]  #: the ways in which such a file can begin


_HDF5 = _Format("HDF5", "hdf5", (b"\x89HDF", b"MATLAB 7.3"))
_MATLAB = _Format("MATLAB", "matlab", (b"MATLAB 5",))
_NPZ = _Format("npz", "npz", (b"PK\x03\x04",))
_FORMATS = (
    _HDF5,
    _MATLAB,
    _NPZ,
    _Format("npy", "npy", (b"\x93NUMPY",)),
    _Format("TDMS", "tdms", (b"TDSm",)),
    _Format("netCDF", "netcdf", (b"CDF\x01", b"CDF\x02")),
    _Format("Parquet", "parquet", (b"PAR1\x15",)),
    _Format("WAV", "wav", (b"RIFF", b"RIFX", b"RF64")),
)
_BY_SUFFIX = {".h5": _HDF5, ".hdf5": _HDF5, ".mat": _MATLAB}  # for files without a mark, as MATLAB 4's are
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, **{b"BZh%d1AY" % k: bz2 for k in range(1, 10)}}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_NESTED = "this is an archive inside a compressed file: unpack it first"
#: Formats in which samples are often kept, and which are refused by name. Any other is "not a known format".
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old Excel or other Office file", b"SQLite format": "an SQLite database",
    b"ARROW1": "an Arrow or Feather file", b"SIMPLE  =": "a FITS file", b"<?xml": "an XML document",
    b"CDF\x05": "a netCDF file of the CDF-5 kind", b"TDSh": "a TDMS index, whose samples are in the .tdms file",
    **{bytes([0x80, version]): "a Python pickle, which is never loaded" for version in range(2, 6)},
}  # fmt: skip


def open_file(path: Path, dialect: Dialect, stack: ExitStack) -> ColumnTable:
    """Open a file of any format that is read, compressed or not.

    Compressed text is read as it is unpacked. A compressed binary file is first unpacked to a temporary one.

    Parameters
    ----------
    path : Path
    dialect : Dialect
        What the user has said about the layout, should the file be text.
    stack : ExitStack
        Keeps the file open, and any temporary copy in being, until it is closed.

    Returns
    -------
    ColumnTable
    """
    stored = stack.enter_context(path.open("rb"))
    file, name = _unpacking(stored, path, stack)
    what = "this file" if file is stored else "this compressed file"

    def read(count: int) -> bytes:
        with naming_the_cause(what):
            return file.read(count)

    start = read(io.DEFAULT_BUFFER_SIZE)
    if start.startswith(tuple(_PACKERS)):
        raise ValueError(_NESTED)
    binary = _binary_format(start, Path(name).suffix.lower())
    if binary is None:
        size = max(path.stat().st_size, 1)
        blocks = chain([start + read(max(BLOCK - len(start), 0))], iter(lambda: read(BLOCK), b""))
        return _text(Lines(lambda _: next(blocks, b""), lambda: stored.tell() / size), dialect)
    if file is not stored:
        with naming_the_cause(what):
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked")
            with path.open("wb") as copy:
                copy.write(start)
                shutil.copyfileobj(file, copy)
            if binary is _NPZ and not _holds_arrays(stack.enter_context(zipfile.ZipFile(path))):
                raise Refusal(_NESTED)
    table = ArrayTable()
    with naming_the_cause(f"this {binary.name} file"):
        import_module(f".binary.{binary.module}", __package__).describe(table, path, stack)
        table.complete()
    return table


def open_stream(pipe: Pipe, dialect: Dialect) -> ColumnTable:
    """Open standard input or a named pipe, which must hold plain text.

    Parameters
    ----------
    pipe : Pipe
    dialect : Dialect
        What the user has said about the layout.

    Returns
    -------
    ColumnTable
        Its blocks hold the rows as they arrive.
    """
    start = pipe(None) or b""
    if start.startswith((*_PACKERS, *_ZIP)) or _binary_format(start, ""):
        raise ValueError("a stream must be plain text, and this one is compressed or binary: give it as a file")
    waiting = [start]
    return _text(Lines(lambda timeout: waiting.pop() if waiting else pipe(timeout)), dialect)


def _text(lines: Lines, dialect: Dialect) -> ColumnTable:
    is_lvm = not dialect.skip_rows and lines.peek().lstrip(b'"')[:19].lower() == b"labview measurement"
    return LvmTable(lines, dialect) if is_lvm else TextTable(lines, dialect)


def _unpacking(stored: IO[bytes], path: Path, stack: ExitStack) -> tuple[IO[bytes], str]:
    """The content of a compressed file or of an archive, and its name; or else the file itself."""
    start = stored.read(8)
    stored.seek(0)
    for mark, packer in _PACKERS.items():
        if start.startswith(mark):
            return stack.enter_context(packer.open(stored)), path.stem
    if start.startswith(_ZIP):
        with naming_the_cause("this zip archive"):
            archive = stack.enter_context(zipfile.ZipFile(stored))
            if any(member.flag_bits & 1 for member in archive.infolist()):
                raise Refusal("this zip archive is encrypted: unpack it first")
            if not _holds_arrays(archive):
                name = _only_member(archive)
                return stack.enter_context(archive.open(name)), name
        stored.seek(0)
    return stored, path.name


def _holds_arrays(archive: zipfile.ZipFile) -> bool:
    return any(member.endswith(".npy") for member in archive.namelist())


def _only_member(archive: zipfile.ZipFile) -> str:
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise Refusal("this is a spreadsheet or document (Excel .xlsx, OpenDocument); save the samples as CSV")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise Refusal(f"this zip archive holds {len(names)} files {names[:8]}: unpack it, and give one of them")
    return names[0]


def _binary_format(start: bytes, suffix: str) -> _Format | None:
    """The format of a file that begins with `start`; None for text."""
    for known in _FORMATS:
        if start.startswith(known.marks):
            return known
    if any(start.startswith(b"\x89HDF\r\n", 512 << power) for power in range(4)):  # after a user's block
        return _HDF5
    if start[257:262] == b"ustar":
        raise ValueError("this is a tar archive: unpack it, and give one of its files")
    if what := next((name for mark, name in _NOT_READ.items() if start.startswith(mark)), None):
        raise ValueError(f"this is {what}; that format is not read")
    if suffix == ".json" and start.lstrip()[:1] in (b"{", b"["):
        raise ValueError("this is a JSON document; that format is not read")
    return _BY_SUFFIX.get(suffix) if b"\0" in start[:512] else None
