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
    """Describe a .npz file, as the package's docstring lays down."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    if start := min(member.header_offset for member in archive.infolist()):
        table.note(f"the {start:,} bytes before the archive were not read, and may be an earlier one")
    for member in archive.infolist():
        if not member.filename.endswith(".npy") or member.filename.startswith("__MACOSX"):
            table.leave_out(member.filename, "is no NumPy array", samples=member.filename.endswith((".csv", ".txt")))
            continue
        file = stack.enter_context(archive.open(member))
        stored = read_header(table, member.filename.removesuffix(".npy"), file, member.file_size)
        if stored is None:
            continue
        raw = stored.pieces
        if isinstance(raw, Raw) and not raw.interleaved:
            # A member can only be read forwards, but channels that lie one after another must be read side by side.
            raw.file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            raw.offset = 0
            shutil.copyfileobj(file, raw.file)
        table.add(stored)
