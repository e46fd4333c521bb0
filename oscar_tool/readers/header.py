"""What the lines above a text table say: the names and units of its columns, and its settings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from . import labels, units
from .cells import STAMP, cell_at, number, split
from .table import MAX_COLUMNS, SETTING_LENGTH, KeyValues

Rows = list[list[str]]
_NEAR = 3  # lines above the data in which a comment can name the columns
_MOST_HEADINGS = 4  # lines that span the columns, among which the names and units are sought
_PROSE_LINES = 1000  # at each end of a preamble, in which stray units and names are looked for
_CLEAR_MARGIN = 2  # points of `_misfit` by which one way to place a heading must beat the other: one contradiction

_LEAD_IN = re.compile(r"[^,;\t:=]{1,30}[:=][,;\s]+(?P<rest>[^:=]+)")  # "Columns: time X Y"
_NAME_OF_TEXT = re.compile(r"(notes?|comments?|remarks?|labels?|events?|text|messages?)\b.*")
_SURELY_A_UNIT = re.compile(rf"[\[(].+[\])]|(?!V$){units.UNMISTAKABLE}|[pnuµμm]s")
_NUMERIC_SETTING = re.compile(
    r"""(?<![^\W\d]) ([^\W\d][^:=,;"]{0,40}) "? \s*[:=]\s* (?> ([\d.,]*\d (?:['’\s]\d{3}\b)* (?:[eE][+-]?\d+)?) )
    (?> [\s,;\[(]* ((?i:[kmg]?(?:hz|sa?/s)|[mµμun]?s(?:ec)?|min))\b(?![:=]) | [ ]?([\w/]+)\b(?![:=])  # a unit,
      | (?! \s*[\[(] [^\])]* (?:\d|/|per) ) )  # or none, and no remark that may be one
    (?! (?:[^\w,;"\t\[(]|x)* \d )  # no more of the value may follow, as it does in 2^7""",
    re.VERBOSE,
)
_UNIT_SETTING = re.compile(
    r"""(?<!\w) ( (?:sampl\w+[ ])? (?:\w{1,30}[ ._-]?)? units? (?:[ ._](?:of[ ])?\w{1,30})?? )  # x_unit, unit of X
    ['"]? (?: \s*[:=]\s* | \s+(?=\S+$) ) ['"]?
    ( [^\s,;:='"{}]+ (?:[ ]since[ ][^,;'"]+)? )
    (?= ['"};]*\s*$ | ['"]?[,;\s]+['"]?[\w .]{1,40}['"]?[:=] )  # the end or another setting follows, and no list""",
    re.IGNORECASE | re.VERBOSE,
)
_UNIT_LIST = re.compile(r"(?i)(units?)\s*[:=]\s*(.+)")
_DATE_SETTING = re.compile(r"\W*+([^\W\d][\w ]{0,30}?)\"?\s*[:=,;\t]\s*\"?(\d.{8,40}?)[\",;\s]*")
_SPACED_SETTING = re.compile(r"\s*+(\D{1,40}?)[ \t]++(\d.*)")


@dataclass
class Heading:
    """The names and units above a table's cells. Made by `find_heading`."""

    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  #: the numbers of the lines that gave them
    passed_over: str = ""  #: a line that looks like a heading, but was not taken as one
    shifted: bool = False  #: whether the first column has no name, so that the names start at the second
    may_be_shifted: bool = False  #: whether that is possible, though the names were put over the first


@dataclass
class _Line:
    """A line that may be a heading, with its cells in their places."""

    number: int
    cells: list[str]
    shifted: bool = False
    may_be_shifted: bool = False


def find_heading(
    above: dict[int, str], comments: set[int], delimiter: str, core: list[int], contents: list[str]
) -> Heading:
    """Find the names and units of a table, in the lowest lines that span its columns.

    Parameters
    ----------
    above : dict
        The lines above the data that are not blank, by their numbers and without any mark of a comment.
    comments : set of int
        The numbers of the lines that are comments.
    delimiter : str
        That of the data. The heading may have another.
    core : list of int
        The cells that hold a value in a typical row.
    contents : list of str
        What each cell of such a row holds: a "signal", a "ramp" such as a time, a "count" of the rows, a "unit",
        "text", or nothing ("empty").

    Returns
    -------
    Heading
    """
    numbers = list(above)
    near = numbers[-_NEAR:] if len(core) > 1 else numbers[-1:]
    if numbers and numbers[-1] not in comments:
        last = split(above[numbers[-1]], delimiter)
        if len(last) > core[-1] > 0 and not any(units.is_unit(last[k]) for k in core):
            near = []  # the heading is no comment, so the comments are no heading
    lines: list[_Line] = []
    for n in reversed(numbers):
        if len(lines) == _MOST_HEADINGS:
            break
        is_setting = _states_a_unit(above[n][:SETTING_LENGTH], delimiter)
        if (n in near or n not in comments) and not is_setting:
            line = _fitted(n, above[n], delimiter, contents) if n in numbers[-2 * _NEAR :] else None
            line = line or _Line(n, _plainly_split(above[n], delimiter, len(contents)))
            if _spans(line.cells, core, len(contents) if delimiter == " " else None):
                lines.insert(0, line)
    heading = _pick(lines, core)
    if not _is_known(heading.names):
        for n in numbers[-_PROSE_LINES:]:
            is_below = n in numbers[-_NEAR:] and n > max(heading.lines, default=-1)
            if n not in heading.lines and _may_overturn_position(above[n], is_below, n in comments):
                heading.passed_over = above[n]
        for line in lines:  # the one that was taken may be a row of unknown units, or a remark
            if line.number not in heading.lines and len(line.cells) == len(heading.names) and _is_known(line.cells):
                heading.passed_over = above[line.number]
    return heading


def _states_a_unit(line: str, delimiter: str) -> bool:
    """Whether a line is a setting such as ``x_unit: mV`` or ``Interval unit,ms``, and so is no heading."""
    key, value, *rest = *split(line, delimiter), "", ""
    is_pair = "unit" in key.lower() and not any(rest) and units.is_unit(value)
    return bool(is_pair or (re.search("[:=]", line) and _unit_settings(line)))


def _words(line: str) -> list[str]:
    """Split at blanks, but keep "Time (s)" as one name."""
    return re.findall(r"[^\s\[(]\S*(?: +[\[(]\S*)?|\S+", line)


def _plainly_split(line: str, delimiter: str, width: int) -> list[str]:
    """Split as the data is; or into words, if that leaves one cell or the wrong number between blanks."""
    cells = split(line, delimiter)
    if len(cells) != width and (delimiter == " " or len(cells) == 1):
        words = _words(" ".join(cells))
        is_prose = any(word.endswith(":") for word in words) or (len(words) > width and not _is_known(words))
        if delimiter == " " or not is_prose:
            return words
    return cells


def _splittings(line: str, delimiter: str) -> Iterator[list[str]]:
    """The ways in which a heading may be meant: with or without a lead-in, and with any delimiter."""
    lead_in = _LEAD_IN.fullmatch(line)
    for text in [lead_in["rest"], line] if lead_in else [line]:
        text = text.strip()
        if text.startswith("[") and text.endswith("]") and text.count("[") == 1:  # a list, as Python prints it
            text = text[1:-1].replace("'", '"')
        yield from (split(text, mark) for mark in dict.fromkeys(f"{delimiter}\t,;|") if mark != " " and mark in text)
        yield re.split(r"\s{2,}", text)
        yield split(text, " ") if '"' in text else _words(text)


def _fitted(n: int, line: str, delimiter: str, contents: list[str]) -> _Line | None:
    """A heading that is written otherwise than the data, or is a name short, with its cells over their columns.

    A title can have the right number of words by chance. So the line must be known by its names, or
    else stand over an index, above which R and pandas can leave out the name.
    """
    plain = split(line, delimiter)
    may_lack_first_name = contents[0] == "count" or (contents[0] == "ramp" and contents[-1] != "signal")
    for cells in _splittings(line, delimiter):
        is_plain = cells == plain and all(cell[:1].isalpha() for cell in cells)
        if len(cells) < 2 or not ((is_plain and may_lack_first_name) or _is_known(cells)):
            continue
        without_units = [k for k, content in enumerate(contents) if content != "unit"]
        if len(cells) == len(without_units) < len(contents):
            placed = dict(zip(without_units, cells, strict=True))
            return _Line(n, [placed.get(k, "") for k in range(len(contents))])
        if len(cells) == len(contents):
            return _Line(n, cells)
        if len(cells) == len(contents) - 1:
            left, right = _misfit([*cells, ""], contents), _misfit(["", *cells], contents)
            if left >= right + _CLEAR_MARGIN and right < _CLEAR_MARGIN:
                return _Line(n, ["", *cells], shifted=True)
            if contents[-1] != "signal":
                return _Line(n, [*cells, ""], may_be_shifted=right < _CLEAR_MARGIN and left > 0)
    return None


def _is_known(cells: list[str]) -> bool:
    """Whether these cells name a time, or both parts of a signal, or are or have units."""
    cells = cells[:64]
    if any(re.match(r"[+-]?[\d.]+$|.*[:=] ", cell) for cell in cells):
        return False
    sides = {part.side for cell in cells if (part := labels.part(cell))}
    with_unit = sum(bool(labels.parse(cell).unit or _SURELY_A_UNIT.fullmatch(cell) or cell == "V") for cell in cells)
    return len(sides) == 2 or with_unit >= 2 or labels.may_name_time(cell_at(cells, 0))


def _misfit(names: list[str], contents: list[str]) -> int:
    """How badly these names fit what is under them: 2 points for a contradiction, and 1 for a surprise."""
    points = 0
    for name, content in zip(names, contents, strict=True):
        if not name:
            points += 2 * _CLEAR_MARGIN if content == "signal" else 0
        elif labels.may_name_axis(name) or units.is_time(name):
            points += 2 if content == "signal" else 0
        elif _NAME_OF_TEXT.fullmatch(labels.parse(name).key):
            points += 0 if content in ("text", "empty") else 2
        elif content == "empty":
            points += 3  # outweighs a surprise, so that a delimiter at the end of each row raises no doubt
        elif labels.part(name) or labels.parse(name).unit or _SURELY_A_UNIT.fullmatch(name):
            points += 0 if content == "signal" else 2
        elif content in ("ramp", "count"):
            points += 1
    return points


def _spans(cells: list[str], core: list[int], exact_width: int | None) -> bool:
    """Whether these cells put a word over nearly every column of the core."""
    if exact_width and any(cell.endswith((":", "=")) for cell in cells):  # the words of "Operator: Ann Lee"
        return False
    if not core[-1] < len(cells) <= 2 * MAX_COLUMNS or exact_width not in (None, len(cells)):
        return False
    over_core = [cells[k] for k in core]
    if any(re.fullmatch(r"[+-]?\d*[.,]\d+\S*|sep=", cell) or STAMP.fullmatch(cell) for cell in over_core):
        return False
    return sum(map(bool, over_core)) >= max(len(core) - 1, 1)


def _pick(lines: list[_Line], core: list[int]) -> Heading:
    """The names are in the lowest line that names a time; or else in the lowest that holds no units or settings."""

    def sure_units(line: _Line) -> bool:
        return any(_SURELY_A_UNIT.fullmatch(line.cells[k]) for k in core)

    def gives_units(line: _Line) -> bool:
        known = sum(units.is_unit(line.cells[k]) for k in core)
        mostly = 2 * known >= len(core) and line is not lines[0] and sure_units(line)
        return known == len(core) or mostly or units.is_time(line.cells[core[0]].strip("[]()"))

    plain = [line for line in lines if not re.search(r"[:=]\s+\d|^\w+=|\b\d{4,}$", " ".join(line.cells))]
    timed = [line for line in lines if any(labels.may_name_time(line.cells[k]) for k in core)]
    timed = [line for line in timed if line in plain or not plain or line.number > plain[-1].number]
    named = [line for line in timed if not gives_units(line)] or [line for line in plain if not gives_units(line)]
    if not (named := named or plain[:1]):
        return Heading()
    names = named[-1]
    heading = Heading(names.cells, [], [names.number], shifted=names.shifted, may_be_shifted=names.may_be_shifted)
    below = [line for line in lines if line.number > names.number]
    elsewhere = [line for line in lines if sure_units(line)]  # above the names, or in their place
    if found := next(filter(gives_units, below + elsewhere), None):
        heading.units = found.cells
        heading.lines.append(found.number)
    return heading


def is_other_heading(line: str, delimiter: str, heading: Heading) -> bool:
    """Whether a `line` among the data names columns or their units, and otherwise than the table's `heading` does."""
    splittings = [list(filter(None, cells)) for cells in _splittings(line, delimiter)]
    if any(list(filter(None, cells)) in splittings for cells in (heading.names, heading.units)):
        return False
    names = {labels.parse(name).key for name in heading.names} | set("xyiq")
    for cells in splittings:
        known = [c for c in cells if labels.parse(c).key in names or labels.parse(c).unit or units.is_unit(c)]
        is_row_of_words = len(cells) == len(heading.names) > 1 and re.fullmatch(r"[^\W\d][^ :=]*", line.strip())
        if (len(cells) > 1 or len(heading.names) == 1) and (2 * len(known) > len(cells) or is_row_of_words):
            return True
    return False


def _may_overturn_position(line: str, is_near: bool, is_comment: bool) -> bool:
    """Whether an unused line names the quadrature part first; or names neither, but is a row of words near the data."""
    line = line[:SETTING_LENGTH]
    if _NUMERIC_SETTING.search(line) or _unit_settings(line):
        return False
    without_quality = re.sub(r"\bQ\W+(factor|\d)", " ", line)  # a cantilever's Q is no quadrature
    words = (word for word in re.split(r"[\s,;|]+", without_quality)[:64] if word != "I")
    if part := next(filter(None, map(labels.part, words)), None):
        return part.side == labels.QUADRATURE
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", line)]
    is_row = len(cells) > (2 if is_comment else 1)
    return is_near and is_row and all(cell[:1].isalpha() and cell.count(" ") < 3 for cell in cells)


def find_settings(above: dict[int, str], heading: Heading, beside: Rows, delimiter: str, decimal: str) -> KeyValues:
    """The keys and values of a text file: within a line, in cells side by side, or one above the other.

    Parameters
    ----------
    above, heading
        What `find_heading` was given, and what it found.
    beside : list of list of str
        The first rows of data, with the cells of the table's own columns left empty.
    delimiter, decimal : str
        Those of the data.

    Returns
    -------
    list of (str, str)
        Most of the pairs mean nothing, and are never asked for. Each line of prose is there too, under an empty key.
    """
    above = {n: re.sub("  +", " ", line[:SETTING_LENGTH]) for n, line in above.items()}
    rows = {n: split(line, delimiter) for n, line in above.items()}
    prose = {*list(above)[:_PROSE_LINES], *list(above)[-_PROSE_LINES:]}
    found: KeyValues = []
    for n, line in above.items():
        if ":" in line or "=" in line:
            found += [(key, f"{value} {''.join(unit)}") for key, value, *unit in _NUMERIC_SETTING.findall(line)]
        if n not in heading.lines:
            found += [("", line)] if n in prose else []
            found += _side_by_side(rows[n], decimal)
            found += _unit_settings(line)
    for row in beside:
        found += _side_by_side(row, decimal)
    for pattern in (_SPACED_SETTING, _DATE_SETTING):
        found += [(match[1], match[2]) for line in above.values() if (match := pattern.fullmatch(line))]
    for upper, lower in pairwise([*rows.values(), beside[0]]):
        found += [(key, value) for key, value in zip(upper, lower, strict=False) if _is_number(value, decimal)]
    return list(dict.fromkeys(found))


def _is_number(cell: str, decimal: str) -> bool:
    return cell[-1:].isdigit() and number(cell, decimal) is not None


def _side_by_side(row: list[str], decimal: str) -> Iterator[tuple[str, str]]:
    """Each cell as the key of the next, with a unit from the one after that."""
    for k, (key, value) in enumerate(pairwise(row)):
        if not key or not value or _is_number(key, decimal):
            continue
        if value[0] in "+-.0123456789" or ":" in value or ("unit" in key.lower() and units.is_unit(value)):
            after = cell_at(row, k + 2)
            yield key, f"{value} {after if units.is_unit(after) or after.lower().endswith('/s') else ''}"


def _unit_settings(line: str) -> KeyValues:
    """Such as ``x_unit: mV``. The value of a bare "unit" must be a known one, for the word has other meanings."""
    found = _UNIT_SETTING.findall(line) if "unit" in line.lower() else []
    return [(key, unit) for key, unit in found if units.is_unit(unit) or re.search(r"\w_|[a-z]U|^\w ", key)]


def find_column_settings(above: list[str], delimiter: str, count: int, has_axis: bool) -> list[KeyValues]:
    """The settings of each column, from lines with a value for each, such as ``Vertical Units,mV,V``.

    Parameters
    ----------
    above : list of str
        The lines above the data.
    delimiter : str
        That of the data.
    count : int
        The number of columns.
    has_axis : bool
        Whether the first is a time or index column, which need have no value.

    Returns
    -------
    list
        The keys and values of each column.
    """
    found: list[KeyValues] = [[] for _ in range(count)]
    for line in above:
        if listed := _UNIT_LIST.fullmatch(line):
            cells = [listed[1], *re.split(r"[,;\s'\"\[\]]+", listed[2])]
        else:
            cells = split(line, delimiter)
        key, *values = list(filter(None, cells)) or [""]
        if len(values) < 2 or len(values) not in (count, count - 1 if has_axis else count):
            continue
        values = [value.rpartition(":")[2].strip() for value in values]  # CH1:mV
        if listed and (not all(map(units.is_unit, values)) or re.search("[:=]", listed[2])):
            continue
        gives_units = re.fullmatch(r"((vertical|y) ?)?units?", labels.parse(key).key)
        if gives_units or all(value[:1].isdigit() for value in values):
            for settings, value in zip(found[-len(values) :], values, strict=True):
                settings.append(("unit" if gives_units else key, value))
    return found
