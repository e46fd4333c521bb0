"""LabVIEW measurement files: text, with a header for the file and one for each segment and channel."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain

import numpy as np

from oscar_lib._checks import Array

from . import units
from .cells import cell_at, decode, moment, number
from .layout import Dialect, Layout
from .lines import Lines
from .rows import RowParser
from .table import HEAD_ROWS, Block, Column, ColumnTable, Segment, limit_columns
from .text import limit_preamble, read_ahead

#: The start of a line that is no row of data. An empty X cell stands before a row's first number.
_TAG = re.compile(rb'\n(?!(?i:nan|inf)\b)"?[A-Za-z*]')


@dataclass
class _Header:
    """The tags of a segment, each with its cells: one stands above each column."""

    tags: dict[str, list[str]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    line: int = 0  #: of the names

    def cell(self, tag: str, k: int) -> str:
        return cell_at(self.tags.get(tag, []), k)

    @cached_property
    def channels(self) -> dict[int, str]:
        names = self.names[:-1] if self.names[-1:] == ["Comment"] else self.names
        return {k: name for k, name in enumerate(names) if name != "X_Value"}

    @cached_property
    def contents(self) -> str:
        """The channels with their units."""
        pairs = ((name, self.cell("Y_Unit_Label", k)) for k, name in self.channels.items())
        return ", ".join(f"{name} in {unit}" if unit else name for name, unit in pairs)

    def samples(self, k: int) -> int:
        return int(self.cell("Samples", k)) if self.cell("Samples", k).isdecimal() else 0


_Run = tuple[_Header, bytes, int]  # rows of data, with their header and the number of their first line


class LvmTable(ColumnTable):
    """Every segment must have the channels of the first. Special blocks are left out."""

    def __init__(self, lines: Lines, dialect: Dialect) -> None:
        super().__init__()
        self._lines = lines
        self._tags: dict[str, list[str]] = {}  # of the file's header
        self._delimiter = dialect.delimiter or next((d for d in "\t,;" if d.encode() in lines.peek()[:200]), "\t")
        self._runs = self._split()
        self._held = [run] if (run := next(self._runs, None)) else []
        if not self._held:
            raise ValueError("no rows of numbers found: this LabVIEW file ends within its header, and may be truncated")
        self._first = first = self._held[0][0]
        self.decimal = dialect.decimal or cell_at(self._tags.get("Decimal_Separator", []), 1) or self._decimal_mark()
        self._every_header = cell_at(self._tags.get("Multi_Headings", []), 1) == "Yes"
        width = len(first.names)
        limit_columns(len(first.channels))
        row = self._cells(self._held[0][1].split(b"\n", 1)[0])
        stamped = [k for k, name in enumerate(first.names) if name == "X_Value" and cell_at(row, k)]
        self._cells_used = sorted([*stamped, *first.channels])
        self._layout = Layout(self._delimiter, self.decimal, width=width + 1, columns=self._cells_used)
        self.columns = [self._column(k, bool(stamped)) for k in self._cells_used]
        rows = self._held[0][1].count(b"\n")
        while rows < (8 if lines.live else 2000) and (run := next(self._runs, None)):
            self._held.append(run)
            rows += run[1].count(b"\n")
        heads = [block.values for block in self._blocks(iter(self._held), range(len(self.columns)), for_good=False)]
        for column, parts in zip(self.columns, zip(*heads, strict=True), strict=True):
            column.head = np.concatenate(parts)[:HEAD_ROWS]

    def _cells(self, line: bytes) -> list[str]:
        return [cell.strip().strip('"') for cell in decode(line).split(self._delimiter)]

    def _decimal_mark(self) -> str:
        """Before version 2, the header did not say."""
        return "," if self._delimiter != "," and "," in "".join(self._first.tags.get("Delta_X", [])) else "."

    def _pieces(self) -> Iterator[tuple[int, bytes, list[str]]]:
        """Outside special blocks: each run of rows, and each line with a tag as its cells, by line number."""
        special, line = False, 1
        while text := self._lines.take():
            start = 0
            for tag in chain(_TAG.finditer(b"\n" + text), [None]):
                end = tag.start() if tag else len(text)
                if not special and (filled := len(text[start:end].rstrip(b'\n \t,;"'))):
                    yield line, text[start : text.index(b"\n", start + filled) + 1], []  # without blank lines below
                line += text.count(b"\n", start, end)
                if tag:
                    start = text.index(b"\n", end) + 1
                    cells = self._cells(text[end : start - 1])
                    if cells[0] in ("***Start_Special***", "***End_Special***"):
                        special = cells[0] == "***Start_Special***"
                        self.left_out["every special block"] = "holds notes or data of another kind"
                    elif not special:
                        yield line, b"", cells
                    line += 1
        if special:
            self.shortfall = "the file looks truncated: it ends within a special block"

    def _split(self) -> Iterator[_Run]:
        header, coming = None, _Header(self._tags)
        size = 0
        for line, rows, cells in self._pieces():
            if not header:
                size += len(rows) + sum(map(len, cells)) + len(cells)
                limit_preamble(line, size)
            if rows and header and coming.tags:
                raise ValueError(f"line {coming.line:,} holds text ({next(iter(coming.tags))[:40]!r}) among the data")
            if rows and header:
                yield header, rows, line
            elif cells[:1] == ["X_Value"]:
                names = cells[: max(k for k, cell in enumerate(cells) if cell) + 1]
                header, coming = _Header(coming.tags, names, line), _Header()
            elif cells[:1] == ["***End_of_Header***"] and coming.tags is self._tags:
                coming = _Header()
            elif cells:
                coming.tags[cells[0]], coming.line = cells, coming.line or line
        if "Channels" in coming.tags or (header and header.line == line and any(map(header.samples, header.channels))):
            self.shortfall = f"the file looks truncated: it ends in the header of a segment, at line {line:,}"
        elif header and coming.tags:
            self.note(f"the text from line {coming.line:,} on holds no numbers and was ignored")

    def _column(self, k: int, stamped: bool) -> Column:
        header, name = self._first, self._first.names[k]
        if name == "X_Value":
            return Column(name, np.empty(0), unit=self._x_unit(header, k + 1))
        start = moment(f"{header.cell('Date', k)} {header.cell('Time', k)}")
        column = Column(name or f"column{k + 1}", np.empty(0), unit=header.cell("Y_Unit_Label", k), named=bool(name))
        column.axis, column.origins = "X_Value" if stamped else None, start[0] if start else ()
        column.segments.append(self._segment(header, k, 0))
        return column

    @staticmethod
    def _x_unit(header: _Header, k: int) -> str:
        dimension = header.cell("X_Dimension", k)
        return units.tidy(header.cell("X_Unit_Label", k)) or ("s" if dimension in ("Time", "") else dimension)

    def _segment(self, header: _Header, k: int, row: int) -> Segment:
        """Its start is told by its date and time; or, if those are still the first segment's, by X0."""
        unit, step = self._x_unit(header, k), number(header.cell("Delta_X", k), self.decimal)
        first, now = (moment(f"{h.cell('Date', k)} {h.cell('Time', k)}") for h in (self._first, header))
        first_x, x = (number(h.cell("X0", k), self.decimal) or 0.0 for h in (self._first, header))
        elapsed = now[0][0] - first[0][0] + now[1] - first[1] if first and now else 0.0
        elapsed = elapsed or (x - first_x) * (units.seconds(unit) or 0.0)
        start = (first[1] if first else first_x) + elapsed if elapsed or not row else None
        return Segment(row, start, step if step and step > 0 else None, unit, "Delta_X", preset=step == 1)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        blocks = self._blocks(chain(self._held, self._runs), wanted, for_good=True)
        return blocks if self._lines.live else read_ahead(blocks)

    def _blocks(self, runs: Iterator[_Run], wanted: Sequence[int], for_good: bool) -> Iterator[Block]:
        """Unless `for_good`, this is a first look, which checks and records nothing."""
        cells = [self._cells_used[k] for k in wanted]
        channels = [k for k in cells if k in self._first.channels]
        parser, header, tail = RowParser(self._layout, cells), self._first, b""
        count = in_segment = 0  # rows given out, and rows read since the last header
        shifts, last = dict.fromkeys(set(cells) - set(channels), 0.0), dict.fromkeys(cells, -np.inf)
        for now, text, line in runs:
            values = dict(zip(cells, parser.parse(text, line), strict=True))
            if now is not header and values[cells[0]].size:
                if for_good:
                    self._check_length(header, channels, in_segment)
                    self._check_channels(now)
                    self._begin_segment(now, channels, count)
                header, in_segment = now, 0
                shifts = {k: self._shift(now, k, float(values[k][0]), last[k]) for k in shifts}
            tail = tail[-4096:] + text[-4096:]
            if for_good and self._lines.unterminated and text.count(b"\n") == 1:
                parser.check_last_line(tail, line, self)
            rows = self._own_rows(header, values, channels, in_segment)
            kept = [values[k][rows] + shifts.get(k, 0.0) for k in cells]
            count, in_segment = count + rows.size, in_segment + values[cells[0]].size
            last |= {k: float(x[-1]) for k, x in zip(cells, kept, strict=True) if x.size}
            self.fraction = self._lines.fraction()
            yield Block(kept, partial(_place, parser, text, line, rows))
        if for_good:
            self._check_length(header, channels, in_segment)

    def _check_channels(self, header: _Header) -> None:
        if header.channels != self._first.channels or (header.tags and header.contents != self._first.contents):
            raise ValueError(
                f"the segment at line {header.line:,} has other channels or units than the first "
                f"({header.contents}, not {self._first.contents}): split the file there"
            )

    def _begin_segment(self, header: _Header, channels: list[int], row: int) -> None:
        """Rows are counted as the longest of the channels being read has them."""
        longest = max(map(header.samples, channels), default=0)
        for k in channels:
            if header.tags and header.samples(k) == longest:
                column, segment = self.columns[self._cells_used.index(k)], self._segment(header, k, row)
                column.segments.append(segment)
                if segment.start is None and column.axis is None:
                    self.note("the file has several segments without times, taken to follow without a pause")

    def _shift(self, header: _Header, k: int, first: float, last: float) -> float:
        """What makes X values that start anew in a segment count on. Its header tells of any pause."""
        if first > last - 1e-9 * abs(last) and first != number(self._first.cell("X0", k + 1), self.decimal):
            return 0.0
        segment, opening = self._segment(header, k + 1, 1), self._segment(self._first, k + 1, 0)
        if segment.preset and segment.start is not None:
            return segment.start - (opening.start or 0.0)
        return last + (segment.interval or 0.0) - first

    def _own_rows(self, header: _Header, values: dict[int, Array], channels: list[int], before: int) -> np.ndarray:
        """Channels with fewer samples than the segment's longest have empty cells below their last."""
        rows = np.arange(next(iter(values.values())).size)
        own, longest = max(map(header.samples, channels), default=0), max(map(header.samples, header.channels))
        if not 0 < own < longest:
            return rows
        empty = np.all([np.isnan(values[k]) for k in channels], axis=0)
        return rows[~empty | ((rows + before) % longest < own)]

    def _check_length(self, header: _Header, channels: list[int], rows: int) -> None:
        if rows < (declared := max(map(header.samples, channels), default=0)):
            text = (
                f"the segment at line {header.line:,} is cut short: it declares {declared:,} samples but has {rows:,}"
            )
            if self._every_header:
                self.shortfall = self.shortfall or text
            else:  # a lone header need not describe what was written after it
                self.note(text)


def _place(parser: RowParser, text: bytes, line: int, rows: np.ndarray, row: int) -> str:
    return parser.place(text, line, int(rows[row]))
