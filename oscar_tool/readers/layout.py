"""Works out, from the first lines of a text file, where its table is and how it is written."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from .cells import COMMENT, DATE, STAMP, cell_at, number, split
from .column_units import about_units, holds_units
from .header import Heading, Rows, find_column_settings, find_heading, find_settings
from .table import SETTING_LENGTH, TEXT_ROWS, KeyValues, limit_columns, zero_of

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
# How many rows each question looks at. These are choices: enough to see a pattern, and quick on a wide table.
_TAIL = 9  # the last ones in view, which are taken as typical of the table
_CONTENT_ROWS = 40  # for what a column holds, and for settings beside the data
_SORTING_ROWS = 300  # to tell a channel with holes from a column of notes
_COMMA_ROWS = 500  # to tell a decimal comma from a separator
_LETTER = re.compile(r"[a-df-z]", re.IGNORECASE)  # any but an exponent's
_NO_CHANNEL = re.compile(r"comment|note|start|incr|remark|x_value", re.IGNORECASE)


class NoTableError(ValueError):
    """There are no rows of numbers in the lines so far."""


@dataclass(frozen=True)
class Dialect:
    """What the user has settled about a text file."""

    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0


@dataclass
class Layout:
    """How a table is written. Its cells are counted from 0 along a row."""

    delimiter: str
    decimal: str
    start: int = 0  #: lines before the first row of data
    width: int = 0  #: cells in the first row, or in the heading if it has more
    columns: list[int] = field(default_factory=list)  #: the cells that hold channels or axes
    #: For a column of time stamps, its cells: the date and AM or PM can stand apart from the time.
    stamps: dict[int, slice] = field(default_factory=dict)
    zeros: dict[int, int] = field(default_factory=dict)  #: `Column.zero`, for the cells that have one
    text_columns: dict[int, list[str]] = field(default_factory=dict)  #: the first cells of each column of text
    heading: Heading = field(default_factory=Heading)
    settings: KeyValues = field(default_factory=list)
    own_settings: list[KeyValues] = field(default_factory=list)  #: of each of `columns`

    def kind(self, cell: str) -> str:
        """What `cell` is: "empty", "text", or a "value", which is a number or a time stamp."""
        if not cell:
            return "empty"
        return "value" if number(cell, self.decimal) is not None or STAMP.fullmatch(cell) else "text"


def find_layout(lines: list[str], dialect: Dialect) -> Layout:
    """The layout of a text file.

    Parameters
    ----------
    lines : list of str
        Its first lines after any that are to be skipped. They must reach some rows into the table.
    dialect : Dialect
        The delimiter and decimal mark, where the user has given them.

    Returns
    -------
    Layout

    Raises
    ------
    NoTableError
        If the table may yet come in further lines.
    """
    marks = [COMMENT.match(line) for line in lines]
    comments = {n for n, mark in enumerate(marks) if mark}
    body = [line for n, line in enumerate(lines) if n not in comments and line.strip(' \t,;|"')]
    if not any(re.search(r"\d", line) for line in body):
        raise NoTableError("no rows of numbers found")
    layout = _find_marks(body, dialect)
    rows = {n: row for n, line in enumerate(lines) if n not in comments and any(row := split(line, layout.delimiter))}
    core = _core_cells(layout, list(rows.values())[-_TAIL:])
    layout.start = _first_data_row(layout, rows, core)
    data = [row for n, row in rows.items() if n >= layout.start]
    if len(data) < 3 and sum(layout.kind(cell) == "text" for row in data for cell in row) > 2 * len(core):
        raise NoTableError("no table of numbers found")

    above = {n: line[mark.end() :] if (mark := marks[n]) else line for n, line in enumerate(lines[: layout.start])}
    above = {n: line for n, line in above.items() if line.strip(f' \t"{layout.delimiter}')}
    usual_width = Counter(map(len, data)).most_common(1)[0][0]
    first_rows = data[:_CONTENT_ROWS]
    contents = [_content(layout, [cell_at(row, k) for row in first_rows], k in core) for k in range(usual_width)]
    layout.heading = find_heading(above, comments, layout.delimiter, core, contents)
    named = [k + 1 for k, name in enumerate(layout.heading.names) if name]
    layout.width = max([*named, len(data[0])])  # a later row may have more cells only for notes
    _sort_cells(layout, data, set(core))
    limit_columns(len(layout.columns))
    _find_stamps(layout, data, core)

    used = set(layout.columns)
    beside = [["" if k in used else cell for k, cell in enumerate(row)] for row in first_rows]
    layout.settings = find_settings(above, layout.heading, beside, layout.delimiter, layout.decimal)
    has_axis = contents[core[0]] in ("ramp", "count")
    layout.own_settings = find_column_settings(list(above.values()), layout.delimiter, len(layout.columns), has_axis)
    return layout


def _digits_read(layout: Layout, lines: list[str]) -> int:
    """How many digits of these lines belong to cells that can be read under this layout."""
    cells = [cell for line in lines for cell in split(line, layout.delimiter)[:200]]
    return sum(len(re.findall(r"\d", cell)) for cell in cells if layout.kind(cell) == "value" or DATE.fullmatch(cell))


def _find_marks(body: list[str], dialect: Dialect) -> Layout:
    """The delimiter and decimal mark under which the most digits belong to readable cells."""
    tail = body[-_TAIL:]
    common = [mark for mark in DELIMITERS.values() if mark == " " or 2 * sum(mark in s for s in tail) >= len(tail)]
    comma_can_be_both = (dialect.delimiter and dialect.decimal) or '"' in "".join(tail)
    options = [
        Layout(delimiter, decimal)
        for delimiter in ([dialect.delimiter] if dialect.delimiter else common)
        for decimal in ([dialect.decimal] if dialect.decimal else ".,")
        if delimiter + decimal != ",," or comma_can_be_both
    ]
    # Splitting at blanks too would always find a few more digits in a file of tabs, inside names and notes.
    best = max(options, key=lambda layout: _digits_read(layout, tail) * (1.5 if layout.delimiter == "\t" else 1))
    return best if dialect.decimal else _settle_commas(best, body, bool(dialect.delimiter))


def _settle_commas(best: Layout, body: list[str], delimiter_is_given: bool) -> Layout:
    """Compare the `best` layout so far with one of decimal commas, on more rows. A tie is an error."""
    rows = [line for line in body[-_COMMA_ROWS:] if not _LETTER.search(line)] or body[-_TAIL:]
    if best.delimiter == "," and not delimiter_is_given and '"' not in rows[-1]:
        with_commas = Layout(" ", ",")
    else:
        with_commas = Layout(best.delimiter, ",")
        best = Layout(best.delimiter, ".")
    leads = (_digits_read(best, some) - _digits_read(with_commas, some) for some in (rows[-_TAIL:], rows))
    lead = next(filter(None, leads), 0)
    has_commas = any("," in cell for line in rows for cell in split(line, with_commas.delimiter))
    if lead or not has_commas or not _digits_read(best, rows):
        return with_commas if lead < 0 else best
    # Both readings fit every digit: "1,5" is one number or two, and "1,234" a fraction or thousands.
    if with_commas.delimiter != best.delimiter:
        heading = next((line for line in reversed(body) if _LETTER.search(line)), None)
        if heading and re.search(r"\w \w+ \w|\b\d+\b", re.sub(r"[\[(].*?[\])]", "", heading[:SETTING_LENGTH])):
            heading = None  # a title, which says nothing about the columns
        only_as_fractions = any(re.search(r",0\d|(?<![\d.])-0,|^[^,]+$", line) for line in rows)
        if only_as_fractions or (heading and "," not in heading):
            return with_commas
        if heading:
            return best
    raise ValueError(
        f"{rows[-1].strip()[:40]!r} is ambiguous: a comma may be a decimal mark or a separator; "
        "settle it with --decimal comma or --decimal point"
    )


def _core_cells(layout: Layout, tail: Rows) -> list[int]:
    """The cells that hold a value in a typical row."""
    limit_columns(max((len(row) - (row[-1] == "") for row in tail), default=0))
    shapes = [tuple(k for k, cell in enumerate(row) if layout.kind(cell) == "value") for row in reversed(tail)]
    if not any(shapes):
        example = f": a line such as {layout.delimiter.join(tail[-1])[:40]!r} holds text" if tail else ""
        raise NoTableError(f"no rows of numbers found{example}")
    usual = Counter(filter(None, shapes)).most_common(1)[0][0]

    def holds_settings(k: int) -> bool:
        """In a short file, the values of settings beside the data fill most rows too. Each has its key on its left."""
        filled = [row for row in tail if cell_at(row, k)]
        return len(filled) < len(tail) and all(layout.kind(row[k - 1]) == "text" for row in filled)

    return [k for k in usual if k in (0, usual[-1]) or not holds_settings(k)]


def _is_full(layout: Layout, row: list[str], core: list[int]) -> bool:
    return all(layout.kind(cell_at(row, k)) == "value" for k in core)


def _typical_row(layout: Layout, rows: Rows, core: list[int]) -> list[str]:
    """The last of `rows` that has a value in each cell of the core."""
    return next(row for row in reversed(rows) if _is_full(layout, row, core))


def _first_data_row(layout: Layout, rows: dict[int, list[str]], core: list[int]) -> int:
    """The line of the first full row of values; or of damaged rows just before it, which must not pass as headings."""

    def kinds(n: int) -> list[str]:
        return [layout.kind(cell_at(rows[n], k)) for k in core]

    def all_values(row: list[str]) -> bool:
        return all(layout.kind(cell) == "value" for cell in row)

    typical = _typical_row(layout, list(rows.values()), core)
    full = (n for n in rows if _is_full(layout, rows[n], core))  # lazy, because each wide row takes long
    if layout.delimiter == " " and all_values(typical):  # "12 March run" is a title
        full = (n for n in full if all_values(rows[n]))
    if core[0] == 1 and not typical[0]:  # the rows of data start with an empty cell, and settings with their key
        full = (n for n in full if layout.kind(rows[n][0]) != "text")
    start = first_full = next(full)

    before = [n for n in rows if n < start]
    while before and "value" in (found := kinds(before[-1])):
        under_heading = len(before) > 1 and set(kinds(before[-2])) == {"text"}
        has_fraction = any(layout.decimal in cell and layout.kind(cell) == "value" for cell in rows[before[-1]])
        all_have_digits = all(re.search(r"\d", cell) for cell in rows[before[-1]])
        is_damaged = (has_fraction and found[0] == "value") or (under_heading and (has_fraction or all_have_digits))
        if "text" in found and not is_damaged:
            break
        start = before.pop()
    below = [row for n, row in rows.items() if n > start][:20]
    if not before and _numbers_the_columns(rows[start], below, core):
        return first_full if first_full > start else next(full, start)
    return start


def _numbers_the_columns(row: list[str], below: Rows, core: list[int]) -> bool:
    """Channels called 0, 1, 2 (or 1, 2, 3) look like data, until the rows below turn out to be fractions."""
    cells = [cell for cell in row if cell]
    counts = any(cells == [str(k + base) for k in range(len(cells))] for base in (0, 1))
    if not counts or (len(core) == 1 and cells != ["0"]) or len(below) <= 2:
        return False
    return not row[0] or not any(cell_at(other, core[-1]).lstrip("+-").isdigit() for other in below)


def _content(layout: Layout, cells: list[str], in_core: bool) -> str:
    """What the first cells of a column show it to hold, in the terms of `find_heading`."""
    if not any(cells):
        return "empty"
    if not in_core:
        return "unit" if holds_units(cells) else "text"
    values = [value for cell in cells if (value := number(cell, layout.decimal)) is not None]
    steps = {after - before for before, after in pairwise(values)}
    if steps == {1}:
        return "count"
    rises = len(values) > 4 and min(steps) >= 0 and max(steps) > 0
    has_stamps = len(values) < len(cells) and any(map(STAMP.fullmatch, cells))
    return "ramp" if rises or has_stamps else "signal"


def _sort_cells(layout: Layout, data: Rows, core: set[int]) -> None:
    """Fill in `columns` and `text_columns`. Outside the core there are channels with holes, notes and settings."""
    after_text = False
    for k in range(layout.width):
        if k in core:
            layout.columns.append(k)
            after_text = False
            continue
        kinds = Counter(layout.kind(cell_at(row, k)) for row in data[:_SORTING_ROWS])
        name = cell_at(layout.heading.names, k)
        holds_settings = after_text and kinds["empty"]
        is_patchy = kinds["value"] > max(1, kinds["text"] / 4) and not holds_settings
        is_unused = bool(name) and not kinds["text"] and not after_text and not _NO_CHANNEL.match(name)
        if is_patchy or is_unused:
            layout.columns.append(k)
        after_text = kinds["text"] > 0 and not is_patchy
        if after_text and (kinds["empty"] <= kinds["text"] // 10 or about_units(name)):
            layout.text_columns[k] = [cell_at(row, k) for row in data[:TEXT_ROWS]]


def _find_stamps(layout: Layout, data: Rows, core: list[int]) -> None:
    """Fill in `stamps` and `zeros`."""
    typical = _typical_row(layout, data, core)
    for k in core:
        if STAMP.fullmatch(typical[k]):
            first = k - 1 if k > 0 and DATE.fullmatch(typical[k - 1]) else k
            last = k + 1 if cell_at(typical, k + 1).upper() in ("AM", "PM") else k
            layout.stamps[k] = slice(first, last + 1)
            layout.text_columns = {j: cells for j, cells in layout.text_columns.items() if not first <= j <= last}
        elif typical[k].isdecimal() and len(typical[k]) < 20 and (zero := zero_of(int(typical[k]))):
            layout.zeros[k] = zero
