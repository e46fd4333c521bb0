"""Numbers with units, as an experimenter types them: ``4mHz``, ``25mHz/√Hz``, ``760ms``, or decibels."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real

from oscar_lib import _checks as check

from .readers import units

#: A number, alone or with a unit that starts with a letter or a sign such as ° or %.
_NUMBER_AND_UNIT = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*((?:[^\W\d]|[°%]).*)?")
#: The ways to write "per root hertz" at the end of a noise density.
_PER_ROOT_HERTZ = re.compile(r"/ ?(?:(?:√|sqrt|root|rt)[ _-]?\(?Hz\)?|Hz\^\(?(?:0?\.5|1/2)\)?)$", re.IGNORECASE)
#: The marks of a power density. It must not be converted, as Hz²/Hz has the dimension of Hz.
_POWER = re.compile(r"\^\(?2|\*\*2|²|/ ?Hz", re.IGNORECASE)
#: The ways to write "peak to peak" at the end of a unit.
_PEAK_TO_PEAK = re.compile(r"[ _]?\(?(?:p|pk|peak)[ _-]?(?:to|t|2)?[ _-]?(?:p|pk|peak)\)?$", re.IGNORECASE)
#: The ways to write "samples a second", which is Hz.
_SAMPLES_A_SECOND = re.compile(r"(?:S|Sa|samples?)/s$|(?i:sps)$")
_LONGEST = 80  # characters; longer text is no quantity
_LARGEST = 1e30  # chosen, with its inverse as the smallest, so that no square or ratio of squares overflows
_DIGITS = 12  # kept after a conversion, so that 4mHz and 0.004Hz give the very same number

Given = float | str  #: a bare number, or text such as ``"4mHz"``


@dataclass(frozen=True)
class Quantity:
    """A positive number and its unit.

    Attributes
    ----------
    value
        The number.
    unit
        As it was typed. Empty for a bare number.
    """

    value: float
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.value:g} {self.unit}".strip()

    def to(self, unit: str) -> float | None:
        """The value in another `unit`, or None if it cannot be converted. A bare number is in that unit already."""
        if not self.unit:
            return self.value
        factor = _factor(self.unit, unit) if unit else None
        return _rounded(self.value * factor) if factor else None


def _factor(unit: str, to: str) -> float | None:
    """As `units.factor`. A signal in Hz is a shift of frequency, so here Hz and rad/s do convert, by 2π."""
    if direct := units.factor(unit, to):
        return direct
    for source, target, between in (("Hz", "rad/s", 2 * math.pi), ("rad/s", "Hz", 1 / (2 * math.pi))):
        first = units.factor(unit, source)
        last = units.factor(target, to)
        if first and last:
            return first * between * last
    return None


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def amplitude(option: str, given: Given) -> Quantity:
    """Read a number with or without a unit.

    Parameters
    ----------
    option
        The option's name, for the error message.
    given
        Such as ``0.004`` or ``"4mHz"``.

    Returns
    -------
    Quantity
        Its unit is not checked until it has to be converted. A value from peak to peak, such as ``"8mHzpp"``, is
        halved, since the levels are +A and -A.
    """
    value = math.nan
    unit = ""
    if isinstance(given, Real) and not isinstance(given, bool):
        value = float(given)
    elif isinstance(given, str) and len(given) <= _LONGEST and (match := _NUMBER_AND_UNIT.fullmatch(given.strip())):
        value = float(match[1])
        unit = match[2] or ""
    if not 0 < value < math.inf or not unit.isprintable():
        raise ValueError(f"{option} must be a positive number, with or without a unit after it; got {given!r}")
    if not 1 / _LARGEST <= value <= _LARGEST:
        raise ValueError(f"{option} must lie between {1 / _LARGEST:g} and {_LARGEST:g}, got {value:g}")
    if _PEAK_TO_PEAK.search(unit):
        return Quantity(value / 2, _PEAK_TO_PEAK.sub("", unit))
    return Quantity(value, unit)


def converted(text: str, unit: str) -> float:
    """The number in `text`, such as ``43``, ``43Hz`` or ``1.6kS/s``, in that `unit`. Its range is not checked."""
    with suppress(ValueError):
        return float(text)
    match = _NUMBER_AND_UNIT.fullmatch(text.strip()[:_LONGEST])
    factor = units.factor(_SAMPLES_A_SECOND.sub("Hz", match[2]), unit) if match and match[2] else None
    if not match or not factor:
        raise ValueError(f"must be a number in {unit}, or with a unit that converts to {unit}; got {text!r}")
    return _rounded(float(match[1]) * factor)


def density(option: str, given: Given) -> Quantity:
    """Read an amplitude spectral density, with or without its "per root hertz".

    Parameters
    ----------
    option
        The option's name, for the error message.
    given
        Such as ``0.025``, ``"25mHz"``, ``"25mHz/√Hz"`` or ``"25 mHz/sqrt(Hz)"``.

    Returns
    -------
    Quantity
        Its unit is that of the amplitude alone, here mHz.
    """
    if isinstance(given, str):
        given = _PER_ROOT_HERTZ.sub("", given.strip())
        if _PEAK_TO_PEAK.search(given):
            raise ValueError(f"{option} is a root-mean-square value: noise has no size from peak to peak")
    found = amplitude(option, given)
    if _POWER.search(found.unit):
        raise ValueError(f"{option} is an amplitude per √Hz, and not a power per Hz: give the square root of {found}")
    return found


def seconds(option: str, given: Given) -> float:
    """Read a time.

    Parameters
    ----------
    option
        The option's name, for the error message.
    given
        Such as ``0.76``, ``"760ms"`` or ``"8h"``. A bare number is in seconds.

    Returns
    -------
    float
        In seconds.
    """
    time = amplitude(option, given)
    factor = units.seconds(time.unit or "s")
    if not factor:
        raise ValueError(f"{option} must be a time: give it in s, ms, min, h or days, not in {time.unit}")
    return _rounded(time.value * factor)


def linear_snr(name: str, snr: float | None, snr_db: float | None) -> float | None:
    """Read an SNR that may be given in either of two ways.

    Parameters
    ----------
    name
        Of the linear argument, for the error message.
    snr, snr_db
        The SNR as a linear ratio or in decibels. At most one is given.

    Returns
    -------
    float or None
        The linear ratio, or None if neither was given.
    """
    if snr_db is None:
        return snr
    if snr is not None:
        raise ValueError(f"give one of {name} and {name}_db")
    return check.from_db(snr_db)
