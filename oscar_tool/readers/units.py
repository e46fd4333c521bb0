"""Units as instruments spell them. Pint converts them; it is slow to load, so equal units never ask it."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Any

from dateutil import parser

#: The units of time that are recognised in a name, in any letter case.
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
    "ps": 1e-12,
}
_WORD = re.compile(
    r"[fpnuµμmkg]?(v|a|hz|m|n|w|k|t|g|rad|db|dbm|ohms?|ω)[ _]?(rms|pp|pk|peak)?(/.+)?|an|"
    r"(nano|micro|milli|kilo)?(volts?|amp(ere)?s?|hertz|newtons?|met(er|re)s?)|"
    r"deg(rees?)?|°c?|a\.?u\.?|arb\.?( units?)?|counts?|units?|sequence|-+|%|"
)
_NONE = re.compile(r"-*|1|none|n/a|a\.?u\.?|arb\.?( units?)?|units?|unknown", re.IGNORECASE)
_IN_NAME = re.compile(r".*[\[(]\s*([^\[\]()]+?)\s*[\])]|.+(?:[_ ,/])([fpnuµμmk]?(?:V|Hz)(?:rms)?|[fpnuµμm][Amv])")
_MEASURE = re.compile(r"(.+?)[ _]?(rms|pp|pk|peak)?", re.IGNORECASE)
_PLAIN = re.compile(r"[^\W\d]+(\^-?\d)?([ */][^\W\d]+(\^-?\d)?){0,3}")  # Pint would work out any arithmetic


def is_unit(cell: str) -> bool:
    text = cell.casefold()
    return text in SECONDS or bool(_WORD.fullmatch(text) or re.fullmatch(r"[\[(].*[\])]", text))


def tidy(unit: str) -> str:
    """Without brackets; empty if it says that there is no unit."""
    unit = unit.strip()
    unit = unit[1:-1].strip() if re.fullmatch(r"[\[(].*[\])]", unit) else unit
    return "" if _NONE.fullmatch(unit) else unit


def in_name(name: str) -> str:
    """The unit in ``X (mV)``, ``X/mV`` or ``x_mV``; but none in ``X (left)``."""
    match = _IN_NAME.fullmatch(name[:200].strip())
    unit = (match[1] or match[2]) if match else ""
    return tidy(unit) if is_unit(unit) or " since " in unit else ""


@cache
def _registry() -> Any:
    from pint import UnitRegistry

    return UnitRegistry()


def _parse(text: str) -> Any:
    """Pint's unit, or None. Words may have any letter case, and so may the V and Hz after a prefix."""
    symbol = re.sub(r"(?i)hz$", "Hz", re.sub(r"v$", "V", text))
    for spelling in (text, symbol, text.lower()) if _PLAIN.fullmatch(text[:40]) and len(text) <= 40 else ():
        if spelling in _registry():
            return _registry().Unit(spelling)
    return None


@lru_cache(maxsize=256)
def factor(unit: str, to: str) -> float | None:
    """What turns numbers in `unit` into numbers in `to`, or None if no factor is known to do that."""
    if unit == to:
        return 1.0
    one, other = _MEASURE.fullmatch(unit), _MEASURE.fullmatch(to)
    if not one or not other or len({match[2].lower() for match in (one, other) if match[2]}) > 1:
        return None
    if ("rad/" in unit) != ("rad/" in to):  # Pint takes rad/s for Hz
        return None
    try:
        source, target = _parse(one[1]), _parse(other[1])
        if source is None or target is None:
            return 1.0 if unit.casefold() == to.casefold() else None
        zero, size = (_registry().Quantity(value, source).m_as(target) for value in (0.0, 1.0))
    except (TypeError, ValueError, AttributeError, ArithmeticError):  # Pint's errors derive from these
        return None
    return None if zero else float(f"{size:.14g}")


def seconds(unit: str) -> float | None:
    """The seconds in a unit of time, which may go on with "since" and a date; None for any other unit."""
    unit = unit.partition(" since ")[0].strip()
    return SECONDS.get(unit.casefold()) or (factor(unit, "s") if unit else None)


@lru_cache(maxsize=16)
def epoch(unit: str) -> float | None:
    """Seconds from 1970 to the date in a unit such as "ms since 2024-01-01"."""
    with suppress(ValueError, OverflowError):
        date = parser.parse(unit.partition(" since ")[2], default=datetime(1970, 1, 1))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return None
