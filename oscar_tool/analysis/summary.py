"""`info`: what a recording holds."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._display import Readable, printable, progress_bar
from oscar_lib._files import PathLike

from ..readers import labels, units
from ..readers.recording import PathOrArrays, Reading, Recording
from ..readers.table import showing_a_way_out
from .channels import Request, Source
from .overview import Overview
from .repeats import Repeats

_PARTS = ("in-phase", "quadrature")
_DIGITS = 3  # of a standard deviation, which takes 5,000 samples to know to 1%
_NO_RATE = "not known from the file (give --rate or --time-unit where it is needed)"


@dataclass
class Channel:
    """Count, mean and standard deviation of a channel's finite values."""

    name: str
    rate: float | None  #: Hz, if it is known
    n: int = 0
    missing: int = 0  #: cells that are empty, text, NaN or infinite
    mean: float | None = None
    std: float | None = None  #: with n in the denominator
    unit: str | None = None
    rate_source: str | None = None  #: where the rate came from

    def add(self, values: Array) -> None:
        """Count further `values`. The sums are pooled about the means, so that a large offset costs no digits."""
        good = values[np.isfinite(values)]
        self.missing += values.size - good.size
        if not good.size:
            return
        share = good.size / (self.n + good.size)
        shift = float(good.mean()) - (self.mean or 0.0)
        earlier = math.sqrt(1 - share) * (self.std or 0.0)
        new = math.sqrt(share) * float(good.std())
        self.std = math.hypot(earlier, new, math.sqrt(share * (1 - share)) * shift)
        self.mean = (self.mean or 0.0) + share * shift
        self.n += good.size


@dataclass(frozen=True, repr=False)
class Info(Readable):
    """What `info` found in a recording. Printing it gives the report of ``oscar info``.

    Attributes
    ----------
    rate : float or None
        The sample rate in Hz of the channel that would be tested, or None if it is unknown.
    channels : list of Channel
        All but the time and index columns. Each has a ``name``, ``unit``, ``rate``, ``rate_source``, ``n``,
        ``missing``, ``mean`` and ``std``.
    warnings : list of str
        What the reader had to guess or passed over.
    rate_source : str or None
        Where `rate` came from.
    chosen : list of str
        The channels that `detect` takes at baseband: in-phase, then quadrature.
    question : str or None
        Why `detect` would stop, if it finds no pair.
    left_out : dict
        The rest of the file, and why each part is no channel.

    Examples
    --------
    >>> Info(rate=100.0, channels=[], warnings=[]).to_dict()["rate"]
    100.0
    """

    rate: float | None
    channels: list[Channel]
    warnings: list[str]
    rate_source: str | None = None
    chosen: list[str] = field(default_factory=list)
    question: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """What ``oscar info --json`` prints."""
        return {"format_version": 1, **asdict(self)}

    def __str__(self) -> str:
        rate = f"{self.rate:,.10g} Hz, from {self.rate_source}" if self.rate else _NO_RATE
        lines = [f"Sample rate: {rate}", *self._table()]
        if self.chosen:
            parts = (f"{name!r} as {part}" for name, part in zip(self.chosen, _PARTS, strict=False))
            lines.append(f"At baseband, detect takes {', '.join(parts)}")
        if self.question:
            subject = "Without --noise-var it" if self.chosen else "detect"
            lines.append(f"{subject} would stop: {self.question}")
        lines += [f"Left out: {name} {reason}" for name, reason in self.left_out.items()]
        return "\n".join(map(printable, lines))

    def _table(self) -> list[str]:
        rows = [("channel", "unit", "samples", "mean", "std", "")]
        for channel in self.channels:
            remarks = []
            if channel.missing:
                remarks.append(f"{channel.missing:,} missing")
            if channel.rate != self.rate:
                remarks.append(f"{channel.rate:,.10g} Hz" if channel.rate else "rate unknown")
            mean = "-" if channel.mean is None else _rounded(channel.mean, channel.std or 0.0)
            std = "-" if channel.std is None else _rounded(channel.std, channel.std)
            name = printable(channel.name)
            rows.append((name, printable(channel.unit or "-"), f"{channel.n:,}", mean, std, ", ".join(remarks)))
        name_width = max(len(row[0]) for row in rows)
        unit_width = max(len(row[1]) for row in rows)
        return [
            f"{name:<{name_width}}  {unit:<{unit_width}}  {n:>12}  {mean:>17}  {std:>12}  {remark}".rstrip()
            for name, unit, n, mean, std, remark in rows
        ]


def _rounded(mean: float, std: float) -> str:
    """The `mean` to the decimal place at which its `std` is printed. That of a constant is given in full."""
    if not 0 < std < math.inf:
        return f"{mean:.10g}"
    last_place = math.floor(math.log10(std)) - _DIGITS + 1
    return f"{round(mean, -last_place) + 0.0:.15g}"  # the sum turns -0 into 0


