"""WAV audio. Whole numbers are scaled so that full scale is 1, as floats are."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from ..table import Refusal, Segment
from .arrays import ArrayTable
from .stored import Raw, Stored, sliced


def _read(path: Path) -> tuple[int, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):  # of chunks with notes in them
        warnings.filterwarnings("error", "Reached EOF")
        try:
            return wavfile.read(path, mmap=True)
        except ValueError as error:
            if "Unknown wave file format" in str(error) or "Not a WAV" in str(error):
                raise Refusal(f"this RIFF file is no plain WAV audio, and is not read ({error})") from None
            return wavfile.read(path)  # samples of 24 bits cannot be mapped


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    rate, samples = _read(path)
    stored = Stored("", samples.shape, sliced(samples, 0), along=0)
    if isinstance(samples, np.memmap) and samples.size:
        file = stack.enter_context(path.open("rb"))
        stored.pieces = Raw(file, samples.offset, samples.dtype, stored.length, stored.width, interleaved=True)
    stored.segments = [Segment(0, interval=1 / rate, key="sample rate")]
    if samples.dtype.kind in "iu":
        stored.settings = [("scale_factor", repr(2.0 ** (1 - 8 * samples.dtype.itemsize)))]
        stored.settings += [("add_offset", "-1")] if samples.dtype.kind == "u" else []
    table.add(stored)
