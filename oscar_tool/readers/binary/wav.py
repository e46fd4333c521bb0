"""WAV audio with whole-number or floating-point samples, in its RIFF, RIFX and RF64 forms.

Whole numbers are scaled so that full scale is 1, as it is for floats. The header is read here because the libraries
hide what the user must hear of: libsndfile reads a file that was cut short as if it were whole, and both it and SciPy
stop in silence where a header that was never brought up to date says that the samples end.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ..table import Refusal, Segment
from .arrays import ArrayTable
from .stored import Raw, Stored

# Codes of the encoding in the "fmt " chunk. An extensible chunk gives the real code further on.
_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
#: A program that writes to a pipe cannot go back to give the size, and puts a number just below 2³¹ or 2³² instead.
_UNKNOWN_SIZES = (range(2**31 - 2**16, 2**31 + 1), range(2**32 - 2**16, 2**32))


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    """Describe a WAV file, as the package's docstring lays down."""
    file = stack.enter_context(path.open("rb"))
    file_size = path.stat().st_size
    start = file.read(12)
    if start[8:] != b"WAVE" and len(start) == 12:
        raise Refusal("this RIFF file is no plain WAV audio, and is not read")
    order = ">" if start.startswith(b"RIFX") else "<"
    chunks, size = _chunks_before_the_samples(file, order)
    offset = file.tell()
    if b"ds64" in chunks:  # RF64 keeps sizes of 64 bits here
        size = int.from_bytes(chunks[b"ds64"][8:16], "little")
    rate, width, dtype = _encoding(chunks.get(b"fmt ", b""), order)
    frame = width * dtype.itemsize

    if offset + size <= file_size:
        end = _end_of_notes(file, offset + size, file_size, order)
        if size:
            table.pass_over_bytes(file, end)
        elif end < file_size:  # the recorder was stopped before it wrote any size
            table.note("the WAV header counts no samples, so all the bytes after it are taken for samples")
            size = file_size - offset
    elif any(size in unknown for unknown in _UNKNOWN_SIZES) and (file_size - offset) % frame <= frame % 2:
        size = file_size - offset
    else:
        raise EOFError(f"it ends at byte {file_size:,} of {offset + size:,}")

    raw = Raw(file, offset, dtype, size // frame, width, interleaved=True)
    stored = Stored("", (raw.length, width), raw, along=0)
    stored.segments = [Segment(0, interval=1 / rate, key="sample rate")]
    if dtype.kind == "V":
        dtype = np.dtype(f"{order}i{4 if dtype.itemsize == 3 else 8}")
        stored.pieces = partial(_widened, raw, dtype, order)
    if dtype.kind in "iu":
        stored.settings.append(("scale_factor", repr(2.0 ** (1 - 8 * dtype.itemsize))))
    if dtype.kind == "u":
        stored.settings.append(("add_offset", "-1"))
    table.add(stored)


def _chunks_before_the_samples(file: IO[bytes], order: str) -> tuple[dict[bytes, bytes], int]:
    """The start of each chunk before the "data" chunk, and that one's size. The file is left at the first sample."""
    chunks: dict[bytes, bytes] = {}
    while len(heading := file.read(8)) == 8:
        name, size = struct.unpack(order + "4sI", heading)
        if name == b"data":
            return chunks, size
        end = file.tell() + size + size % 2  # chunks are padded to an even length
        chunks[name] = file.read(min(size, 40))
        file.seek(end)
    raise EOFError("it ends before its samples begin")


def _encoding(chunk: bytes, order: str) -> tuple[int, int, np.dtype]:
    """The rate in Hz, the number of channels and the type of a sample, from the "fmt " chunk."""
    code, width, rate, bytes_a_second, frame, bits = struct.unpack_from(order + "HHIIHH", chunk)
    if code == _EXTENSIBLE:
        (code,) = struct.unpack_from(order + "I", chunk, 24)
    if code not in (_PCM, _FLOAT):
        raise Refusal(f"this is no plain WAV audio, but compressed (encoding {code:#x}): save it as PCM or as floats")
    if not rate or not width or frame % width or not 0 < bits <= 8 * frame // width <= 64:
        raise ValueError(f"its header gives {width} channels of {bits} bits in {frame} bytes, at {rate} Hz")
    if code == _PCM and bytes_a_second != rate * frame:
        raise ValueError(f"its header gives {bytes_a_second:,} bytes a second, but {frame} bytes at {rate:,} Hz")
    size = frame // width
    if code == _FLOAT:
        return rate, width, np.dtype(f"{order}f{size}")
    kind = {1: "u", 2: "i", 4: "i", 8: "i"}.get(size, "V")  # NumPy has no whole numbers of the other sizes
    return rate, width, np.dtype(f"{order}{kind}{size}")


def _end_of_notes(file: IO[bytes], position: int, file_size: int, order: str) -> int:
    """Where the chunks and tags end that follow the samples from `position` on, and hold titles, cues and the like."""
    while position + 8 <= file_size:
        file.seek(position)
        start = file.read(9)
        padding = int(position % 2 == 1 and start[0] == 0)  # not every writer pads a chunk of odd length
        name, size = struct.unpack_from(order + "4sI", start.ljust(9), padding)
        if name.startswith((b"ID3", b"TAG")):
            return file_size
        end = position + padding + 8 + size
        if end > file_size or not name.replace(b"_", b"").strip().isalnum() or name in (b"RIFF", b"data"):
            break
        position = end
    return position


def _widened(raw: Raw, dtype: np.dtype, order: str, channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
    """Samples of 3, 5, 6 or 7 bytes as the most significant bytes of a wider `dtype`."""
    size = raw.dtype.itemsize
    first = 0 if order == ">" else dtype.itemsize - size
    for piece in raw(channels, step):
        wide = np.zeros((piece.size, dtype.itemsize), np.uint8)
        for k, column in enumerate(piece.ravel().view(np.uint8).reshape(-1, size).T):  # faster than row by row
            wide[:, first + k] = column
        yield wide.view(dtype).reshape(piece.shape)
