"""Tables in which a column is not a channel: those with a channel in each row, and those in long form."""

import re
from typing import NoReturn

import numpy as np

from . import labels
from .recording import Recording

_MOST_CHANNELS = 64  # a choice: more rows than this, or more labels in turn, are hardly channels


def refuse_rows(recording: Recording) -> None:
    """Refuse a text `recording` that is far wider than long, or warn if it has rows enough to be right."""
    columns = [recording.table.columns[k] for k in recording.channels]
    rows = max(column.head.size for column in columns)
    is_text_file = columns[0].length is None and not recording.live
    if is_text_file and len(columns) >= max(2 * rows, 16):
        text = f"the file has {rows:,} rows of {len(columns):,} columns, so its channels may lie in rows"
        if rows <= _MOST_CHANNELS:
            raise ValueError(f"{text}: transpose it, or choose a column with --channel")
        recording.table.note(f"{text}; its columns are taken as the channels")


def refuse_long_form(recording: Recording, k: int) -> None:
    """Refuse column `k` of `recording` if several channels share it, as another shows by naming one in each row."""
    table = recording.table
    column = recording.table.columns[k]
    axis = recording.timing(k).axis
    stamps = np.empty(0) if axis is None else table.columns[axis].head
    rows_per_stamp = int(np.argmax(stamps != stamps[0])) if stamps.size else 0
    texts = {name: np.array(cells) for name, (group, cells) in table.text_columns.items() if group == column.group}
    numbers = {c.name: c.head for c in table.columns[:64] if (c.group, c.length) == (column.group, column.length)}
    for name, cells in (texts | numbers).items():
        kinds = np.unique(cells)
        if not 2 <= kinds.size <= min(cells.size // 3, _MOST_CHANNELS):
            continue
        cycles = np.array_equal(cells[kinds.size :], cells[: -kinds.size])
        if (cycles and (name in texts or rows_per_stamp >= kinds.size)) or (_names_channels(name) and kinds.size <= 8):
            _refuse(f"{name!r} repeats " + ", ".join(map(str, kinds[:6].tolist())), column.name)
    for name in filter(_names_channels, table.left_out):
        if rows_per_stamp > 1 and name not in texts:
            _refuse(f"the time stamps repeat beside {name!r}", column.name)


def _names_channels(name: str) -> bool:
    return bool(re.fullmatch(r"(.*/)?((channel|ch|demod)( (name|id|no|number))?|variable)", labels.parse(name).key))


def _refuse(sign: str, name: str) -> NoReturn:
    raise ValueError(f"the table is in long form: {sign}, so several channels share {name!r}; give each its own column")
