"""Delimited text: a preamble of any kind, and then a row for each sample."""

import re
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial

import numpy as np

from . import labels
from .cells import COMMENT, cell_at, decode
from .column_units import about_units, holds_units, pass_over_changing_unit, statements
from .declared_rates import declared_rates
from .header import Heading, find_settings, is_other_heading
from .layout import Dialect, Layout, NoTableError, find_layout
from .lines import Lines
from .rows import RowParser
from .scales import possible_scales
from .table import HEAD_ROWS, Block, Column, ColumnTable, KeyValues, Stake

MAX_PREAMBLE = 20_000  # lines
MAX_PREAMBLE_BYTES = 1 << 24

# How much of a file is looked at to find its layout. These are choices: enough to see a pattern, and quick to parse.
_FIRST_VIEW = 400  # lines; the view grows fourfold until the table is in it
_FIRST_BYTES = 1 << 19  # these are enough too, if they hold 16 lines
_HEAD_BYTES = 1 << 21  # of rows, from which the columns get their first values
_TAIL_BYTES = 1 << 14  # of rows, with which an unterminated last line is compared
_PATIENCE = 0.5  # seconds of silence after which a live stream's layout is judged on what has come

#: A number whose point cannot stand between thousands.
_FRACTION = re.compile(rb"(?<![\d.])(?:0?\.\d+|\d{4,}\.\d*|\d+\.(?:\d{0,2}|\d{4,}|\d+[eE][+-]?\d+))(?![\d.])")


def read_ahead(blocks: Iterator[Block], depth: int = 5) -> Iterator[Block]:
    """The same `blocks` and errors in the same order, parsed in a thread up to `depth` blocks before their use."""
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(next, blocks, None) for _ in range(depth))
        while (block := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, blocks, None))
            yield block


def limit_preamble(lines: int, size: int) -> None:
    """Refuse a file that has too many `lines` above its data, or too large a `size` of them in bytes."""
    for found, limit, what in ((lines, MAX_PREAMBLE, "lines"), (size, MAX_PREAMBLE_BYTES, "bytes")):
        if found > limit:
            raise ValueError(
                f"no rows of numbers found within the limit of {limit:,} {what} above the data; use --skip-rows"
            )


class _View:
    """The start of a file, kept while its layout is sought. Each byte is split and decoded only once."""

    def __init__(self, source: Lines, skip_rows: int) -> None:
        self._source = source
        self._to_skip = skip_rows
        self._unsplit = b""
        self._raw: list[bytes] = []
        self.lines: list[str] = []
        self.size = 0  #: of `lines`, in bytes
        self.ended = False

    def grow(self, count: int) -> bool:
        """Take another block, but keep at most `count` lines in view. False if a live stream was silent."""
        if not self._unsplit:
            text = self._source.take(_PATIENCE if self._source.live else None)
            if text is None:
                return False
            self.ended = not text
            skipped = min(self._to_skip, text.count(b"\n"))
            self._to_skip -= skipped
            self._unsplit = text.split(b"\n", skipped)[-1]
        *new, self._unsplit = self._unsplit.split(b"\n", count - len(self.lines))
        self._raw += new
        self.lines += map(decode, new)
        self.size += sum(map(len, new)) + len(new)
        return True

    def bytes_above(self, line: int) -> int:
        return sum(map(len, self._raw[:line])) + line

    def text_from(self, line: int) -> bytes:
        return b"\n".join([*self._raw[line:], self._unsplit])


