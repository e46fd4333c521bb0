"""What the lines above a text table say: its names, its units and its settings."""

import re
from itertools import pairwise

from . import labels, units
from .cells import STAMP, cell_at, number
from .table import Settings

Rows = list[list[str]]
_SETTING = re.compile(r"([^\W\d][^:=,;\"]{0,40})\"?\s*[:=]\s*([\d.,]*\d(?:[eE][+-]?\d+)?)(?: ?([\w/]+)\b(?![:=]))?")
_DATED = re.compile(r"\W*([^\W\d][\w ]{0,30}?)\"?\s*[:=,;\t]\s*\"?(\d.{8,40}?)[\",;\s]*")
_SURELY_A_UNIT = re.compile(r"[\[(].+[\])]|[pnuµμmk](V|A|Hz|s)|Hz|Volts?")
_SPACED = re.compile(r"[#%/ ]*(\D{1,40}?)[ \t]+(\d.*)")


def _words(line: str) -> list[str]:
    """Split at blanks, but keep "Time (s)" as one name."""
    return re.findall(r"[^\s\[(]\S*(?: +[\[(]\S*)?|\S+", line)


def names_and_units(above: Rows, core: list[int], width: int, spaced: bool) -> tuple[list[str], list[str]]:
    """From the lowest rows that span the data's columns; best of all, one that names a time."""
    above = [_words(" ".join(row)) if len(row) != width and (spaced or len(row) == 1 < width) else row for row in above]
    rows = [
        row
        for row in above
        if (len(row) == width if spaced else len(row) > core[-1])
        and sum(bool(cell_at(row, k)) for k in core) >= max(len(core) - 1, 1)
        and not any(re.fullmatch(r"[+-]?\d*[.,]\d+\S*|sep=", row[k]) or STAMP.fullmatch(row[k]) for k in core)
    ][-4:]

    def unit_row(row: list[str]) -> bool:
        known = sum(units.is_unit(row[k]) for k in core)
        mostly = 2 * known >= len(core) and row is not rows[0] and any(_SURELY_A_UNIT.fullmatch(row[k]) for k in core)
        return known == len(core) or mostly or row[core[0]].casefold().strip("[]()") in units.SECONDS

    timed = [n for n, row in enumerate(rows) if any(labels.role(row[k]) in ("time", "maybe-time") for k in core)]
    plain = [n for n, row in enumerate(rows) if not re.search(r"[:=]\s+\d|^\w+=|\b\d{4,}$", " ".join(row))]
    timed = [n for n in timed if n in plain or n >= max(plain, default=0)]
    named = [n for n in timed if not unit_row(rows[n])] or [n for n in plain if not unit_row(rows[n])] or plain[:1]
    if not named:
        return [], []
    return rows[named[-1]], next((row for row in rows[named[-1] + 1 :] if unit_row(row)), [])


def find_settings(lines: list[str], above: Rows, beside: Rows, decimal: str) -> Settings:
    """Keys with their values: within a line, in cells side by side, or one above the other."""
    pairs = [(key, f"{value} {unit}") for line in lines for key, value, unit in _SETTING.findall(line[:2000])]
    for row in above + beside:
        for k, (key, value) in enumerate(pairwise(row)):
            if key and value:
                after = cell_at(row, k + 2)
                pairs.append((key, f"{value} {after if units.is_unit(after) or after.lower().endswith('/s') else ''}"))
    pairs += [(match[1], match[2]) for line in lines if (match := _SPACED.fullmatch(line[:2000]))]
    pairs += [(match[1], match[2]) for line in lines if (match := _DATED.fullmatch(line[:2000]))]
    for upper, lower in pairwise([*above, beside[0]]):
        pairs += [(k, v) for k, v in zip(upper, lower, strict=False) if number(v, decimal) is not None]
    return pairs


def by_column(above: Rows, count: int) -> list[Settings]:
    """The settings of each of `count` columns, from rows such as ``Vertical Units,mV,V``. A time column has no cell."""
    found: list[Settings] = [[] for _ in range(count)]
    for key, *values in (list(filter(None, row)) for row in above):
        values = [value.rpartition(":")[2].strip() for value in values]  # CH1:mV
        is_units = re.fullmatch(r"((vertical|y) ?)?units?", labels.parse(key).key)
        if max(count - 1, 2) <= len(values) <= count and (is_units or all(value[:1].isdigit() for value in values)):
            for settings, value in zip(found[-len(values) :], values, strict=True):
                settings.append(("unit" if is_units else key, value))
    return found
