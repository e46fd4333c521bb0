"""Delimited text."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from .cells import cell_at, decode
from .layout import Dialect, Layout, NoTableError, find_layout
from .lines import Lines
from .rows import RowParser
from .table import HEAD_ROWS, Block, Column, ColumnTable

MAX_PREAMBLE = 20_000  # lines
_SNIFF_LINES, _SNIFF_BYTES, _SNIFF_ROWS = 400, 1 << 19, 64
_PATIENCE = 0.5  # seconds of silence after which a live stream's layout is judged on what has come
_HEADING = "the first 0, which pandas writes above a series,"
_TAIL_BYTES = 1 << 14


def read_ahead(blocks: Iterator[Block], depth: int = 5) -> Iterator[Block]:
    """The same blocks and errors in the same order, parsed in a thread while earlier ones are in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(next, blocks, None) for _ in range(depth))
        while (block := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, blocks, None))
            yield block


class TextTable(ColumnTable):
    def __init__(self, lines: Lines, dialect: Dialect) -> None:
        super().__init__()
        self._lines = lines
        text, self._layout = self._sniff(dialect)
        layout = self._layout
        if layout.start > MAX_PREAMBLE + dialect.skip_rows:
            raise ValueError(
                f"{layout.start:,} lines above the data are past the limit of {MAX_PREAMBLE:,}; use --skip-rows"
            )
        self._pending = text.split(b"\n", layout.start)[-1]
        head = self._pending[: self._pending.rfind(b"\n", 0, 4 * _SNIFF_BYTES) + 1]
        parser = RowParser(layout, layout.columns)
        heads = parser.parse(head, layout.start + 1)
        for k, values, own in zip(layout.columns, heads, layout.own_settings, strict=True):
            name, unit = cell_at(layout.names, k), cell_at(layout.units, k) or dict(own).get("unit", "")
            column = Column(name or f"column{k + 1}", values[:HEAD_ROWS], unit=unit, named=bool(name), settings=own)
            column.zero = layout.zeros.get(k, 0)
            if stamps := parser.stamps.get(k):
                column.stamps, column.origins, column.cycle = True, stamps.origins, stamps.cycle
            self.columns.append(column)
        self.settings[""], self.decimal = layout.settings, layout.decimal
        for k, cells in layout.tags.items():
            name = cell_at(layout.names, k) or f"column{k + 1}"
            self.tags[name] = "", cells
            self.leave_out(name, "holds text", samples=False)
        if layout.names == ["0"]:
            self.note(
                f"{_HEADING} is taken as a heading: if so, give --skip-rows {layout.start}; if not, write it as 0.0"
            )
        elif not layout.start and self._pending.startswith(b"0\n") and np.count_nonzero(self.columns[0].head) > 20:
            self.note(f"{_HEADING} is taken as a sample: if so, write it as 0.0; if not, give --skip-rows 1")

    def _sniff(self, dialect: Dialect) -> tuple[bytes, Layout]:
        """Read on until the table's start, and enough of its rows, are in view."""
        least, most = _SNIFF_LINES + dialect.skip_rows, MAX_PREAMBLE + _SNIFF_LINES + dialect.skip_rows
        text, view, waited = b"", least, 0
        while True:
            count = text.count(b"\n")
            starved = count <= view and (len(text) < _SNIFF_BYTES or view > least or count < dialect.skip_rows + 16)
            more = self._lines.take(_PATIENCE if self._lines.live else None) if starved else None
            text, waited = text + (more or b""), waited + (starved and more is None)
            if more and not self._lines.live:
                continue
            lines = [decode(line) for line in text.split(b"\n", view)[:-1]]
            ended = more == b"" or len(lines) >= most
            try:
                layout = find_layout(_without_surplus(lines) if view == least else lines, dialect)
                rows = sum(bool(line.strip()) for line in lines[layout.start :])
                enough = 12 if layout.width > 100 else _SNIFF_ROWS if not waited else 8 if waited < 4 else 3
                # Settings such as "gain,10" can pass for a table, until the real one comes into view.
                keyed = re.match(r"\W*[^\W\d]", lines[layout.start]) and len(layout.columns) == 1
                if ended or (rows >= enough and not (keyed and (view < 4000 or not self._lines.live))):
                    return text, layout
            except NoTableError as error:
                if ended:
                    limit = f"; at most {MAX_PREAMBLE:,} may stand above them" if len(lines) >= most else ""
                    raise ValueError(f"{error} in the first {len(lines):,} lines{limit}") from None
            except ValueError:
                if ended or len(lines) >= 8 or len(text) >= _SNIFF_BYTES:
                    raise
            if not starved:
                view = min(4 * view, most)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        return self._blocks(wanted) if self._lines.live else read_ahead(self._blocks(wanted))

    def _blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        parser = RowParser(self._layout, [self._layout.columns[k] for k in wanted])
        text, line, previous = self._pending, self._layout.start + 1, b""
        least = 0 if self._lines.live or len(wanted) < 100 else 2048 * len(wanted)  # a block costs something a column
        while text:
            while len(text) < least and (more := self._lines.take()):
                text += more
            if self._lines.unterminated:
                parser.check_last_line(previous + text[-_TAIL_BYTES:], line + text.count(b"\n") - 1, self)
            self.fraction = self._lines.fraction()
            yield Block(parser.parse(text, line), partial(parser.place, text, line))
            line, previous = line + int(np.count_nonzero(np.frombuffer(text, np.uint8) == 10)), text[-_TAIL_BYTES:]
            text = self._lines.take() or b""
        if parser.footer:
            self.note(f"the text from line {parser.footer[0]:,} on holds no numbers and was ignored")


def _without_surplus(lines: list[str]) -> list[str]:
    """Of very long lines, a few show the layout as well as many."""
    long = [n for n, line in enumerate(lines) if len(line) > 2000]
    return lines[: long[24]] if len(long) > 24 else lines