def _seek_layout(view: _View, dialect: Dialect, live: bool) -> Layout:
    """Read on until the table's start, and enough of its rows, are in view.

    The work is linear in the preamble. A file's layout is tried only when the view has grown fourfold, and a
    stream's for at most a fifth of the time.
    """
    count = _FIRST_VIEW  # lines that the view should hold before the next try
    size = _FIRST_BYTES  # or bytes
    silences = 0
    next_try = 0.0

    def is_full() -> bool:
        return len(view.lines) >= count or (view.size >= size and len(view.lines) >= 16)

    while True:
        if not is_full() and not view.grow(count):
            silences += 1
        at_limit = len(view.lines) >= MAX_PREAMBLE + _FIRST_VIEW or view.size >= 2 * MAX_PREAMBLE_BYTES
        is_last_try = view.ended or at_limit
        if not (is_last_try or is_full() or (live and time.monotonic() >= next_try)):
            continue
        began = time.monotonic()
        lines = _without_surplus(view.lines)
        try:
            layout = find_layout(lines, dialect)
            # Settings such as "gain,10" can pass for a table, until the real one comes into view.
            like_settings = re.match(r"\W*[^\W\d]", lines[layout.start]) and len(layout.columns) == 1
            must_look_further = like_settings and (count < 4000 or not live)
            rows = sum(bool(line.strip()) for line in lines[layout.start :])
            if is_last_try or (rows >= _rows_needed(layout, silences) and not must_look_further):
                return layout
        except NoTableError as error:
            if at_limit:
                limit_preamble(len(view.lines), view.size)
            if view.ended:
                raise ValueError(str(error)) from None
        except ValueError:
            if is_last_try or len(lines) >= 8:
                raise
        next_try = began + 5 * (time.monotonic() - began)
        if is_full():
            count = min(max(count, 4 * len(view.lines)), MAX_PREAMBLE + _FIRST_VIEW)
            size = max(size, 4 * view.size)


def _rows_needed(layout: Layout, silences: int) -> int:
    """How many rows make a layout sure. Fewer must do if they are wide, or if a stream is slow."""
    if layout.width > 100:
        return 12
    if not silences:
        return 64
    return 8 if silences < 4 else 3


def _without_surplus(lines: list[str]) -> list[str]:
    """Of very long rows of numbers, two dozen show the layout as well as many."""
    long = [n for n, line in enumerate(lines) if len(line) > 2000 and not COMMENT.match(line)]
    numeric = [n for n in long if len(re.findall(r"\d", lines[n][:500])) > 50]
    return lines[: numeric[24]] if len(numeric) > 24 else lines


def _settles_point(rows: bytes) -> bool:
    """Refuse rows in which a point may stand between thousands, and return whether later ones need no check.

    It may if it always has three digits after it, and some rows have a whole number in its place.
    """
    if rows.count(b".") == rows.count(b"\n") * rows[: rows.find(b"\n")].count(b"."):  # as nearly always
        return False
    if _FRACTION.search(rows):
        return True
    if len({len(re.findall(rb"\d\.\d", row)) for row in re.findall(rb"(?m)^[^#%\n]*[1-9].*", rows)}) > 1:
        raise ValueError(
            "numbers such as 1.059 among whole ones are ambiguous: a point may be a decimal mark or stand between "
            "thousands; settle it with --decimal point or --decimal comma"
        )
    return False


