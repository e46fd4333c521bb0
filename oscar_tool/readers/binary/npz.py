"""NumPy's .npz: a zip archive of .npy files."""

import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path

from .arrays import ArrayTable
from .npy import read_header
from .stored import Raw


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    archive = stack.enter_context(zipfile.ZipFile(path))
    for member in archive.infolist():
        if not member.filename.endswith(".npy") or member.filename.startswith("__MACOSX"):
            table.leave_out(member.filename, "is no NumPy array", samples=member.filename.endswith((".csv", ".txt")))
            continue
        file = stack.enter_context(archive.open(member))
        if not (stored := read_header(table, member.filename.removesuffix(".npy"), file, member.file_size)):
            continue
        if isinstance(raw := stored.pieces, Raw) and not raw.interleaved:  # a member can only be read forwards
            raw.file, raw.offset = stack.enter_context(tempfile.TemporaryFile()), 0  # noqa: SIM115
            shutil.copyfileobj(file, raw.file)
        table.add(stored)
