"""Lines of text as numbers. Arrow parses tidy blocks; any other block is read line by line."""

import math
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from oscar_lib._checks import Array

from .cells import COMMENT, Stamps, cell_at, decode, number, split
from .layout import Layout
from .table import ColumnTable

_Row = tuple[int, list[str]]  # line number and cells


class RowParser:
    """Gives the values of some `cells` of each row. Blocks of whole lines must come in the file's order."""

    def __init__(self, layout: Layout, cells: list[int]) -> None:
        self._layout, self._cells = layout, cells
        self.stamps = {k: Stamps() for k in layout.stamps if k in cells}
        self.footer: _Row | None = None  #: the first line of text below the data

    def parse(self, text: bytes, line: int) -> list[Array]:
        tidy = not self.footer and not self.stamps and len(text) > 500
        return (self._parse_fast(text) if tidy else None) or self._parse_slowly(text, line)

    def _parse_fast(self, text: bytes) -> list[Array] | None:
        import pyarrow as pa
        from pyarrow import csv

        layout, cells = self._layout, self._cells
        if any(mark in text for mark in (b"#", b"%", b"/", b"*")) and re.search(rb"(?m)^\s*(#|%|//|\*)", text):
            return None
        if layout.delimiter == " ":
            text = text.replace(b"\t", b" ")
            while b"  " in text:
                text = text.replace(b"  ", b" ")
            text = text.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
        width = len(split(decode(text[: text.find(b"\n")]), layout.delimiter))
        if not max(layout.columns if layout.delimiter == " " else cells) < width <= layout.width:
            return None
        types = {str(k): pa.int64() if k in layout.zeros else pa.float64() for k in cells}
        try:
            table = csv.read_csv(
                pa.py_buffer(text),
                csv.ReadOptions(column_names=[str(k) for k in range(width)], block_size=len(text) // 2 + (1 << 16)),
                csv.ParseOptions(delimiter=layout.delimiter),
                csv.ConvertOptions(
                    include_columns=list(types), column_types=types, decimal_point=layout.decimal, null_values=[]
                ),
                memory_pool=pa.system_memory_pool(),
            )
        except pa.ArrowInvalid:
            return None
        if b'"' in text and table.num_rows != text.count(b"\n"):  # an open quote can swallow rows
            return None
        found: list[np.ndarray] = [
            np.concatenate([np.from_dlpack(part) for part in column.chunks]) for column in table.columns
        ]
        return [
            (values - layout.zeros[k]).astype(np.float64) if k in layout.zeros else values
            for k, values in zip(cells, found, strict=True)
        ]

    def _rows(self, text: bytes, first: int) -> Iterator[_Row]:
        """The rows that are meant as data."""
        layout = self._layout
        for line, raw in enumerate(text.split(b"\n")[:-1], first):
            row = split(decoded := decode(raw), layout.delimiter)
            if (any(row) or (decoded == '""' and layout.width == 1)) and not COMMENT.match(decoded):
                yield line, row

    def _parse_slowly(self, text: bytes, first: int) -> list[Array]:
        layout, values = self._layout, []
        for line, row in self._rows(text, first):
            if re.match(r"[^\d+\-.−]", row[0]) and all(layout.kind(cell) != "value" for cell in row):
                self.footer = self.footer or (line, row)
                continue
            if self.footer:
                raise ValueError(
                    f"line {self.footer[0]:,} holds text ({' '.join(self.footer[1])[:40]!r}) among the data; "
                    "if the data starts below it, use --skip-rows"
                )
            shifted = layout.delimiter == " " and len(row) <= layout.columns[-1]  # no telling which cell is missing
            if shifted or any(layout.kind(cell) == "value" for cell in row[layout.width :]):
                raise ValueError(f"line {line:,} has {len(row)} cells where the table has {layout.width}")
            values += [self._value(row, k) for k in self._cells]
        return list(np.array(values, dtype=np.float64).reshape(-1, len(self._cells)).T.copy())

    def _value(self, row: list[str], k: int) -> float:
        layout, cell = self._layout, cell_at(row, k)
        if k in self.stamps:
            return self.stamps[k].seconds(" ".join(row[layout.stamps[k]]))
        if k in layout.zeros and cell.isdecimal() and len(cell) < 30:
            return int(cell) - layout.zeros[k]
        value = number(cell, layout.decimal)
        return math.nan if value is None else value - layout.zeros.get(k, 0)

    def place(self, text: bytes, first: int, row: int) -> str:
        line, cells = next(islice(self._rows(text, first), row, None))
        return f"line {line:,} ({self._layout.delimiter.join(cells)[:60]!r})"

    def check_last_line(self, tail: bytes, line: int, table: ColumnTable) -> None:
        """Judge a last line that lacks its line end: a number shorter than those above it may have been cut."""
        layout = self._layout
        *rows, last = (split(decode(raw), layout.delimiter) for raw in tail.split(b"\n")[-202:-1])
        k = layout.columns[-1]
        ends = [row[k] for row in rows[1:] if number(cell_at(row, k), layout.decimal) is not None]
        if len(ends) < 5 or not re.match(r"[\d+\-.]", "".join(last)):
            return
        *usual, length = (len(cell.partition(layout.decimal)[2]) for cell in (*ends, cell_at(last, k)))
        padded = min(usual) == max(usual) and any(re.search(r"\d0(e|$)", cell, re.IGNORECASE) for cell in ends)
        lost_exponent = all("e" in cell.lower() for cell in ends) and "e" not in cell_at(last, k).lower()
        if len(last) <= k or not last[k] or lost_exponent or length < min(usual) - (0 if padded else 4):
            raise ValueError(f"the file looks truncated in line {line:,}; if that line is whole, end it with a newline")
        if length < min(usual):
            table.note(f"line {line:,} lacks its line end and its last number is short, so the file may be truncated")
