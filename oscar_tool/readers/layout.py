"""Works out, from the first lines of a text file, where its table is and how it is written."""

import re
from collections import Counter
from dataclasses import dataclass, field

from .cells import COMMENT, DATE, STAMP, cell_at, number, split
from .header import by_column, find_settings, names_and_units
from .table import TAG_ROWS, Settings, limit_columns, zero_of
from .units import is_unit

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
_TAIL = 9  # the last lines read are taken as typical of the table


class NoTableError(ValueError):
    """No rows of numbers, so far."""


@dataclass(frozen=True)
class Dialect:
    """What the user has settled."""

    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0


@dataclass
class Layout:
    delimiter: str
    decimal: str
    start: int = 0  #: lines before the first row of data
    width: int = 0  #: cells in the widest row or header
    columns: list[int] = field(default_factory=list)  #: the cells that hold channels or axes
    #: For a column of date-times, its cells: the date and AM or PM can stand apart from the time.
    stamps: dict[int, slice] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=list)
    own_settings: list[Settings] = field(default_factory=list)  #: of each of `columns`
    zeros: dict[int, int] = field(default_factory=dict)  #: `Column.zero`, for the cells that have one
    tags: dict[int, list[str]] = field(default_factory=dict)  #: the first cells of each column of text

    def kind(self, cell: str) -> str:
        if not cell:
            return "empty"
        return "value" if number(cell, self.decimal) is not None or STAMP.fullmatch(cell) else "text"


def _dialect(lines: list[str], delimiter: str | None, decimal: str | None) -> Layout:
    """The delimiter and decimal mark under which the most digits belong to readable cells."""
    body = [line for line in lines if line.strip(' \t,;|"') and not COMMENT.match(line)]
    tail = body[-_TAIL:]

    def score(layout: Layout, rows: list[str]) -> int:
        cells = [cell for line in rows for cell in split(line, layout.delimiter)[:200]]
        return sum(len(re.findall(r"\d", c)) for c in cells if layout.kind(c) == "value" or DATE.fullmatch(c))

    present = [d for d in DELIMITERS.values() if d == " " or 2 * sum(d in line for line in tail) > len(tail) - 1]
    options = [Layout(d, m) for d in ([delimiter] if delimiter else present) for m in ([decimal] if decimal else ".,")]
    options = [o for o in options if o.delimiter + o.decimal != ",," or (delimiter and decimal) or '"' in "".join(tail)]
    # Splitting at blanks too would always find a few more digits in a file of tabs, inside names and notes.
    best = max(options, key=lambda layout: score(layout, tail) * (1.5 if layout.delimiter == "\t" else 1))
    if decimal:
        return best
    rows = [line for line in body[-500:] if not re.search(r"[a-df-z]", line, re.IGNORECASE)] or tail
    comma = Layout(" " if best.delimiter == "," and not delimiter and '"' not in rows[-1] else best.delimiter, ",")
    best = Layout(best.delimiter, ".") if comma.delimiter == best.delimiter else best
    lead = score(best, rows) - score(comma, rows)
    if lead or not any("," in cell for line in rows for cell in split(line, comma.delimiter)):
        return comma if lead < 0 else best
    # Both readings fit every digit: "1,5" is one number or two, and "1,234" a fraction or thousands.
    if comma.delimiter != best.delimiter:
        header = next((line for line in reversed(body) if re.search(r"[a-df-z]", line, re.IGNORECASE)), None)
        if header and re.search(r"\w+ \w+ \w|\b\d+\b", re.sub(r"[\[(].*?[\])]", "", header)):
            header = None  # a title, which says nothing about the columns
        if any(re.search(r",0\d|(?<![\d.])-0,|^[^,]+$", line) for line in rows) or (header and "," not in header):
            return comma
        if header:
            return best
    raise ValueError(
        f"{rows[-1].strip()[:40]!r} is ambiguous: a comma may be a decimal mark or a separator; "
        "settle it with --decimal comma or --decimal point"
    )


def _first_data_row(layout: Layout, rows: list[list[str]], core: list[int], comments: list[bool]) -> int:
    """The first full row of values, or the damaged rows just before it, which must not pass as headers."""
    kinds = [[layout.kind(cell_at(row, k)) for k in core] for row in rows]
    filled = [n for n, row in enumerate(rows) if any(row) and not comments[n]]
    full = [n for n in filled if set(kinds[n]) == {"value"}]
    typical = rows[full[-1]]
    if layout.delimiter == " " and all(layout.kind(cell) == "value" for cell in typical):  # "12 March run" is a title
        full = [n for n in full if all(layout.kind(cell) == "value" for cell in rows[n])]
    start = next(
        n for n in full if core[0] == 0 or layout.kind(rows[n][0]) != "text" or cell_at(typical, 0) or core[0] > 1
    )
    before = [n for n in filled if n < start]
    while before and "value" in (row := kinds[before[-1]]):
        under_header = len(before) > 1 and set(kinds[before[-2]]) == {"text"}
        fraction = any(layout.decimal in cell and layout.kind(cell) == "value" for cell in rows[before[-1]])
        if "text" in row and not (fraction and (row[0] == "value" or under_header)):
            break
        start = before.pop()
    # Channels called 0, 1, 2 (or 1, 2, 3) look like data, until the rows below turn out to be fractions.
    first, below = [cell for cell in rows[start] if cell], [rows[n] for n in filled if n > start][:20]
    counting = any(first == [str(k + base) for k in range(len(first))] for base in (0, 1))
    fractions = sum(not cell_at(row, core[-1]).lstrip("+-").isdigit() for row in below)
    counting = counting and (len(core) > 1 or first == ["0"])
    if counting and not before and len(below) > 2 and (fractions == len(below) or not rows[start][0]):
        return next(n for n in full if n > start)
    return start


