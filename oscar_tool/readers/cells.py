"""One line of delimited text: its cells, and the numbers and date-times in them."""

import csv
import math
import re
from contextlib import suppress
from datetime import date
from functools import lru_cache

from dateutil import parser

# A spreadsheet's error value starts with # too, but is a bad cell and must not vanish as a comment.
COMMENT = re.compile(r"\s*(#(?![¡¿]?[^\sa-z!?]+[!?]|N/[A-Z]\b|NV\b)|%|//)\s*")
_MISSING = re.compile(r"n/?a|null|none|ovld|ovf|overload|over ?range|#[¡¿]?[\w/]+[!?]?|-?1\.#\w+", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,' \xa0\u202f]\d{3})+(\.\d*)?")
_SWAP = str.maketrans(",.−", ".,-")
DATE = re.compile(
    r"\d{1,4}[-/.](\d{1,2}|[a-z]{3})[-/.]\d{2,4}|\d{1,2} [a-z]{3,9} \d{4}|[a-z]{3,9} \d{1,2},? \d{4}", re.I
)
STAMP = re.compile(
    rf"(?:(?P<date>{DATE.pattern})(?:,? +|[T_]))?(?P<a>\d+):(?P<b>\d\d)(?::(?P<c>\d\d))?(?P<fraction>[.,]\d+)?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|(?P<sign>[+-])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?",
    re.IGNORECASE,
)


def decode(line: bytes) -> str:
    """UTF-8, or else the Western Windows code page. Only names are affected: digits are the same in all."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line. A space as delimiter stands for any run of blanks."""
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    if '"' in line:
        with suppress(csv.Error):
            return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(delimiter)]


def cell_at(row: list[str], k: int) -> str:
    return row[k] if k < len(row) else ""


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell, NaN for a mark of missing data, or None if it is empty or text."""
    text = cell.translate(_SWAP) if decimal == "," else cell.replace("−", "-")
    if "_" in text or cell.endswith(","):
        return None
    try:
        return float(text)
    except ValueError:
        if _GROUPED.fullmatch(text):
            return float(re.sub(r"[^\d.+-]", "", text))
        return math.nan if _MISSING.fullmatch(cell) else None


@lru_cache(maxsize=64)
def _days(text: str) -> tuple[int, ...]:
    """Days since 1970, with the month read first and with the day; the same twice if only one way works."""
    readings = []
    for dayfirst in (False,) if re.match(r"\d{4}", text) else (False, True):
        with suppress(ValueError, OverflowError):
            readings.append((parser.parse(text, dayfirst=dayfirst).date() - date(1970, 1, 1)).days)
    return (readings[0], readings[-1]) if readings else ()


def _time_of_day(match: re.Match[str]) -> float:
    """Seconds from midnight, in UTC if the stamp names its zone."""
    a, b, fraction = int(match["a"]), int(match["b"]), float((match["fraction"] or "0").replace(",", "."))
    a = a % 12 + 12 * (match["half"][0] in "pP") if match["half"] else a
    value = (3600 * a + 60 * b + int(match["c"] or 0) if match["c"] or match["date"] else 60 * a + b) + fraction
    if match["sign"]:
        value -= int(match["sign"] + "60") * (60 * int(match["zone_h"]) + int(match["zone_m"] or 0))
    return value


def moment(text: str) -> tuple[tuple[float, ...], float] | None:
    """A date with its time, as the `Column.origins` of its midnight and the seconds since."""
    match = STAMP.fullmatch(text.strip())
    if not match or not match["date"] or not match["c"] or not (days := _days(match["date"])):
        return None
    return tuple(86400.0 * day for day in days), _time_of_day(match)


class Stamps:
    """Turns successive date-times into seconds from the first one's midnight.

    Only differences matter, so 01/02 need not be settled: dates are read in whichever order of
    day and month puts them closest to the first.
    """

    def __init__(self, origins: tuple[float, ...] = ()) -> None:
        self.origins = origins  #: this and `cycle` are a column's
        self.cycle = 0.0
        self._last, self._wraps = -math.inf, 0.0

    def seconds(self, cell: str) -> float:
        match = STAMP.fullmatch(cell)
        if not match:
            return math.nan
        value = _time_of_day(match)
        if match["date"]:
            midnights = tuple(86400.0 * day for day in _days(match["date"]))
            self.origins = self.origins or midnights
            elapsed = (now - then for now, then in zip(midnights, self.origins, strict=False))
            return value + min(elapsed, key=abs, default=math.nan)
        self.cycle = 86400.0 if match["c"] else 3600.0
        self._wraps += self.cycle if value < self._last - self.cycle / 2 else 0
        self._last = value
        return value + self._wraps
