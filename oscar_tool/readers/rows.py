"""Lines of text as numbers. Arrow parses tidy blocks; any other block is read line by line."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from oscar_lib._checks import Array

from .cells import COMMENT, Stamps, cell_at, decode, number, split
from .layout import Layout
from .table import SETTING_LENGTH, ColumnTable

_WORTH_ARROW = 500  # bytes; a live stream's few rows are parsed sooner by hand
_FILLED_LINE = re.compile(rb"\S[^\n]*")


class Row(NamedTuple):
    """A line of a table, split into its cells."""

    line: int  #: its number in the file, from 1
    cells: list[str]


class RowParser:
    """Turns the rows of a table into numbers. Blocks of whole lines must come in the file's order.

    Parameters
    ----------
    layout : Layout
        How the table is written.
    cells : list of int
        The cells of a row whose values are wanted.
    watched : sequence of int
        Cells of text. What they hold is collected in `seen`, until that has shown them to vary.
    """

    def __init__(self, layout: Layout, cells: list[int], watched: Sequence[int] = ()) -> None:
        self._layout = layout
        self._cells = cells
        self.seen: dict[int, set[str]] = {k: set() for k in watched}
        self.stamps = {k: Stamps() for k in layout.stamps if k in cells}
        self.footer: Row | None = None  #: the first line of text below the data
        self.on_comment: Callable[[str, int], None] = lambda comment, line: None  #: for each one among the rows

    def parse(self, text: bytes, line: int) -> list[Array]:
        """The values of each wanted cell in `text`, which starts at this `line`; NaN where there is no number."""
        may_be_tidy = not self.footer and not self.stamps and len(text) > _WORTH_ARROW
        values = self._parse_fast(text) if may_be_tidy else None
        return values or self._parse_slowly(text, line)

    def _watched(self) -> list[int]:
        return [k for k, seen in self.seen.items() if len(seen) < 3]

    def _parse_fast(self, text: bytes) -> list[Array] | None:
        """None if the block has comments, ragged rows, or a cell that is no plain number."""
        import pyarrow as pa
        from pyarrow import csv

        layout = self._layout
        cells = self._cells
        if any(mark in text for mark in (b"#", b"%", b"/", b"*")) and re.search(rb"(?m)^[^\S\n]*(#|%|//|\*)", text):
            return None
        needed = max(*cells, *self.seen, 0)
        if layout.delimiter == " ":
            text = _single_blanks(text)
            needed = max(needed, *layout.columns)  # between blanks, a missing cell shifts the rest
        width = len(split(decode(text[: text.find(b"\n")]), layout.delimiter))
        if not needed < width <= layout.width:
            return None
        types = {str(k): pa.int64() if k in layout.zeros else pa.float64() for k in cells}
        types |= {str(k): pa.binary() for k in self._watched()}
        # Arrow's threads can let go of their input after read_csv has returned. If Python owned it, that would need
        # the interpreter, and would abort a process that is already ending. So Arrow gets a copy of its own.
        copy = pa.allocate_buffer(len(text), memory_pool=pa.system_memory_pool())
        memoryview(copy).cast("B")[:] = text
        try:
            table = csv.read_csv(
                copy,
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
        for k in self._watched():
            self.seen[k].update(decode(cell).strip(' "') for cell in table[str(k)].unique().to_pylist())
        found: list[Array] = []
        for k in cells:
            values: np.ndarray = np.concatenate([np.from_dlpack(part) for part in table[str(k)].chunks])
            found.append((values - layout.zeros[k]).astype(np.float64) if k in layout.zeros else values)
        return found

    def _rows(self, text: bytes, line: int) -> Iterator[Row]:
        """The rows that are meant as data. Blank lines, however many, cost next to nothing."""
        layout = self._layout
        end = 0
        for filled in _FILLED_LINE.finditer(text):
            line += text.count(b"\n", end, filled.start())
            end = filled.end()
            decoded = decode(text[text.rfind(b"\n", 0, filled.start()) + 1 : end])
            cells = split(decoded, layout.delimiter)
            is_missing_value = decoded == '""' and layout.width == 1  # as pandas writes it
            if mark := COMMENT.match(decoded):
                self.on_comment(decoded[mark.end() :][:SETTING_LENGTH], line)
            elif any(cells) or is_missing_value:
                yield Row(line, cells)

    def _parse_slowly(self, text: bytes, first_line: int) -> list[Array]:
        layout = self._layout
        watched = self._watched()
        values = []
        for line, row in self._rows(text, first_line):
            if re.match(r"[^\d+\-.−]", row[0]) and all(layout.kind(cell) != "value" for cell in row):
                self.footer = self.footer or Row(line, row)
                continue
            if self.footer:
                raise ValueError(
                    f"line {self.footer.line:,} holds text ({' '.join(self.footer.cells)[:40]!r}) among the data; "
                    "if the data starts below it, use --skip-rows"
                )
            shifted = layout.delimiter == " " and len(row) <= layout.columns[-1]  # no telling which cell is missing
            if shifted or any(layout.kind(cell) == "value" for cell in row[layout.width :]):
                raise ValueError(f"line {line:,} has {len(row)} cells where the table has {layout.width}")
            values += [self._value(row, k) for k in self._cells]
            for k in watched:
                self.seen[k].add(cell_at(row, k))
        return list(np.array(values, dtype=np.float64).reshape(-1, len(self._cells)).T.copy())

    def _value(self, row: list[str], k: int) -> float:
        layout = self._layout
        cell = cell_at(row, k)
        if k in self.stamps:
            return self.stamps[k].seconds(" ".join(row[layout.stamps[k]]))
        if k in layout.zeros and cell.isdecimal() and len(cell) < 30:
            return int(cell) - layout.zeros[k]
        value = number(cell, layout.decimal)
        return math.nan if value is None else value - layout.zeros.get(k, 0)

    def place(self, text: bytes, first_line: int, row: int) -> str:
        """Where this `row` of a block is, in words. The block's `text` starts at `first_line`."""
        line, cells = next(islice(self._rows(text, first_line), row, None))
        return f"line {line:,} ({self._layout.delimiter.join(cells)[:60]!r})"

    def check_last_line(self, tail: bytes, line: int, table: ColumnTable) -> None:
        """Judge a last line that lacks its line end: a number shorter than those above it may have been cut.

        Parameters
        ----------
        tail : bytes
            The end of the file.
        line : int
            The number of its last line.
        table : ColumnTable
            Gets a warning if the line may be cut. If it surely is, that is a ValueError.
        """
        layout = self._layout
        *rows, last_row = (split(decode(raw), layout.delimiter) for raw in tail.split(b"\n")[-202:-1])
        k = layout.columns[-1]
        earlier = [row[k] for row in rows[1:] if number(cell_at(row, k), layout.decimal) is not None]
        if len(earlier) < 5 or not re.match(r"[\d+\-.]", "".join(last_row)):
            return
        last = cell_at(last_row, k)
        *usual_decimals, decimals = (len(cell.partition(layout.decimal)[2]) for cell in (*earlier, last))
        missing_decimals = min(usual_decimals) - decimals
        ends_in_zeros = any(re.search(r"\d0(e|$)", cell, re.IGNORECASE) for cell in earlier)
        # Where zeros are not written, a whole number lacks five digits by chance once in 100,000 files.
        may_lack = 0 if ends_in_zeros and len(set(usual_decimals)) == 1 else 4
        lost_exponent = all("e" in cell.lower() for cell in earlier) and "e" not in last.lower()
        if not last or lost_exponent or missing_decimals > may_lack:
            raise ValueError(f"the file looks truncated in line {line:,}; if that line is whole, end it with a newline")
        if missing_decimals > 0:
            table.note(f"line {line:,} lacks its line end and its last number is short, so the file may be truncated")


def _single_blanks(text: bytes) -> bytes:
    """With one blank between cells and none around a row, since Arrow knows no runs of blanks."""
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