class TextTable(ColumnTable):
    """The table of a text file or stream, given as its `lines` and the `dialect` that the user has settled."""

    def __init__(self, lines: Lines, dialect: Dialect) -> None:
        super().__init__()
        self._lines = lines
        view = _View(lines, dialect.skip_rows)
        self._layout = layout = _seek_layout(view, dialect, lines.live)
        limit_preamble(layout.start, view.bytes_above(layout.start))
        self._lines_above = dialect.skip_rows + layout.start
        self._pending = view.text_from(layout.start)  # rows that have been read, but not handed over
        self._units_in_cells: dict[int, str] = {}  # the name of each column of units that has not changed so far
        self._point_is_settled = bool(dialect.decimal) or layout.decimal == ","
        self.settings[""] = layout.settings
        self.decimal = layout.decimal
        self._add_columns()
        self._add_text_columns()
        self._doubt_the_heading()

    def _name(self, k: int) -> str:
        return cell_at(self._layout.heading.names, k) or f"column{k + 1}"

    def _add_columns(self) -> None:
        layout = self._layout
        heading = self._layout.heading
        parser = RowParser(layout, layout.columns)
        heads = parser.parse(self._pending[: self._pending.rfind(b"\n", 0, _HEAD_BYTES) + 1], self._lines_above + 1)
        for k, values, own in zip(layout.columns, heads, layout.own_settings, strict=True):
            column = Column(self._name(k), values[:HEAD_ROWS], named=bool(cell_at(heading.names, k)), settings=own)
            column.unit = cell_at(heading.units, k)
            column.zero = layout.zeros.get(k, 0)
            if stamps := parser.stamps.get(k):
                column.stamps = True
                column.origins = stamps.origins
                column.cycle = stamps.cycle
            if heading.shifted and (layout.width > layout.columns[-1] + 1):
                self.misread_before[column.name] = "had the name of the next column"
            self.columns.append(column)

    def _add_text_columns(self) -> None:
        layout = self._layout
        of_units = [k for k, cells in layout.text_columns.items() if about_units(self._name(k)) or holds_units(cells)]
        for k, cells in layout.text_columns.items():
            name = self._name(k)
            if k in of_units:
                is_for_all = of_units == [k] and k > layout.columns[-1] and about_units(name)
                says_whose = about_units(name) and not re.fullmatch(r"(?i)units?[\W_\d]*", name)
                if k - 1 in layout.columns and not is_for_all and not says_whose:
                    name = f"{self._name(k - 1)} unit"
                self._units_in_cells[k] = name
            self.text_columns[name] = "", cells
            self.leave_out(name, "holds text", samples=False)

    def _doubt_the_heading(self) -> None:
        heading = self._layout.heading
        if heading.passed_over:
            text = f"the line {heading.passed_over.strip()[:60]!r} looks like a heading, but is not used as one"
            self.pass_over(text, Stake.NAMES)
        if heading.may_be_shifted:
            self.note(
                "the heading is one name short, and is taken to start at the first column; if it starts at the second, "
                f"give --skip-rows {self._lines_above} and choose the channels by position with --channel"
            )
        if heading.names == ["0"]:
            advice = f"if so, give --skip-rows {self._lines_above}; if not, write it as 0.0"
            self.note(f"the first 0, which pandas writes above a series, is taken as a heading: {advice}")

    def _check_comment(self, comment: str, line: int) -> None:
        """Refuse a comment among the rows that is another heading, or that changes a rate, a unit or a scale."""
        layout = self._layout
        settings = find_settings({line: comment}, Heading(), [[]], layout.delimiter, layout.decimal)
        if set(settings) <= set(layout.settings):
            return
        before = self._first_meaning
        is_changed = any(subject in dict(before) for subject, _ in self._meaning(settings) - before)
        if is_changed or is_other_heading(comment, layout.delimiter, layout.heading):
            raise ValueError(f"line {line:,} ({comment[:60]!r}) changes the heading or a setting: split the file there")

    def _meaning(self, settings: KeyValues) -> set[tuple[str, object]]:
        """What these settings say that bears on the reading, by subject."""
        rates = [("the rate", f"{rate:.3g}") for _, rate in declared_rates(settings, self.decimal)]
        return {*rates, *statements(settings), *possible_scales(settings, idle=None).items()}

    @cached_property
    def _first_meaning(self) -> set[tuple[str, object]]:
        of_columns = [(f"{name} unit", c.unit) for c in self.columns for name in (labels.parse(c.name).name, "")]
        return self._meaning([*self._layout.settings, *of_columns])

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """See `ColumnTable.blocks`."""
        return self._blocks(wanted) if self._lines.live else read_ahead(self._blocks(wanted))

    def _blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        layout = self._layout
        parser = RowParser(layout, [layout.columns[k] for k in wanted], watched=list(self._units_in_cells))
        parser.on_comment = self._check_comment
        text = self._pending
        line = self._lines_above + 1
        previous = b""
        # Arrow spends some time on each column of a block, so wide tables are parsed in larger blocks.
        least_size = 0 if self._lines.live or len(wanted) < 100 else 2048 * len(wanted)
        while text:
            while len(text) < least_size and (more := self._lines.take()):
                text += more
            if self._lines.unterminated:
                parser.check_last_line(previous + text[-_TAIL_BYTES:], line + text.count(b"\n") - 1, self)
            self._point_is_settled = self._point_is_settled or _settles_point(previous.partition(b"\n")[2] + text)
            self.fraction = self._lines.fraction()
            block = Block(parser.parse(text, line), partial(parser.place, text, line))
            for k, name in self._units_in_cells.items():
                if len(parser.seen[k] - {""}) > 1:
                    pass_over_changing_unit(self, name, "")
            yield block
            line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))  # quicker than bytes.count
            previous = text[-_TAIL_BYTES:]
            text = self._lines.take() or b""
        if parser.footer:
            self.note(f"the text from line {parser.footer.line:,} on holds no numbers and was ignored")
