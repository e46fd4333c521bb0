"""Tables for notebooks, with headings in plain words and each standard error beside its value."""

import math
from collections.abc import Iterable, Mapping
from html import escape
from numbers import Integral
from typing import Any

import numpy as np

from ._display import significant


def number(value: float, digits: int = 3) -> str:
    """`value` to `digits` significant figures, or the whole number where that has more."""
    if isinstance(value, Integral) or 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def with_error(value: float, error: float) -> str:
    """The `error` to two significant figures, and the `value` to the same decimal place."""
    place = 1 - math.floor(math.log10(significant(error, 2)))
    return " ± ".join(f"{round(float(x), place):z,.{max(place, 0)}f}" for x in (value, error))


def _cell(value: Any, error: float | None, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or isinstance(value, str):
        return value or ""
    if error is not None and 0 < error < math.inf:
        return with_error(value, error)
    return number(value, digits)


class Table:
    """Rows that a notebook shows as a real table, and a terminal as aligned text.

    Parameters
    ----------
    rows
        A mapping for each row. Where one has both ``key`` and ``key_se``, the cell reads "value ± standard error".
    headings
        Maps the keys to show, in order, to their headings. By default the keys are the headings.
    digits
        Significant figures of the numbers that have no standard error.
    """

    def __init__(
        self, rows: Iterable[Mapping[str, Any]], headings: Mapping[str, str] | None = None, digits: int = 3
    ) -> None:
        rows = list(rows)
        keys = dict.fromkeys(key for row in rows for key in row)
        if headings is None:
            headings = {key: key for key in keys if not (key.endswith("_se") and key[:-3] in keys)}
        if rows and (unknown := [key for key in headings if key not in keys]):
            raise ValueError(f"no row has {unknown[0]!r}; the keys are {', '.join(keys)}")
        self.headings = list(headings.values())
        self.cells = [[_cell(row.get(key), row.get(f"{key}_se"), digits) for key in headings] for row in rows]
        self.sides = ["left" if any(isinstance(row.get(key), str) for row in rows) else "right" for key in headings]

    def __repr__(self) -> str:
        lines = [self.headings, *self.cells]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        formats = [f"{'<' if side == 'left' else '>'}{width}" for side, width in zip(self.sides, widths, strict=True)]
        return "\n".join("  ".join(map(format, line, formats)).rstrip() for line in lines)

    def _html_row(self, tag: str, line: list[str]) -> str:
        cells = zip(self.sides, map(escape, line), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align: {side}">{text}</{tag}>' for side, text in cells) + "</tr>\n"

    def _repr_html_(self) -> str:
        head, body = self._html_row("th", self.headings), "".join(self._html_row("td", line) for line in self.cells)
        # The class is pandas's, which every notebook viewer has a style for.
        return f'<table class="dataframe">\n<thead>{head}</thead>\n<tbody>\n{body}</tbody>\n</table>'
