"""LabVIEW measurement files: text, with a header for the file and one for each segment and channel."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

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
_TIME = "X_Value"  # the name of a time column; the line of names starts with it
_TAIL_BYTES = 4096  # of rows, with which an unterminated last line is compared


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
        return {k: name for k, name in enumerate(names) if name != _TIME}

    @cached_property
    def contents(self) -> str:
        """The channels with their units."""
        pairs = ((name, self.cell("Y_Unit_Label", k)) for k, name in self.channels.items())
        return ", ".join(f"{name} in {unit}" if unit else name for name, unit in pairs)

    def samples(self, k: int) -> int:
        """As many as the header declares for cell `k`; 0 if it does not."""
        return int(self.cell("Samples", k)) if self.cell("Samples", k).isdecimal() else 0

    def start(self, k: int) -> tuple[tuple[float, ...], float] | None:
        return moment(f"{self.cell('Date', k)} {self.cell('Time', k)}")

    def x_unit(self, k: int) -> str:
        dimension = self.cell("X_Dimension", k)
        return units.tidy(self.cell("X_Unit_Label", k)) or ("s" if dimension in ("Time", "") else dimension)


class _Run(NamedTuple):
    """Consecutive rows of data."""

    header: _Header
    text: bytes
    line: int  # of the first


class LvmTable(ColumnTable):
    """The table of an .lvm file, given as its `lines` and the `dialect` that the user has settled.

    Every segment must have the channels of the first. Special blocks are left out.
    """

    def __init__(self, lines: Lines, dialect: Dialect) -> None:
        super().__init__()
        self._lines = lines
        self._file_header = _Header()
        self._delimiter = dialect.delimiter or next((d for d in "\t,;" if d.encode() in lines.peek()[:200]), "\t")
        self._runs = self._split()
        if not (first_run := next(self._runs, None)):
            raise ValueError("no rows of numbers found: this LabVIEW file ends within its header, and may be truncated")
        self._held = [first_run]  # runs that have been read, but not handed over
        self._first = first = first_run.header
        self.decimal = dialect.decimal or self._file_header.cell("Decimal_Separator", 1) or self._decimal_mark()
        limit_columns(len(first.channels))

        row = self._cells(first_run.text.split(b"\n", 1)[0])
        time_cells = [k for k, name in enumerate(first.names) if name == _TIME and cell_at(row, k)]
        self._cells_used = sorted([*time_cells, *first.channels])
        self._layout = Layout(self._delimiter, self.decimal, width=len(first.names) + 1, columns=self._cells_used)
        self.columns = [self._column(k, bool(time_cells)) for k in self._cells_used]
        self._read_heads()

    def _read_heads(self) -> None:
        rows = self._held[0].text.count(b"\n")
        while rows < (8 if self._lines.live else 2000) and (run := next(self._runs, None)):
            self._held.append(run)
            rows += run.text.count(b"\n")
        heads = [block.values for block in self._blocks(iter(self._held), range(len(self.columns)), first_look=True)]
        for column, parts in zip(self.columns, zip(*heads, strict=True), strict=True):
            column.head = np.concatenate(parts)[:HEAD_ROWS]

    def _cells(self, line: bytes) -> list[str]:
        return [cell.strip().strip('"') for cell in decode(line).split(self._delimiter)]

    def _decimal_mark(self) -> str:
        """Before version 2, the header did not say."""
        return "," if self._delimiter != "," and "," in "".join(self._first.tags.get("Delta_X", [])) else "."

    def _pieces(self) -> Iterator[tuple[int, bytes, list[str]]]:
        """Outside special blocks: each run of rows, and each line with a tag as its cells, by line number."""
        in_special_block = False
        in_preamble = True
        line = 1
        size = 0
        while text := self._lines.take():
            start = 0
            for tag in chain(_TAG.finditer(b"\n" + text), [None]):
                end = tag.start() if tag else len(text)
                if not in_special_block and (filled := len(text[start:end].rstrip(b'\n \t,;"'))):
                    yield line, text[start : text.index(b"\n", start + filled) + 1], []  # without blank lines below
                line += text.count(b"\n", start, end)
                if tag:
                    start = text.index(b"\n", end) + 1
                    cells = self._cells(text[end : start - 1])
                    if cells[0] in ("***Start_Special***", "***End_Special***"):
                        in_special_block = cells[0] == "***Start_Special***"
                        self.left_out["every special block"] = "holds notes or data of another kind"
                    elif not in_special_block:
                        yield line, b"", cells
                    line += 1
                if in_preamble:
                    limit_preamble(line - 1, size + (start if tag else end))
                    in_preamble = not (tag and cells[0] == _TIME)
            size += len(text)
        if in_special_block:
            self.shortfall = "the file looks truncated: it ends within a special block"

    def _split(self) -> Iterator[_Run]:
        header = None  # of the rows being read
        coming = self._file_header  # which the tags being read belong to
        for line, rows, cells in self._pieces():
            if rows and header and coming.tags:
                raise ValueError(f"line {coming.line:,} holds text ({next(iter(coming.tags))[:40]!r}) among the data")
            if rows and header:
                yield _Run(header, rows, line)
            elif cells[:1] == [_TIME]:
                names = cells[: max(k for k, cell in enumerate(cells) if cell) + 1]
                header = _Header(coming.tags, names, line)
                coming = _Header()
            elif cells[:1] == ["***End_of_Header***"] and coming is self._file_header:
                coming = _Header()
            elif cells:
                coming.tags[cells[0]] = cells
                coming.line = coming.line or line
        if "Channels" in coming.tags or (header and header.line == line and any(map(header.samples, header.channels))):
            self.shortfall = f"the file looks truncated: it ends in the header of a segment, at line {line:,}"
        elif header and coming.tags:
            self.note(f"the text from line {coming.line:,} on holds no numbers and was ignored")

    def _column(self, k: int, has_time_column: bool) -> Column:
        header = self._first
        name = self._first.names[k]
        if name == _TIME:
            return Column(name, np.empty(0), unit=header.x_unit(k + 1))
        start = header.start(k)
        return Column(
            name or f"column{k + 1}",
            np.empty(0),
            unit=header.cell("Y_Unit_Label", k),
            named=bool(name),
            segments=[self._segment(header, k, 0)],
            axis=_TIME if has_time_column else None,
            origins=start[0] if start else (),
        )

    def _segment(self, header: _Header, k: int, row: int) -> Segment:
        """Its start is told by its date and time; or, if those are still the first segment's, by X0."""
        unit = header.x_unit(k)
        first, now = self._first.start(k), header.start(k)
        first_x, x = (number(h.cell("X0", k), self.decimal) or 0.0 for h in (self._first, header))
        elapsed = 0.0
        if first and now:
            first_midnights, first_seconds = first
            midnights, seconds = now
            elapsed = midnights[0] - first_midnights[0] + seconds - first_seconds
        elapsed = elapsed or (x - first_x) * (units.seconds(unit) or 0.0)
        opening = first[1] if first else first_x
        start = opening + elapsed if elapsed or not row else None
        step = number(header.cell("Delta_X", k), self.decimal)
        return Segment(row, start, step if step and step > 0 else None, unit, "Delta_X", preset=step == 1)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """See `ColumnTable.blocks`."""
        blocks = self._blocks(chain(self._held, self._runs), wanted, first_look=False)
        return blocks if self._lines.live else read_ahead(blocks)

    def _blocks(self, runs: Iterator[_Run], wanted: Sequence[int], first_look: bool) -> Iterator[Block]:
        """A `first_look` checks and records nothing."""
        cells = [self._cells_used[k] for k in wanted]
        channels = [k for k in cells if k in self._first.channels]
        parser = RowParser(self._layout, cells)
        header = self._first
        tail = b""
        count = 0  # rows given out
        in_segment = 0  # rows read since the last header
        shifts = dict.fromkeys(set(cells) - set(channels), 0.0)  # to be added to each time column
        last = dict.fromkeys(cells, -np.inf)
        for run in runs:
            values = dict(zip(cells, parser.parse(run.text, run.line), strict=True))
            if run.header is not header and values[cells[0]].size:
                if not first_look:
                    self._check_length(header, channels, in_segment)
                    self._check_channels(run.header)
                    self._begin_segment(run.header, channels, count)
                header = run.header
                in_segment = 0
                shifts = {k: self._shift(header, k, float(values[k][0]), last[k]) for k in shifts}
            tail = tail[-_TAIL_BYTES:] + run.text[-_TAIL_BYTES:]
            if not first_look and self._lines.unterminated and run.text.count(b"\n") == 1:
                parser.check_last_line(tail, run.line, self)
            rows = self._own_rows(header, values, channels, in_segment)
            kept = [values[k][rows] + shifts.get(k, 0.0) for k in cells]
            count += rows.size
            in_segment += values[cells[0]].size
            last |= {k: float(x[-1]) for k, x in zip(cells, kept, strict=True) if x.size}
            self.fraction = self._lines.fraction()
            yield Block(kept, partial(_place, parser, run, rows))
        if not first_look:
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
                column = self.columns[self._cells_used.index(k)]
                segment = self._segment(header, k, row)
                column.segments.append(segment)
                if segment.start is None and column.axis is None:
                    self.note("the file has several segments without times, taken to follow without a pause")

    def _shift(self, header: _Header, k: int, first: float, last: float) -> float:
        """What makes X values that start anew in a segment count on. Its header tells of any pause."""
        if first > last - 1e-9 * abs(last) and first != number(self._first.cell("X0", k + 1), self.decimal):
            return 0.0
        segment = self._segment(header, k + 1, 1)
        opening = self._segment(self._first, k + 1, 0)
        if segment.preset and segment.start is not None:
            return segment.start - (opening.start or 0.0)
        return last + (segment.interval or 0.0) - first

    def _own_rows(self, header: _Header, values: dict[int, Array], channels: list[int], before: int) -> np.ndarray:
        """Channels with fewer samples than the segment's longest have empty cells below their last."""
        rows = np.arange(next(iter(values.values())).size)
        own = max(map(header.samples, channels), default=0)
        longest = max(map(header.samples, header.channels))
        if not 0 < own < longest:
            return rows
        empty = np.all([np.isnan(values[k]) for k in channels], axis=0)
        return rows[~empty | ((rows + before) % longest < own)]

    def _check_length(self, header: _Header, channels: list[int], rows: int) -> None:
        if rows < (declared := max(map(header.samples, channels), default=0)):
            text = (
                f"the segment at line {header.line:,} is cut short: it declares {declared:,} samples but has {rows:,}"
            )
            if self._file_header.cell("Multi_Headings", 1) == "Yes":
                self.shortfall = self.shortfall or text
            else:  # a lone header need not describe what was written after it
                self.note(text)


def _place(parser: RowParser, run: _Run, rows: np.ndarray, row: int) -> str:
    return parser.place(run.text, run.line, int(rows[row]))
