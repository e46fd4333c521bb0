"""Tables in which a column is not a channel."""

import re
from typing import NoReturn

import numpy as np

from . import labels
from .recording import Recording


def refuse_rows(recording: Recording) -> None:
    """Refuse text that is far wider than long, or warn if it has rows enough to be right."""
    columns = [recording.table.columns[k] for k in recording.channels]
    rows = max(column.head.size for column in columns)
    if columns[0].length is None and not recording.live and len(columns) >= max(2 * rows, 16):
        text = f"the file has {rows:,} rows of {len(columns):,} columns, so its channels may lie in rows"
        if rows <= 64:
            raise ValueError(f"{text}: transpose it, or choose a column with --channel")
        recording.table.note(f"{text}; its columns are taken as the channels")


def refuse_long_form(recording: Recording, k: int) -> None:
    """Refuse a column that several channels share, as a column beside it shows by naming one in each row."""
    table, column = recording.table, recording.table.columns[k]
    axis = recording.timing(k).axis
    stamps = np.empty(0) if axis is None else table.columns[axis].head
    repeats = int(np.argmax(stamps != stamps[0])) if stamps.size else 0  # rows that share the first stamp
    words = {name: np.array(cells) for name, (group, cells) in table.tags.items() if group == column.group}
    beside = [c for c in table.columns[:64] if (c.group, c.length) == (column.group, column.length)]
    for name, cells in (words | {c.name: c.head for c in beside}).items():
        kinds = np.unique(cells).size
        cycles = np.array_equal(cells[kinds:], cells[:-kinds]) and (name in words or repeats >= kinds)
        if 2 <= kinds <= min(cells.size // 3, 64) and (cycles or (_names_channels(name) and kinds <= 8)):
            _refuse(f"{name!r} repeats " + ", ".join(map(str, np.unique(cells)[:6].tolist())), column.name)
    for name in filter(_names_channels, table.left_out):
        if repeats > 1 and name not in words:
            _refuse(f"the time stamps repeat beside {name!r}", column.name)


def _names_channels(name: str) -> bool:
    return bool(re.fullmatch(r"(.*/)?((channel|ch|demod)( (name|id|no|number))?|variable)", labels.parse(name).key))


def _refuse(sign: str, name: str) -> NoReturn:
    raise ValueError(f"the table is in long form: {sign}, so several channels share {name!r}; give each its own column")
