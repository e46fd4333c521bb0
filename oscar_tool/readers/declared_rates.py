"""The sample rates and intervals that a file's settings declare."""

import math
import re
from collections.abc import Collection, Mapping

from . import labels, units
from .cells import number
from .column_units import statements
from .table import KeyValues

_RATE_KEY = re.compile(r"(sampl(e|ing) ?(rate|freq(uency)?)|(data )?rate|fs|sr|srate)")
_INTERVAL_KEY = re.compile(
    r"sampl(e|ing) ?(interval|period|time)|delta ?[xt]|(wf |[xt] ?|time )?(increment|incr?)|d[tx]|time ?step|"
    r"(t ?|time )?interval"
)
_QUANTITY = re.compile(r"\s*(?P<number>[+-]?[\d.,'’ \xa0]*\d\.?(?:e[+-]?\d+)?)\s*(?P<unit>\S*)\s*", re.IGNORECASE)
_RATE_UNIT = re.compile(r"(?:(?P<prefix>[kmg]?)(?:hz|sa?/s|sps|samples/s))?", re.IGNORECASE)
_PREFIXES = {
    "": 1.0,
    "k": 1e3,
    "m": 1e6,
    "g": 1e9,
}  # in lower case; m means milli only in "mHz" and "mS"


def declared_rates(
    settings: KeyValues, decimal: str = ".", elsewhere: Mapping[str, str] = {}, stray: Collection[str] = ()
) -> list[tuple[str, float]]:
    """The settings that give a sample rate or a sample interval.

    Parameters
    ----------
    settings : list of (str, str)
        Keys and values, of one column or group.
    decimal : str
        The file's decimal mark.
    elsewhere : mapping
        The units that the rest of the file states, by the plain names of their subjects.
    stray : collection of str
        Units that the file mentions, of nothing that is known. A bare number that one of them fits is not used.

    Returns
    -------
    list of (str, float)
        Each such key, with its rate in Hz. A key with "sample" in it silences a mere "rate" or "interval".
    """
    stated = {**elsewhere, **dict(statements(settings))}
    found = [(key.strip(), rate) for key, value in settings if (rate := _rate(key, value, decimal, stated, stray))]
    return [(key, rate) for key, rate in found if "sampl" in key.casefold()] or found


def _rate(key: str, value: str, decimal: str, stated: Mapping[str, str], stray: Collection[str]) -> float | None:
    """The rate in Hz that one setting gives, if it gives one and all of its value is understood."""
    if not (quantity := _QUANTITY.fullmatch(value[:100])):
        return None
    label = labels.parse(key)
    other_mark = "." if decimal == "," else ","
    size = number(quantity["number"], decimal) or number(quantity["number"], other_mark)
    if not size or not 0 < size < math.inf:
        return None
    unit = quantity["unit"].strip("[]()") or label.unit or label.tag or stated.get(labels.plain(label.name), "")
    if _RATE_KEY.fullmatch(label.key) and (unit or not any(map(_RATE_UNIT.fullmatch, stray))):
        match = _RATE_UNIT.fullmatch(unit)
        return match and size * (1e-3 if unit.startswith(("mH", "mS")) else _PREFIXES[(match["prefix"] or "").lower()])
    if _INTERVAL_KEY.fullmatch(label.key):
        of_axis = filter(units.is_time, (stated.get(axis, "") for axis in ("time", "t", "x", "")))
        unit = unit or next(of_axis, "" if any(map(units.is_time, stray)) else "s")
        if seconds := units.SECONDS.get(unit.casefold()):
            return float(f"{1 / (size * seconds):.15g}")
    return None


def rounding(rate: float) -> float:
    """The relative error of a `rate` in Hz that comes from a visibly rounded interval, such as 0.000167 s.

    An interval looks rounded if it has three to seven significant digits, and the rate is not round itself.
    Otherwise the result is 0.
    """
    mantissa = f"{1 / rate:.11e}".split("e")[0].rstrip("0")
    digits = len(mantissa) - 1  # without the decimal point
    if not 3 <= digits <= 7 or float(f"{rate:.5e}") == rate:
        return 0.0
    return 0.5 * 10.0 ** (1 - digits) / float(mantissa)
