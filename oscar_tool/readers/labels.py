"""The words that instruments use for time, for the parts of a signal, and for sample rates."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

from .cells import number
from .units import SECONDS, in_name

DAY_COUNT = re.compile(r"(.*/)?(mjd|jd|(modified )?julian (date|day)|datenum|serial (date|day)|day of year|doy)")
_ROLES = {
    "time": re.compile(
        r"(.*/)?((elapsed|relative|rel|unix|posix|epoch|date|sample) ?)?(times?|time ?stamps?|zeit|temps|tiempo)|"
        rf"elapsed|seconds?|sec|{DAY_COUNT.pattern}"
    ),
    "index": re.compile(r"(.*/)?(index|idx|row|sequence|seq|(sample|point|row) ?(no|nr|number|index|#)|#|unnamed: 0)"),
    "maybe-time": re.compile(r"(.*/)?(t|ts|x ?(value|axis))"),
    "setting": re.compile(r".*\b(run|id|gain|rate|range|serial|device|status|flag|temp|temperature|sensitivity)\b.*"),
}
COUNTER = re.compile(
    r"(chunk|block|frame|packet|segment|sweep|trial|run|scan|record|cycle|burst|shot|step)( (no|nr|number|id|index))?"
    r"|.*\bcounter"
)
#: The names of the in-phase and the quadrature part, by families.
_PARTS = (("x", "y"), ("i", "q"), ("re", "im"))
_SYNONYMS = {"inphase": "i", "quadrature": "q", "quad": "q", "outofphase": "q"} | {
    "real": "re",
    "imag": "im",
    "imaginary": "im",
}
_RATE = re.compile(r"(sampl(e|ing) ?(rate|freq(uency)?)|(data )?rate|fs|sr|srate)")
_STEP = re.compile(
    r"sampl(e|ing) ?(interval|period|time)|delta ?[xt]|(wf |[xt] ?|time )?(increment|incr?)|d[tx]|time ?step|"
    r"(t ?|time )?interval"
)
_NUMBER = re.compile(r"\s*([+-]?[\d.,]*\d\.?(?:e[+-]?\d+)?)\s*(\S*)\s*", re.IGNORECASE)


@lru_cache(maxsize=1 << 14)
def name_and_unit(label: str) -> tuple[str, str]:
    """``Time_ms`` and ``time [ms]`` both give ("time", "ms")."""
    label = re.sub(r"[_\-\s]+|(?<=[a-z]{2})(?=[A-Z])", " ", label[:200]).casefold().strip(" :.")
    if match := re.fullmatch(r"(.*?) ?[\[(](.*)[\])]", label):
        return match[1], match[2].strip()
    match = re.fullmatch(r"(.+?)(?: in | ?/ ?|,? )([^ /]+)", label)
    return (match[1], match[2]) if match and (match[2] in SECONDS or match[2].endswith("hz")) else (label, "")


def role(label: str) -> str:
    """What a column's name suggests: time, index, maybe-time, setting or nothing in particular."""
    name = name_and_unit(label)[0]
    return next((kind for kind, pattern in _ROLES.items() if pattern.fullmatch(name)), "")


def words(label: str) -> list[str]:
    """The words and numbers of a name, in lower case and without its unit: ``Demod1X (mV)`` has demod, 1 and x."""
    label = label[:200]
    if unit := in_name(label):
        label = re.sub(r"\bin\W*$", "", label[: label.rfind(unit)].replace("_", " "))
    label = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\b[UVuv])(?=[xyXY]\d*\b)", " ", label)
    label = re.sub(r"(?i)\b(lockin|lia?|demod|ch|sig|out|data)([xyiq])(?![a-z])", r"\1 \2", label)
    label = re.sub(r"(?i)(?<![a-z])(in|out[-_ ]?of)[-_ ]?phase", lambda m: re.sub("[-_ ]", "", m[0]).lower(), label)
    return re.findall(r"[^\W\d_]+|\d+", label.casefold())


def part(label: str) -> tuple[int, tuple[str, ...]] | None:
    """0 if a name says in-phase or 1 if quadrature, and what the other one's name would share with it."""
    found = [_SYNONYMS.get(word, word) for word in words(label)]
    for family in _PARTS:
        if len(places := [k for k, word in enumerate(found) if word in family]) == 1:
            k = places[0]
            return family.index(found[k]), (*found[:k], family[0], *found[k + 1 :])
    return None


def _rate(key: str, value: str, decimal: str, apart: dict[str, str]) -> float | None:
    """`apart` has the units that are settings of their own, such as ``dt_unit``, by what they are the unit of."""
    if not (given := _NUMBER.fullmatch(value[:100])):
        return None
    name, unit = name_and_unit(key)
    is_rate = _RATE.fullmatch(name)
    of_time = "" if is_rate else next((apart[k] for k in ("time", "t", "x") if apart.get(k, "").lower() in SECONDS), "")
    spelt = given[2] or ("" if unit else apart.get(name) or of_time)
    unit = spelt.casefold() or unit
    if not is_rate and not _STEP.fullmatch(name):
        return None
    size = number(given[1], decimal) or number(given[1], "." if decimal == "," else ",")
    if not size or not 0 < size < math.inf:
        return None
    if not is_rate:
        return float(f"{1 / (size * SECONDS[unit or 's']):.15g}") if (unit or "s") in SECONDS else None
    if match := re.fullmatch(r"(?:([kmg]?)(?:hz|sa?/s|sps|samples/s))?", unit):
        prefix = "milli" if "mHz" in key + spelt else match[1]
        return size * {"milli": 1e-3, "k": 1e3, "m": 1e6, "g": 1e9}.get(prefix, 1.0)
    return None


def declared_rates(settings: Sequence[tuple[str, str]], decimal: str = ".") -> list[tuple[str, float]]:
    """The keys that give a rate or a sample interval, with that rate in Hz. "Sample rate" silences a mere "rate"."""
    of_what = ((re.fullmatch(r"(.+?) ?units?", name_and_unit(key)[0]), value) for key, value in settings)
    apart = {match[1]: value.strip() for match, value in of_what if match}
    found = [(key.strip(), rate) for key, value in settings if (rate := _rate(key, value, decimal, apart))]
    return [entry for entry in found if "sampl" in entry[0].casefold()] or found


def rounding(rate: float) -> float:
    """Relative doubt in a rate that comes from a visibly rounded interval, such as 0.000167 s."""
    digits = f"{1 / rate:.11e}".split("e")[0].rstrip("0")
    if not 4 <= len(digits) <= 8 or float(f"{rate:.5e}") == rate:
        return 0.0
    return 0.5 * 10.0 ** (2 - len(digits)) / float(digits)
