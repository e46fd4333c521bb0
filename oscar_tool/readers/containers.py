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
from typing import IO, Any

from .binary.arrays import ArrayTable, damage
from .layout import Dialect
from .lines import BLOCK, Lines, pipe_reader
from .lvm import LvmTable
from .table import ColumnTable
from .text import TextTable

#: Each binary format's name, its module in `binary`, and the ways in which it can begin.
_FORMATS = (
    ("npy", "npy", (b"\x93NUMPY",)),
    ("HDF5", "hdf5", (b"\x89HDF", b"MATLAB 7.3")),
    ("MATLAB", "matlab", (b"MATLAB 5",)),
    ("TDMS", "tdms", (b"TDSm",)),
    ("netCDF", "netcdf", (b"CDF\x01", b"CDF\x02")),
    ("Parquet", "parquet", (b"PAR1\x15",)),
    ("WAV", "wav", (b"RIFF", b"RIFX", b"RF64")),
)
_BY_SUFFIX = {".h5": _FORMATS[1], ".hdf5": _FORMATS[1], ".mat": _FORMATS[2]}  # MATLAB 4 has no mark
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, **{b"BZh%d1AY" % k: bz2 for k in range(1, 10)}}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old Excel or other Office file", b"SQLite format": "an SQLite database",
    b"ARROW1": "an Arrow or Feather file", b"FEA1": "a Feather file",
    b"ORC\n": "an ORC file", b"Obj\x01": "an Avro file",
    b"SIMPLE  =": "a FITS file", b"\x0e\x03\x13\x01": "an HDF4 file", b"CDF\x05": "a netCDF file of the CDF-5 kind",
    b"TDSh": "a TDMS index, whose samples are in the .tdms file", b"root\0": "a ROOT file", b"MDF     ": "an MDF file",
    b"RDX2\n": "an R data file", b"RDX3\n": "an R data file", b"CPYA": "an Origin project",
    b"fLaC": "FLAC audio", b"OggS": "Ogg audio", b"ID3\x03": "MP3 audio", b"ID3\x04": "MP3 audio",
    b"FORM\0": "AIFF audio", b"%PDF": "a PDF document", b"\x89PNG": "a PNG picture", b"\xff\xd8\xff": "a JPEG picture",
    b"II*\0": "a TIFF picture", b"MM\0*": "a TIFF picture", b"GIF8": "a GIF picture", b"<?xml": "an XML document",
    b"7z\xbc\xaf": "a 7-Zip archive", b"Rar!": "a RAR archive", b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\x04\x22\x4d\x18": "compressed with LZ4", b"\x1f\x9d": "packed with Unix compress",
    **{bytes([0x80, version]): "a Python pickle, which is never loaded" for version in range(2, 6)},
}  # fmt: skip
_NOT_READ_SUFFIXES = {
    ".ibw": "an Igor binary wave", ".pxp": "an Igor experiment", ".wfm": "an oscilloscope's WFM file",
    ".trc": "a LeCroy trace", ".isf": "a Tektronix ISF file", ".sxm": "a Nanonis scan", ".3ds": "a Nanonis grid",
    ".tdx": "the data of a TDM file", ".psdata": "a PicoScope file", ".bin": "raw binary", ".raw": "raw binary",
}  # fmt: skip


def _refuse_known(start: bytes, suffix: str) -> None:
    """Name a format that is not read, lest it pass for damaged text."""
    what = next((name for mark, name in _NOT_READ.items() if start.startswith(mark)), None)
    if start[257:262] == b"ustar":
        raise ValueError("this is a tar archive: unpack it, and give one of its files")
    if suffix == ".json" and start.lstrip()[:1] in (b"{", b"["):
        what = "a JSON document"
    if what := what or (_NOT_READ_SUFFIXES.get(suffix) if b"\0\0\0\0" in start else None):
        raise ValueError(f"this is {what}; that format is not read, so save the samples as CSV or HDF5")


def _binary_format(start: bytes, suffix: str) -> tuple[str, str, tuple[bytes, ...]] | None:
    if known := next((entry for entry in _FORMATS if start.startswith(entry[2])), None):
        return known
    if any(start.startswith(b"\x89HDF\r\n", 512 << power) for power in range(4)):  # after a user's block
        return _FORMATS[1]
    _refuse_known(start, suffix)
    return _BY_SUFFIX.get(suffix) if b"\0" in start[:512] else None


def _text(lines: Lines, dialect: Dialect) -> ColumnTable:
    is_lvm = not dialect.skip_rows and lines.peek().lstrip(b'"')[:19].lower() == b"labview measurement"
    return LvmTable(lines, dialect) if is_lvm else TextTable(lines, dialect)


def open_stream(file: IO[bytes], dialect: Dialect) -> ColumnTable:
    read = pipe_reader(file.fileno())
    start = read(None) or b""
    if start.startswith((*_PACKERS, *_ZIP)) or _binary_format(start, ""):
        raise ValueError("a stream must be plain text, and this one is compressed or binary: give it as a file")
    waiting = [start]
    return _text(Lines(lambda timeout: waiting.pop() if waiting else read(timeout)), dialect)


def _only_member(archive: zipfile.ZipFile) -> str:
    names = [m.filename for m in archive.infolist() if not m.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise ValueError("this is a spreadsheet or document (Excel .xlsx, OpenDocument); save the samples as CSV")
    if any(name.endswith("data.pkl") for name in names):
        raise ValueError("this is a PyTorch file, whose pickles are never loaded; save the samples as .npz")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise ValueError(f"this zip archive holds {len(names)} files {names[:8]}: unpack it, and give one of them")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise ValueError("this zip archive is encrypted: unpack it first")
    return names[0]


def _describe(kind: str, module: str, path: Path, stack: ExitStack) -> ColumnTable:
    table = ArrayTable()
    with damage(f"this {kind} file"):
        import_module(f".binary.{module}", __package__).describe(table, path, stack)
        table.complete()
    return table


def open_file(path: Path, dialect: Dialect, stack: ExitStack) -> ColumnTable:
    """Compressed text is read as it is unpacked; a compressed binary file is first unpacked to a temporary one."""
    stored = stack.enter_context(path.open("rb"))
    file: IO[bytes] = stored
    name, start, size = path.name, stored.read(8), path.stat().st_size
    stored.seek(0)
    if start.startswith(_ZIP):
        with damage("this zip archive"):
            archive = stack.enter_context(zipfile.ZipFile(stored))
        if any(member.endswith(".npy") for member in archive.namelist()):
            return _describe("npz", "npz", path, stack)
        name = _only_member(archive)
        with damage("this zip archive"):
            file = stack.enter_context(archive.open(name))
    elif packer := next((module for mark, module in _PACKERS.items() if start.startswith(mark)), None):
        name, file = path.stem, stack.enter_context(packer.open(stored))

    def read(count: int) -> bytes:
        with damage("this compressed file" if file is not stored else "this file"):
            return file.read(count)

    start = read(io.DEFAULT_BUFFER_SIZE)
    if start.startswith((*_PACKERS, *_ZIP)):
        raise ValueError("this is an archive inside a compressed file: unpack it first")
    if not (binary := _binary_format(start, Path(name).suffix.lower())):
        blocks = chain([start + read(max(BLOCK - len(start), 0))], iter(lambda: read(BLOCK), b""))
        return _text(Lines(lambda _: next(blocks, b""), lambda: stored.tell() / max(size, 1)), dialect)
    if file is not stored:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked")
        with path.open("wb") as copy, damage("this compressed file"):
            copy.write(start)
            shutil.copyfileobj(file, copy)
    return _describe(*binary[:2], path, stack)
