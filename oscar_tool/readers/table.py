"""How every format describes a file: columns, their clocks, settings, and what it left out."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum

from oscar_lib._checks import Array

MAX_COLUMNS = 4096
# These two are choices: enough rows to tell a clock from a signal, and labels from notes.
HEAD_ROWS = 20_000  #: the most values in `Column.head`
TEXT_ROWS = 256  #: the most cells that are kept of a column of text
SETTING_LENGTH = 2000  #: characters of a setting or a line that are searched; chosen to bound the work
SHORT = 64  #: an array of at most this length, beside longer ones, is taken to describe the channels. A choice.
EXACT = 2**53  #: whole numbers beyond this lose digits as floats

#: The settings or attributes of a file, a group or a column, as the file words them.
KeyValues = list[tuple[str, str]]


class Refusal(ValueError):
    """A file that is whole, but cannot be read for the reason given."""


@contextmanager
def showing_a_way_out() -> Iterator[None]:
    """Make a refusal that names no option point to the arrays, which serve every layout."""
    try:
        yield
    except ValueError as error:
        if re.search(r" --[a-z]", str(error)):
            raise
        raise Refusal(f"{error}; oscar_tool.detect also takes arrays, which you can load and mend yourself") from error


class Stake(Enum):
    """What may be wrong because a reader passed over something. The value is the advice that the warning ends with."""

    #: The values or the number of the samples. No option settles this, so it always warns.
    SAMPLES = ""
    #: The size of one channel against the other. It does not matter to a test of one, or with matched gains.
    UNITS = "; the numbers are compared as they are: give --match-gains, or --noise-var to test one channel alone"
    #: Whether the file has further channels. It does not matter once the user has chosen them.
    CHANNELS = "; to use the other channels without this warning, name them with --channel and --quadrature"
    #: Which column is which. It matters only if the channels are taken by their position.
    NAMES = "; choose the channels by position with --channel and --quadrature"


@dataclass(frozen=True)
class Omission:
    """Something in a file that was not understood or not used. Made by `ColumnTable.pass_over`."""

    text: str
    stake: Stake
    about: str  #: the name of a column or a group


@dataclass(frozen=True)
class Segment:
    """What a file declares of a channel's clock, from one row on."""

    row: int
    start: float | None = None  #: of that row, in seconds from the column's origin
    interval: float | None = None  #: between samples, in `unit`
    unit: str = "s"
    key: str = ""  #: under which the file gives the interval
    grain: float = 0.0  #: seconds to which `start` is rounded
    preset: bool = False  #: whether the interval is just what its writer puts where there is none


@dataclass
class Column:
    """One series of numbers in a file: a channel, a time, or an index."""

    name: str
    head: Array  #: the first values, by which its kind is recognised
    group: str = ""  #: a path, with slashes; a matrix is the group of its columns
    unit: str = ""
    named: bool = True  #: False if the name was made up here
    length: int | None = None  #: if known before reading
    scale: float = 1.0  #: a value is the stored number times `scale`, plus `offset`
    offset: float = 0.0
    zero: int = 0  #: taken off huge whole numbers, such as nanoseconds since 1970, to keep their digits
    settings: KeyValues = field(default_factory=list)  #: its own attributes
    segments: list[Segment] = field(default_factory=list)  #: may grow as the file is read
    axis: str | None = None  #: the column that the file ties it to; empty for an axis without values
    stamps: bool = False  #: whether it holds dates or times of day, as seconds from its origin
    #: Seconds from 1970 to its origin, with dates read month first and day first; empty if there is no date.
    origins: tuple[float, ...] = ()
    cycle: float = 0.0  #: seconds after which a time of day starts again
    label: str = ""  #: what the file calls it, if it is a column of a matrix

    @property
    def leaf(self) -> str:
        """The name within its group."""
        return self.label or (self.name.removeprefix(self.group + "/") if self.group else self.name)

    @property
    def title(self) -> str:
        """The name that says most about it."""
        return self.label or self.name


@dataclass
class Block:
    """Consecutive rows of some columns."""

    values: list[Array]  #: one array per column asked for; NaN where a cell holds no number
    place: Callable[[int], str]  #: says where in the file a row of this block is

    def part(self, start: int, stop: int) -> "Block":
        """Its rows from `start` to before `stop`."""
        return Block([x[start:stop] for x in self.values], lambda row: self.place(start + row))


class ColumnTable(ABC):
    """The numeric columns of one file, and all else that its format has found in it."""

    def __init__(self) -> None:
        self.columns: list[Column] = []
        self.settings: defaultdict[str, KeyValues] = defaultdict(list)  #: of each group
        self.decimal = "."  #: the decimal mark of the settings
        self.text_columns: dict[str, tuple[str, list[str]]] = {}  #: the group and first cells of each column of text
        self.left_out: dict[str, str] = {}  #: what is in the file but in no column, and why
        self.unread: list[str] = []  #: those of them that may hold samples
        self.omissions: dict[Omission, None] = {}  #: a set that keeps its order
        #: The columns to which release 0.2.0 gave other numbers, with what was wrong. Its runs cannot go on with them.
        self.misread_before: dict[str, str] = {}
        self.shortfall = ""  #: says, once the file is read, that it has fewer samples than it declares
        self.fraction = 0.0  #: of the file read so far

    @abstractmethod
    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """All rows of the `wanted` columns, given by their places in `columns`. Text can be read only once."""

    def note(self, warning: str) -> None:
        """Record a `warning` that holds whichever channels are tested."""
        self.pass_over(warning, Stake.SAMPLES)

    def pass_over(self, text: str, stake: Stake, about: str = "") -> None:
        """Record something that was not understood or not used. It becomes a warning if it could change the answer.

        Parameters
        ----------
        text : str
            What it is, as a clause: "the labels in 'names' do not fit the columns of 'data'".
        stake : Stake
            What may be wrong because of it. This decides when it warns, and which option the warning names.
        about : str
            The name of the column or group that it concerns; by default the whole file.
        """
        self.omissions[Omission(text, stake, about)] = None

    def leave_out(self, name: str, reason: str, *, samples: bool = True) -> None:
        """Record the `name` of something that gives no column, and the `reason`. If it may hold `samples`, warn."""
        self.left_out[name] = reason
        if samples:
            self.unread.append(name)
            self.pass_over(f"{name} {reason}, and was left out", Stake.CHANNELS)


def parent(path: str) -> str:
    """The group that holds `path`; empty for the root."""
    return path.rpartition("/")[0]


def basename(path: str) -> str:
    """The last part of `path`."""
    return path.rpartition("/")[2]


def ancestry(group: str) -> list[str]:
    """This `group` and those around it, from the nearest to the root."""
    groups = [group]
    while groups[-1]:
        groups.append(parent(groups[-1]))
    return groups


def zero_of(first: int) -> int:
    """The `Column.zero` for whole numbers that start at `first`."""
    return first // 10**9 * 10**9 if first > EXACT // 2 else 0


def limit_columns(count: int) -> None:
    """Refuse a file that has this `count` of columns, if that is too many."""
    if count > MAX_COLUMNS:
        raise Refusal(f"{count:,} columns are past the limit of {MAX_COLUMNS:,}; samples must run down the rows")
