"""One line of delimited text: its cells, and the numbers, dates and times in them."""

import csv
import math
import re
from contextlib import suppress
from datetime import date
from functools import lru_cache

from dateutil import parser

DAY = 86400.0  # seconds
# A spreadsheet's error value starts with # too, but is a bad cell and must not vanish as a comment.
COMMENT = re.compile(r"\s*(#(?![¡¿]?[^\sa-z!?]+[!?]|N/[A-Z]\b|NV\b)|%|//)\s*")
_MISSING = re.compile(r"n/?a|null|none|ovld|ovf|overload|over ?range|#[¡¿]?[\w/]+[!?]?|-?1\.#\w+", re.IGNORECASE)
_WITH_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([,'’ \xa0\u202f]\d{3})+(\.\d*)?")
_TO_DECIMAL_POINT = str.maketrans(",.−", ".,-")
DATE = re.compile(
    r"\d{1,4}[-/.](\d{1,2}|[a-z]{3})[-/.]\d{2,4}|\d{1,2} [a-z]{3,9} \d{4}|[a-z]{3,9} \d{1,2},? \d{4}", re.IGNORECASE
)
#: A time of day, with or without a date; or a duration, which Python and pandas write as "2 days 00:00:01".
STAMP = re.compile(
    rf"(?:(?P<date>{DATE.pattern})(?:,? +|[T_])|(?P<days>-?\d{{1,6}}) days?,? \+?)?"
    r"(?P<first>\d{1,12}):(?P<second>\d\d)(?::(?P<third>\d\d))?(?P<fraction>[.,]\d+)? ?(?P<half>[AP]M)? ?"
    r"(?:Z|UTC)?(?:(?P<zone_sign>[+-])(?P<zone_hours>\d\d|(?<=C.)\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)


def decode(line: bytes) -> str:
    """`line` as UTF-8, or else in the Western Windows code page. Only names can be garbled: digits are the same."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of `line`, without quotes or blanks around them. A blank as `delimiter` stands for any run of them."""
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    if '"' in line:
        with suppress(csv.Error):
            return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(delimiter)]


def cell_at(row: list[str], k: int) -> str:
    """Cell `k` of `row`; empty if the row is shorter."""
    return row[k] if k < len(row) else ""


def number(cell: str, decimal: str) -> float | None:
    """The value of `cell` under this `decimal` mark: NaN for a mark of missing data, and None for text or nothing."""
    text = cell.translate(_TO_DECIMAL_POINT) if decimal == "," else cell.replace("−", "-")
    if "_" in text or cell.endswith(","):
        return None
    try:
        return float(text)
    except ValueError:
        if _WITH_THOUSANDS.fullmatch(text):
            return float(re.sub(r"[^\d.+-]", "", text))
        return math.nan if _MISSING.fullmatch(cell) else None


@lru_cache(maxsize=64)
def _midnights(text: str) -> tuple[float, ...]:
    """Seconds from 1970 to a date, read month first and day first; the same twice if only one way works."""
    readings = []
    year_first = re.match(r"\d{4}", text)
    for dayfirst in (False,) if year_first else (False, True):
        with suppress(ValueError, OverflowError):
            readings.append(DAY * (parser.parse(text, dayfirst=dayfirst).date() - date(1970, 1, 1)).days)
    return (readings[0], readings[-1]) if readings else ()


def _time_of_day(stamp: re.Match[str]) -> float:
    """Seconds from midnight, in UTC if the stamp names its zone."""
    first, second = int(stamp["first"]), int(stamp["second"])
    if stamp["half"]:
        first = first % 12 + (12 if stamp["half"].upper() == "PM" else 0)
    if stamp["third"] or stamp["date"]:
        whole = 3600 * first + 60 * second + int(stamp["third"] or 0)
    else:  # a stopwatch's minutes and seconds
        whole = 60 * first + second
    seconds = whole + float((stamp["fraction"] or "0").replace(",", "."))
    if stamp["zone_sign"]:
        ahead = 3600 * int(stamp["zone_hours"]) + 60 * int(stamp["zone_minutes"] or 0)
        seconds -= ahead if stamp["zone_sign"] == "+" else -ahead
    return seconds


def moment(text: str) -> tuple[tuple[float, ...], float] | None:
    """The date and time in `text`, as the `Column.origins` of its midnight and the seconds since; or None."""
    stamp = STAMP.fullmatch(text.strip())
    if not stamp or not stamp["date"] or not stamp["third"] or not (midnights := _midnights(stamp["date"])):
        return None
    return midnights, _time_of_day(stamp)


class Stamps:
    """Turns successive time stamps into seconds from the first one's midnight.

    Only differences matter, so 01/02 need not be settled: dates are read in whichever order of
    day and month puts them closest to the first.

    Attributes
    ----------
    origins, cycle
        Those of a `Column`. They are known once a stamp has been read.
    """

    def __init__(self, origins: tuple[float, ...] = ()) -> None:
        self.origins = origins
        self.cycle = 0.0

    def seconds(self, cell: str) -> float:
        """The time of the next stamp, `cell`; NaN if it is none."""
        if not (stamp := STAMP.fullmatch(cell)):
            return math.nan
        time_of_day = _time_of_day(stamp)
        if stamp["days"]:
            return DAY * int(stamp["days"]) + time_of_day
        if stamp["date"]:
            midnights = _midnights(stamp["date"])
            self.origins = self.origins or midnights
            elapsed = (now - then for now, then in zip(midnights, self.origins, strict=False))
            return time_of_day + min(elapsed, key=abs, default=math.nan)
        self.cycle = DAY if stamp["third"] else 3600.0
        return time_of_day