def _default_choice(recording: Recording) -> tuple[list[int], str | None]:
    """What `detect` takes at baseband; and why it stops, if it finds no pair or no channel at all."""
    question = None
    for pair in (True, False):
        try:
            positions = Source(recording, Request("baseband", None, pair)).signal.positions
            return [recording.channels[k] for k in positions], question
        except ValueError as error:
            question = question or str(error)
    return [], question


def _alike(recording: Recording) -> list[list[int]]:
    """The channels, in sets that can be read together. Text can be read only once."""
    sets: dict[object, list[int]] = {}
    for k in recording.channels:
        column = recording.table.columns[k]
        sets.setdefault(column.length and (column.length, recording.timing(k).axis), []).append(k)
    return list(sets.values())


def _without_unit(name: str) -> str:
    """A picture gives the unit that it has converted a channel to, which need not be the one in its `name`."""
    label = labels.parse(name)
    return f"{label.name} {label.tag}".strip() if label.unit else name


class _Picture:
    """Feeds an `Overview` with the channels that `detect` would take, or else with the first."""

    def __init__(self, recording: Recording, chosen: list[int]) -> None:
        self._shown = chosen or recording.channels[:1]
        first, *others = (recording.table.columns[k] for k in self._shown)
        self._factors = [1.0]
        shown_units = [first.unit]
        for column in others:
            factor = units.factor(column.unit, first.unit) if column.unit and first.unit else None
            self._factors.append(factor or 1.0)
            shown_units.append(first.unit if factor else column.unit)
        names = [_without_unit(recording.name(k)) for k in self._shown]
        self.overview = Overview(names, shown_units, recording.timing(self._shown[0]).rate)

    def update(self, block: dict[int, Array]) -> None:
        if all(k in block for k in self._shown):
            self.overview.update([block[k] * factor for k, factor in zip(self._shown, self._factors, strict=True)])


def info(
    path: PathOrArrays,
    *,
    rate: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    time_unit: str | None = None,
    allow_gaps: bool = False,
    plot: PathLike | None = None,
) -> Info:
    """Read a whole recording and summarise it, as ``oscar info`` does.

    Parameters
    ----------
    path
        The recording, ``-`` for text on standard input, or arrays as `detect` takes them.
    rate
        The sample rate in Hz, in place of the file's.
    delimiter, decimal, skip_rows, time_unit, allow_gaps
        How to read the file, as for `detect`.
    plot
        A .png, .pdf or .svg file in which to draw the record and its spectra. This needs matplotlib.

    Returns
    -------
    Info
        The rate, the channels, and which of them `detect` would take.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from oscar_tool import generate
    >>> with TemporaryDirectory() as folder:
    ...     _ = generate(Path(folder, "run.npz"), samples=2000, seed=1)
    ...     found = info(Path(folder, "run.npz"))
    >>> found.rate, found.chosen, found.channels[0].n
    (100.0, ['data[0]', 'data[1]'], 2000)
    """
    reading = Reading(rate, delimiter, decimal, skip_rows, time_unit, allow_gaps)
    with reading.open(path) as recording, showing_a_way_out(), progress_bar(1.0, "file") as bar:
        chosen, question = _default_choice(recording)
        picture = None if plot is None else _Picture(recording, chosen)
        channels = {}
        for k in recording.channels:
            column = recording.table.columns[k]
            timing = recording.timing(k)
            channels[k] = Channel(column.name, timing.rate, unit=column.unit or None, rate_source=timing.source)
        repeats = Repeats(recording, chosen)
        warnings = []
        for together in _alike(recording):
            for arrays in recording.read((), together):
                block = dict(zip(together, arrays, strict=True))
                for k, values in block.items():
                    channels[k].add(values)
                if chosen and block.keys() >= set(chosen):
                    repeats.follow([block[k] for k in chosen])
                if picture:
                    picture.update(block)
                bar.update(recording.table.fraction - bar.n)
            warnings += [] if recording.is_short(recording.table.columns[together[0]].length) else recording.warnings
        warnings += filter(None, [*repeats.warnings, repeats.hole, recording.table.shortfall])
        first = channels[(chosen or recording.channels)[0]]
        summary = Info(
            rate=first.rate,
            channels=list(channels.values()),
            warnings=list(dict.fromkeys(warnings)),
            rate_source=first.rate_source,
            chosen=[recording.name(k) for k in chosen],
            question=question,
            left_out=recording.left_out,
        )
    if picture and plot is not None:
        from ..plots import save_overview

        save_overview(picture.overview, plot)
    return summary
