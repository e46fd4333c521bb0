"""Units as instruments spell them, and the factors between them.

Recognising a unit needs only the patterns here. Converting one is left to Pint, which takes a moment to load
and is therefore asked only when two units differ.
"""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache, lru_cache
from typing import Any

from dateutil import parser

#: The seconds in each unit of time that is recognised without Pint, in any letter case.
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
#: The time zones whose abbreviations have one meaning. BST, CST and IST have several.
_HOURS_AHEAD = {
    "UTC": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9,
    "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip

_PREFIX = "[afpnuµμmk]"
_SPELT_PREFIX = "(?:atto|femto|pico|nano|micro|milli|kilo|mega|giga)"
_AMPLITUDE = "(?:rms|pp|pk|peak)"
#: A pattern for the units that can be nothing else, even as the last word of a name. A lone ``A`` or ``m`` can.
UNMISTAKABLE = (
    rf"(?:{_PREFIX}?(?:V|Pa|Ω|Oe|eV)|{_PREFIX}[AFNSTWK]|[fpnuµμm][mv]|[NU]V|(?i:[uµμmkg]?(?:hz|ohms?)|mrad|urad)"
    rf"|(?i:{_SPELT_PREFIX}?(?:volts?|amperes?|hertz|newtons?|farads?|watts?|teslas?|siemens)"
    rf"|{_SPELT_PREFIX}[ _]?(?:volts?|amps?|met(?:er|re)s?)))(?:[ _]?(?i:{_AMPLITUDE}))?"
)
#: What is also a unit where one is expected: in brackets, or in a row of units.
_EXPECTED = re.compile(
    rf"{UNMISTAKABLE}(/.+)?|(?i:[fpnuµμmkg]?(v|a|hz|m|n|w|k|t|g|rad|db|dbm|ω)[ _]?{_AMPLITUDE}?(/.+)?|an|"
    r"amps?|å|m?bar|torr|met(er|re)s?|radians?|deg(rees?)?|°c?|a\.?u\.?|arb\.?( units?)?|counts?|units?|sequence|-+|%|)"
)
_NO_UNIT = re.compile(r"-*|1|none|n/a|a\.?u\.?|arb\.?( units?)?|units?|unknown", re.IGNORECASE)
_BRACKETED = re.compile(r"[\[(].*[\])]")
_WITH_AMPLITUDE = re.compile(rf"(?P<unit>.+?)[ _]?(?P<amplitude>{_AMPLITUDE})?", re.IGNORECASE)

# Pint works out any arithmetic in a unit, however long that takes. So it sees only products of up to four
# words, each with a power of one digit.
_TERM = r"[A-Za-zµμΩΩÅ°_]{1,24}(\^-?[1-9])?"
_PRODUCT = re.compile(rf"(1/)?{_TERM}([ */]{_TERM}){{0,3}}")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def is_unit(text: str) -> bool:
    """Whether `text`, found where a unit may stand, is one. Anything in brackets counts, and so does nothing."""
    return is_time(text) or bool(_EXPECTED.fullmatch(text) or _BRACKETED.fullmatch(text))


def is_time(unit: str) -> bool:
    """Whether `unit` is one of `SECONDS`, alone or followed by "since" and a date."""
    return unit.partition(" since ")[0].strip().casefold() in SECONDS


def tidy(unit: str) -> str:
    """`unit` without brackets around it; empty if it says that there is no unit, as ``a.u.`` does."""
    unit = unit.strip()
    if _BRACKETED.fullmatch(unit):
        unit = unit[1:-1].strip()
    return "" if _NO_UNIT.fullmatch(unit) else unit


@cache
def _registry() -> Any:
    from pint import UnitRegistry

    return UnitRegistry()


def _pint_unit(text: str) -> Any:
    """Pint's unit, or None. Words may have any letter case, and so may the V and Hz after a prefix."""
    text = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), text)
    text = re.sub(r" ?([*/]) ?", r"\1", text.replace("**", "^").replace("·", "*"))
    text = re.sub(r"(?<=[A-Za-z])(?=-\d)", "^", text)  # netCDF writes "rad s-1"
    text = re.sub(rf"(?i)({_SPELT_PREFIX})[ _]", r"\1", text)
    if not _PRODUCT.fullmatch(text):
        return None
    symbol = re.sub(r"(?i)hz$", "Hz", re.sub(r"v$", "V", text))
    symbol = re.sub(r"^[NU](?=V$)", lambda prefix: prefix[0].lower(), symbol).replace("Ohm", "ohm")
    for spelling in (text, symbol, text.lower()):
        with suppress(Exception):  # Pint's parser raises many kinds, from KeyError to AssertionError
            return _registry().Unit(spelling)
    return None


