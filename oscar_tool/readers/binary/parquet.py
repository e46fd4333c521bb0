"""Apache Parquet, with the attributes that pandas and Arrow keep in its metadata."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ..table import Settings
from .arrays import ArrayTable
from .attributes import as_settings
from .stored import Stored


def _settings(metadata: dict[bytes, bytes] | None) -> Settings:
    found = {key.decode(errors="replace"): value for key, value in (metadata or {}).items()}
    frame = json.loads(found.get("PANDAS_ATTRS", "{}"))
    return as_settings(found | {key: value for key, value in frame.items() if not isinstance(value, list | dict)})


def _pieces(file: parquet.ParquetFile, name: str, _: Sequence[int], step: int) -> Iterator[np.ndarray]:
    for group in range(file.num_row_groups):  # one at a time, or Arrow reads far ahead
        for batch in file.iter_batches(step, [group], [name], use_threads=False):
            values = batch.column(name)
            values = values.cast(pa.float64()) if pa.types.is_decimal(values.type) else values
            values = (
                values.cast(pa.int64()).cast(pa.duration(values.type.unit))
                if pa.types.is_time64(values.type)
                else values
            )
            yield values.to_numpy(zero_copy_only=False)[:, None]


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    file = stack.enter_context(parquet.ParquetFile(path))
    schema = file.schema_arrow
    table.settings[""] += _settings(schema.metadata)
    for column in schema:
        if pa.types.is_nested(column.type):
            table.leave_out(column.name, f"has the nested type {column.type}")
        else:
            name = "index" if column.name == "__index_level_0__" else column.name
            pieces = partial(_pieces, file, column.name)
            table.add(Stored(name, (file.metadata.num_rows,), pieces, _settings(column.metadata), group=""))
