"""What the label of a column, or the key of a setting, says: its name, its unit, and the kind of thing it is."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from . import units

_LONGEST = 200  # characters of a label that are looked at, which bounds the work of the patterns
_REMEMBERED = 1 << 14  # labels; chosen as four for each column of the widest table, since each is asked about often

DAY_COUNT = re.compile(r"(.*/)?(mjd|jd|(modified )?julian (date|day)|datenum|serial (date|day)|day of year|doy)")
COUNTER = re.compile(
    r"(chunk|block|frame|packet|segment|sweep|trial|run|scan|record|cycle|burst|shot|step)( (no|nr|number|id|index))?"
    r"|.*\bcounter"
)
_ROLES = {
    "time": re.compile(
        r"(.*/)?((elapsed|relative|rel|unix|posix|epoch|date|sample) ?)?(times?|time ?stamps?|zeit|temps|tiempo)|"
        rf"elapsed|seconds?|sec|{DAY_COUNT.pattern}"
    ),
    "index": re.compile(r"(.*/)?(index|idx|row|sequence|seq|(sample|point|row) ?(no|nr|number|index|#)|#|unnamed: 0)"),
    "maybe-time": re.compile(r"(.*/)?(t|ts|x ?(value|axis))"),
    "setting": re.compile(r".*\b(run|id|gain|rate|range|serial|device|status|flag|temp|temperature|sensitivity)\b.*"),
}
TIME_ROLES = ("time", "maybe-time")

#: Words in the names of channels that watch the apparatus, and not the spin.
MONITORS = {
    "aux", "auxin", "auxiliary", "monitor", "monitors", "mon", "temp", "temperature", "kelvin", "pressure",
    "humidity", "cryostat", "housekeeping", "dio", "marker", "status", "flag", "flags", "overload",
}  # fmt: skip

IN_PHASE, QUADRATURE = 0, 1
#: The names of the in-phase and the quadrature part, by families.
_PARTS = (("x", "y"), ("i", "q"), ("re", "im"))
_SYNONYMS = {
    "inphase": "i",
    "quadrature": "q",
    "quad": "q",
    "outofphase": "q",
    "real": "re",
    "imag": "im",
    "imaginary": "im",
}

#: Words in the names of channels that hold no spin.
REFERENCES = {"noise", "ref", "reference", "control", "background"}
#: Words that only say which channel is which, and so are neither a unit nor a factor.
_WHICH_CHANNEL = {
    *chain(*_PARTS), *_SYNONYMS, *REFERENCES,
    "cos", "sin", "signal", "sig", "ch", "chan", "channel", "input", "left", "right",
}  # fmt: skip

_PLAIN_BRACKETS = str.maketrans("（［【〔{<）］】〕}>", "([[[(()]]]))")
_BRACKET = re.compile(r"[\[(]((?:[^\[\]()]|\([^()]*\))*)[\])]")
_SEPARATOR = r"(?:[ _]in[ _]|[_ ,/.:-]+)"
_UNIT_AT_END = re.compile(
    rf"(?P<name>.+?)(?:{_SEPARATOR}|(?<=[a-z])(?=[A-Z][a-z]{{2}}|Hz)|(?<=^[XYxy]))(?P<unit>{units.UNMISTAKABLE})"
    r"(?:[_.]*|[_ ]+(?P<tag>\w+))"
)
_TIME_AT_END = re.compile(
    rf"(?P<name>.+?)(?:{_SEPARATOR}|(?<=[a-z]{{2}})(?=[A-Z]))(?P<unit>(?i:{'|'.join(units.SECONDS)}))[_.]*"
)
#: A factor in a label: ``x10``, ``(/10)``, ``*4``, ``gain 5``, ``(10x)``, ``(0.5)`` or ``10^-3``.
#: A name such as ``X1`` or ``ch_x2`` is none.
_FACTOR = re.compile(
    r"""(?: (?<=[(\[]) [x/÷][ ]? | (?<=\b[XYIQ][ ]) x | [×*][ ]? | \b[Gg]ain[ =:]* ) \d[\d.]* (?:[eE^][+-]?\d+)?
    | (?<=[(\[]) (?: \d[\d.]* [x×] (?!\w) | \d*\.\d+ (?=[)\]]) )
    | \b (?:10\^|1[eE]) [+-]?\d+""",
    re.VERBOSE,
)


class Label(NamedTuple):
    """The parts of a label, each as the file spells it. Made by `parse`."""

    name: str
    unit: str  #: empty if the label gives none that is known
    tag: str  #: the rest: a remark such as ``bwd``, or perhaps a unit that is not known

    @property
    def key(self) -> str:
        """The name in lower case, with a blank between its words: ``SampleRate`` gives ``sample rate``."""
        return _spaced(self.name)


def _spaced(name: str) -> str:
    return re.sub(r"[_\-\s]+|(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold().strip(" :.")


@lru_cache(maxsize=_REMEMBERED)
def parse(label: str) -> Label:
    """Split a label into name, unit and tag. Every format's labels and keys go through here.

    Parameters
    ----------
    label : str
        A column's heading, an array's name, or the key of a setting.

    Returns
    -------
    Label

    Examples
    --------
    >>> parse("X (pA) [bwd]")
    Label(name='X', unit='pA', tag='bwd')
    >>> parse("X_millivolts").unit, parse("Time/ms").unit, parse("X (left)").unit
    ('millivolts', 'ms', '')
    """
    text = label[:_LONGEST].translate(_PLAIN_BRACKETS)
    name = " ".join(_BRACKET.sub(" ", text).split())
    unit = ""
    tags = []
    for bracket in _BRACKET.findall(text):
        for entry in [bracket] if " since " in bracket else re.split(r"[,;] ", bracket):
            entry = entry.strip().removeprefix("in ")
            if not unit and (units.is_unit(entry) or " since " in entry):
                unit = units.tidy(entry)
            else:
                tags.append(entry)
    if not unit and (match := _UNIT_AT_END.fullmatch(name)):
        name = match["name"]
        unit = match["unit"]
        tags.append(match["tag"])
    elif not unit and (match := _TIME_AT_END.fullmatch(name)):
        name = match["name"]
        if _role_of(_spaced(name)) in TIME_ROLES:
            unit = match["unit"]
        else:  # the end of "x_min" or "signal_s" need be no unit
            tags.append(match["unit"])
    return Label(name, unit, " ".join(filter(None, tags)))


def _role_of(key: str) -> str:
    return next((kind for kind, pattern in _ROLES.items() if pattern.fullmatch(key)), "")


@lru_cache(maxsize=_REMEMBERED)
def role(label: str) -> str:
    """What a label suggests that its column is: "time", "index", "maybe-time", "setting", or "" for anything."""
    return _role_of(parse(label).key)


def may_name_time(label: str) -> bool:
    """Whether `label` may be that of a time column."""
    return role(label) in TIME_ROLES


def may_name_axis(label: str) -> bool:
    """Whether `label` may be that of a time column, or of one that counts the rows."""
    return role(label) in (*TIME_ROLES, "index")


@lru_cache(maxsize=_REMEMBERED)
def plain(name: str) -> str:
    """Only the letters and digits of `name`, in lower case, so that ``_FillValue`` and ``fill value`` are the same."""
    return re.sub(r"[\W_]", "", name.casefold())


@lru_cache(maxsize=_REMEMBERED)
def words(label: str) -> tuple[str, ...]:
    """The words and numbers of a label, in lower case and without its unit: ``Demod1X (mV)`` has demod, 1 and x."""
    name, _, tag = parse(_FACTOR.sub(" ", label[:_LONGEST]))
    text = f"{name} {tag}".replace("_", " ")
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    text = re.sub(r"\b([UVIuv])([xyXY])(?![a-z])", r"\1 \2", text)  # Vx is a voltage's X, and Ix a current's
    text = re.sub(r"(?i)\b(lockin|lia?|demod|ch|sig|out|data)([xyiq])(?![a-z])", r"\1 \2", text)
    text = re.sub(r"(?i)(?<![a-z])(in|out[- ]?of)[- ]?phase", lambda match: re.sub("[- ]", "", match[0]), text)
    return tuple(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


def partners(label: str, lone_r: bool) -> Iterator[tuple[str, str]]:
    """The names that the quadrature part may have if `label` is the in-phase one, each with what both share.

    So ``Xout`` gives ``yout`` and ``out``. An ``r`` must be a word, and may be the only one if `lone_r` is true.
    """
    name = " ".join(words(label))
    for first, second in (*_PARTS, ("real", "imag"), (r"\br\b", "i")):
        for match in re.finditer(first, name) if lone_r or name != "r" else ():
            before, after = name[: match.start()], name[match.end() :]
            yield before + second + after, before + after


def is_monitor(label: str) -> bool:
    """Whether `label` has one of the words in `MONITORS`."""
    return bool(MONITORS.intersection(words(label)))


class Part(NamedTuple):
    """Which part of a complex signal a label names. Made by `part`."""

    side: int  #: `IN_PHASE` or `QUADRATURE`
    signal: tuple[str, ...]  #: the words that the labels of both parts have in common


def part(label: str) -> Part | None:
    """The part of a signal that `label` names, such as X or imaginary; None if it names none."""
    found = [_SYNONYMS.get(word, word) for word in words(label)]
    for family in _PARTS:
        places = [k for k, word in enumerate(found) if word in family]
        if len(places) == 1:
            k = places[0]
            return Part(family.index(found[k]), (*found[:k], family[0], *found[k + 1 :]))
    return None


def may_differ_in_scale(one: str, other: str) -> bool:
    """Whether two labels differ in something that is not understood, and that may be a unit or a factor.

    A factor always counts, since it cannot be told which way it applies. Unless both labels give a known unit, so
    does any other word that stands where a unit could: in brackets, or after both an X and a Y.

    Parameters
    ----------
    one, other : str
        The labels of two channels whose sizes are compared.

    Returns
    -------
    bool

    Examples
    --------
    >>> may_differ_in_scale("X [div]", "Y [LSB]"), may_differ_in_scale("X (V) (x10)", "Y (V)")
    (True, True)
    >>> may_differ_in_scale("X (channel 1)", "Y (channel 2)"), may_differ_in_scale("left", "right")
    (False, False)
    """
    if _FACTOR.findall(one[:_LONGEST]) != _FACTOR.findall(other[:_LONGEST]):
        return True
    if parse(one).unit and parse(other).unit:
        return False
    if _words_like_units(parse(one).tag) != _words_like_units(parse(other).tag):
        return True
    sides = {found.side for found in (part(one), part(other)) if found}
    if sides != {IN_PHASE, QUADRATURE}:
        return False
    ending, other_ending = (_words_like_units(words(label)[-1]) for label in (one, other))
    return bool(ending and other_ending and ending != other_ending)


def _words_like_units(text: str) -> set[str]:
    """The words of `text`, unless they only name or number a channel, or give a setting such as ``tau=1ms``."""
    if "=" in text:
        return set()
    return {word for word in words(text.replace("%", " percent ")) if not word.isdecimal()} - _WHICH_CHANNEL
