"""Apache Parquet, with the attributes, index and column levels that pandas keeps in its metadata."""

import ast
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from .. import labels
from ..cells import DAY
from ..declared_rates import declared_rates
from .arrays import ArrayTable
from .attributes import as_settings
from .frames import join_levels
from .stored import Stored


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    """Describe a Parquet file, as the package's docstring lays down."""
    file = stack.enter_context(parquet.ParquetFile(path))
    schema = file.schema_arrow
    rows = file.metadata.num_rows
    metadata = dict(schema.metadata or {})
    frame = json.loads(metadata.pop(b"pandas", "{}"))
    attributes = json.loads(metadata.pop(b"PANDAS_ATTRS", "{}"))
    table.settings[""] += as_settings(metadata)
    table.settings[""] += [(key, _as_text(value)) for key, value in attributes.items()]
    names = _names(schema.names, frame)
    for column, name in zip(schema, names, strict=True):
        if pa.types.is_nested(column.type):
            table.leave_out(name, f"has the nested type {column.type}")
            continue
        pieces = partial(_pieces, file, column.name)
        cycle = DAY if pa.types.is_time(column.type) else 0.0
        table.add(Stored(name, (rows,), pieces, as_settings(column.metadata or {}), group="", cycle=cycle))
    for index in frame.get("index_columns", []):
        if isinstance(index, dict) and index.get("name") and index["name"] not in names:
            _add_range(table, str(index["name"]), range(index["start"], index["stop"], index["step"]), rows)


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _names(stored: list[str], frame: dict[str, Any]) -> list[str]:
    """The columns' names. Where they have several levels, pandas stores each as a printed tuple."""
    names = {"__index_level_0__": "index"}
    levels = [str(level.get("name")) for level in frame.get("column_indexes", [])]
    if len(levels) > 1:
        printed = [name for name in stored if name.startswith("(") and name not in frame["index_columns"]]
        tuples = [_entries(name) for name in printed]
        names |= zip(printed, join_levels(tuples, levels), strict=True)
    return [names.get(name, name) for name in stored]


def _entries(printed: str) -> list[Any]:
    """The entries of a printed tuple, which is parsed and not run. One that is no literal, such as nan, is None."""
    cells = getattr(ast.parse(printed, mode="eval").body, "elts", [])
    return [cell.value if isinstance(cell, ast.Constant) else None for cell in cells]


def _add_range(table: ArrayTable, name: str, index: range, rows: int) -> None:
    """A RangeIndex, of which pandas stores only the ends and the step."""
    only_counts = index.step == 1 and not labels.parse(name).unit and declared_rates(table.settings[""])
    if len(index) != rows or only_counts:  # Arrow keeps the metadata of a table whose rows it has cut
        return

    def pieces(_: Sequence[int], step: int) -> Iterator[np.ndarray]:
        for start in range(0, rows, step):
            part = index[start : start + step]
            yield np.arange(part.start, part.stop, part.step)[:, None]

    table.add(Stored(name, (rows,), pieces, group=""))


def _pieces(file: parquet.ParquetFile, name: str, _: Sequence[int], step: int) -> Iterator[np.ndarray]:
    for group in range(file.num_row_groups):  # one at a time, or Arrow reads far ahead
        for batch in file.iter_batches(step, [group], [name], use_threads=False):
            values = batch.column(name)
            if pa.types.is_decimal(values.type):
                values = values.cast(pa.float64())
            elif pa.types.is_time(values.type):
                values = values.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
            yield values.to_numpy(zero_copy_only=False)[:, None]