@lru_cache(maxsize=256)
def factor(unit: str, to: str) -> float | None:
    """The factor that turns numbers in one unit into numbers in another.

    Parameters
    ----------
    unit, to : str
        Units as a file or a user spells them, such as ``mVrms`` or ``kHz``.

    Returns
    -------
    float or None
        None if no factor does it: if a unit is unknown or of another kind, if the two have different zeros
        (°C and K), or if one is a peak value and the other an RMS value. Angles and counts are kinds of their
        own, so rad/s is not converted to Hz.

    Examples
    --------
    >>> factor("mV", "volts"), factor("rad/s", "Hz")
    (0.001, None)
    """
    if unit == to:
        return 1.0
    one, other = _WITH_AMPLITUDE.fullmatch(unit[:100]), _WITH_AMPLITUDE.fullmatch(to[:100])
    if not one or not other:
        return None
    if len({match["amplitude"].lower() for match in (one, other) if match["amplitude"]}) > 1:
        return None
    source, target = _pint_unit(one["unit"]), _pint_unit(other["unit"])
    if source is None or target is None:
        return 1.0 if unit.casefold() == to.casefold() else None
    try:
        # To Pint, radians and counts are pure numbers; but it keeps them among a unit's root units.
        if _registry().get_root_units(source)[1] != _registry().get_root_units(target)[1]:
            return None
        zero, size = (_registry().Quantity(value, source).m_as(target) for value in (0.0, 1.0))
    except Exception:  # as above
        return None
    if zero or not 0 < size < float("inf"):
        return None
    return float(f"{size:.14g}")  # so that a millivolt is 0.001 V to the last digit


def are_same(unit: str, other: str) -> bool:
    """Whether `unit` and `other` are spellings of one unit, apart from any "since" and a date."""
    return factor(unit.partition(" since ")[0], other.partition(" since ")[0]) == 1


def seconds(unit: str) -> float | None:
    """The seconds in a unit of time, which may go on with "since" and a date; None for any other unit."""
    unit = unit.partition(" since ")[0].strip()
    if not unit:
        return None
    return SECONDS.get(unit.casefold()) or factor(unit, "s")


@lru_cache(maxsize=16)
def epoch(unit: str) -> float | None:
    """Seconds from 1970 to the date in a unit such as "ms since 2024-01-01"; None without a date in a known zone."""
    # "UTC+2" is two hours ahead of UTC. dateutil gives it the opposite sign, as POSIX does, but not a bare "+2".
    text = re.sub(r"(?i)\s*(UTC|GMT)\s*(?=[+-]\d)", " ", unit.partition(" since ")[2][:100])
    if ":" not in text.partition(" +")[0].partition(" -")[0]:
        text = re.sub(r" (?=[+-]\d|[A-Z]{3,4}$)", " 00:00 ", text)  # a zone is read only after a time of day
    with suppress(ValueError, OverflowError, KeyError):
        return parser.parse(text, default=datetime(1970, 1, 1), tzinfos=_seconds_ahead).timestamp()
    return None


def _seconds_ahead(zone: str | None, offset: int | None) -> int:
    return 3600 * _HOURS_AHEAD[zone or "UTC"] if offset is None else offset