def find_layout(lines: list[str], dialect: Dialect) -> Layout:
    """The layout of a file that begins with `lines`."""
    lines = [""] * min(dialect.skip_rows, len(lines)) + lines[dialect.skip_rows :]
    if not any(re.search(r"\d", line) and not COMMENT.match(line) for line in lines):
        raise NoTableError("no rows of numbers found")
    layout = _dialect(lines, dialect.delimiter, dialect.decimal)
    comments = [bool(COMMENT.match(line)) for line in lines]
    rows = [split(line[m.end() :] if (m := COMMENT.match(line)) else line, layout.delimiter) for line in lines]
    limit_columns(max(len(row) - (row[-1:] == [""]) for row in rows[-_TAIL:]))

    filled = [row for row, comment in zip(rows, comments, strict=True) if any(row) and not comment]
    shapes = [
        tuple(k for k, cell in enumerate(row) if layout.kind(cell) == "value") for row in filled[: -_TAIL - 1 : -1]
    ]
    if not any(shapes):
        raise NoTableError("no rows of numbers found")
    core = list(Counter(filter(None, shapes)).most_common(1)[0][0])
    # In a short file the values of settings beside the data fill most rows too. Each has its label on its left.
    tail = filled[-_TAIL:]
    core = [
        k
        for k in core
        if k in (0, core[-1])
        or all(cell_at(row, k) for row in tail)
        or any(cell_at(row, k) and layout.kind(row[k - 1]) != "text" for row in tail)
    ]
    layout.start = _first_data_row(layout, rows, core, comments)
    data = [row for row, comment in list(zip(rows, comments, strict=True))[layout.start :] if any(row) and not comment]
    layout.width = Counter(map(len, data)).most_common(1)[0][0]
    if len(data) < 3 and sum(layout.kind(cell) == "text" for row in data for cell in row) > 2 * len(core):
        raise NoTableError("no table of numbers found")
    numbers = [n for n in range(layout.start) if any(rows[n])]
    # A comment can name the columns, but only close above the data.
    near = numbers[-(3 if len(core) > 1 else 1) :]
    if numbers and not comments[numbers[-1]] and len(last := rows[numbers[-1]]) > core[-1] > 0:
        near = near if any(is_unit(last[k]) for k in core) else []
    candidates = [rows[n] for n in numbers if n in near or not comments[n]]
    layout.names, layout.units = names_and_units(candidates, core, layout.width, layout.delimiter == " ")
    layout.width = max(len(layout.names), *map(len, data))

    # Outside the core, a column is a channel with missing values unless it holds notes or settings.
    wordy, in_core = False, set(core)
    for k in range(layout.width):
        if k in in_core:
            layout.columns.append(k)
            wordy = False
            continue
        kinds, name = Counter(layout.kind(cell_at(row, k)) for row in data[:300]), cell_at(layout.names, k)
        unused = bool(name) and not wordy and not re.match(r"(?i)comment|note|start|incr|remark|x_value", name)
        patchy = kinds["value"] > max(1, kinds["text"] / 4) and not (wordy and kinds["empty"])
        if patchy or (unused and not kinds["text"]):
            layout.columns.append(k)
        wordy = kinds["text"] > 0 and layout.columns[-1:] != [k]
        if wordy and not kinds["empty"]:
            layout.tags[k] = [cell_at(row, k) for row in data[:TAG_ROWS]]
    typical = next(row for row in reversed(data) if all(layout.kind(cell_at(row, k)) == "value" for k in core))
    for k in core:
        if STAMP.fullmatch(typical[k]):
            dated = k > 0 and bool(DATE.fullmatch(typical[k - 1]))
            layout.stamps[k] = slice(k - dated, k + 1 + (cell_at(typical, k + 1).upper() in ("AM", "PM")))
            layout.tags = {j: cells for j, cells in layout.tags.items() if not k - dated <= j < layout.stamps[k].stop}
        elif typical[k].isdecimal() and len(typical[k]) < 20 and (zero := zero_of(int(typical[k]))):
            layout.zeros[k] = zero

    # Settings stand above the data or beside it, or under a heading that is not a channel's.
    used = set(layout.columns)
    beside = [["" if k in used else cell for k, cell in enumerate(row)] for row in data[:40]]
    above = [row for row in rows[: layout.start] if any(row)]
    layout.settings = find_settings(lines[: layout.start], above, beside, layout.decimal)
    layout.own_settings = by_column(above, len(layout.columns))
    return layout
